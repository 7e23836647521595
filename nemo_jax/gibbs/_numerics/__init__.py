"""Algebra and random numbers that know nothing of the model."""
