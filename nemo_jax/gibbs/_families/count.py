"""Negative binomial counts with mean exp(f), by Pólya-Gamma weights.

The nuisance parameter is log r, where the variance is mean + mean²/r.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax.gibbs._families.base import Family, PerRow, single
from nemo_jax.gibbs._variates import polya_gamma

_TYPICAL_LOG_DISPERSION = 2.0


def _log_gamma(x: Array) -> Array:
    """log Γ(x) but for a constant, within 1e-8 and quickly: Stirling's series at x + 5."""
    far = x + 5
    series = (1 / 12 - (1 / 360 - 1 / (1260 * far**2)) / far**2) / far
    steps = x / far * ((x + 1) / far) * ((x + 2) / far) * ((x + 3) / far) * ((x + 4) / far)
    return (x - 0.5) * jnp.log(far) - far + series - jnp.log(steps)


class Count(Family):
    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        size, log_odds = jnp.exp(nuisance[0]), predictor - nuisance[0]
        rounding = single(jax.nn.softplus)(-jnp.abs(log_odds))
        return jnp.where(log_odds < 0, value, -size) * log_odds - (value + size) * rounding

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        size, log_odds = jnp.exp(nuisance[0]), predictor - nuisance[0]
        minor = (value + size) * single(jax.nn.sigmoid)(-jnp.abs(log_odds))
        return jnp.where(log_odds < 0, value - minor, minor - size)

    def log_constant(self, value: PerRow, nuisance: Array) -> PerRow:
        size = jnp.exp(nuisance[0])
        return _log_gamma(value + size) - _log_gamma(size)

    def augment(
        self, key: PRNGKeyArray, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow]:
        """ω ~ PG(y + r, f - log r)."""
        size = jnp.exp(nuisance[0])
        weight = single(partial(polya_gamma, key))(value + size, predictor - nuisance[0])
        return (value - size) / (2 * weight) + nuisance[0], weight

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return jnp.log(value + 0.5)

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        return jnp.full(1, _TYPICAL_LOG_DISPERSION, frequencies.dtype)

    def log_nuisance_prior(self, nuisance: Array) -> Array:
        return super().log_nuisance_prior(nuisance - _TYPICAL_LOG_DISPERSION)
