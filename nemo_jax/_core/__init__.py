"""The model that the approximate fit, the sweep and prediction share.

Everything here takes NumPy or JAX arrays, and imports neither JAX nor an engine.
"""
