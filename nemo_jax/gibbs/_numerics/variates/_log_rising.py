"""Ratios of gamma functions."""

import jax.numpy as jnp
from jaxtyping import Array


def log_rising(size: Array, count: Array | float) -> Array:
    """log Γ(size + count) - log Γ(size), quickly, and without cancellation when the size is huge.

    Stirling's series, taken 5 further on, is within 1e-8.
    """

    def small_terms(x: Array) -> Array:
        far = x + 5
        steps = x / far * ((x + 1) / far) * ((x + 2) / far) * ((x + 3) / far) * ((x + 4) / far)
        return (1 / 12 - (1 / 360 - 1 / (1260 * far**2)) / far**2) / far - jnp.log(steps)

    growth = jnp.log1p(count / (size + 5))
    large_terms = (size + count - 0.5) * growth + count * (jnp.log(size + 5) - 1)
    return large_terms + small_terms(size + count) - small_terms(size)
