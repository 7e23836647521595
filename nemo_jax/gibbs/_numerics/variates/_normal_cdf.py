"""The log of the standard normal distribution function and its slope, quickly, in float32."""

from math import pi, sqrt

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import erfcx

_KNEE = 3.0


def _fit() -> list[float]:
    """Q(x) exp(x²/2) / t is nearly a polynomial in 2t - 1, where t = knee / (knee + x)."""
    nodes = np.polynomial.chebyshev.chebpts1(11)
    t = (nodes + 1) / 2
    return np.polyfit(nodes, erfcx(_KNEE * (1 / t - 1) / sqrt(2)) / (2 * t), 10).tolist()


_COEFFICIENTS = _fit()


def _parts(x: Float[Array, "*batch"]) -> tuple[Array, Array]:
    """Φ(x) and exp(-x²/2), both divided by the latter where x is negative."""
    t = _KNEE / (_KNEE + jnp.abs(x))
    series = jnp.zeros_like(x)
    for coefficient in _COEFFICIENTS:
        series = series * (2 * t - 1) + coefficient
    bell = jnp.exp(-(jnp.clip(x, 0, 12) ** 2) / 2)
    return jnp.where(x < 0, t * series, 1 - t * series * bell), bell


def log_normal_cdf(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """log Φ(x), within 1e-6 or one part in 1e6, however far into the tails."""
    return jnp.log(_parts(x)[0]) - jnp.minimum(x, 0) ** 2 / 2


def log_normal_cdf_slope(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """φ(x) / Φ(x)."""
    cdf, bell = _parts(x)
    return bell / (sqrt(2 * pi) * cdf)
