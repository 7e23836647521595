"""Draws of either engine, and what is computed from draws alone."""
