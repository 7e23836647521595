"""Checkpoints, and the names and migrations of saved files."""
