"""Negative binomial counts with mean exp(f), by Pólya-Gamma weights.

The nuisance parameter is log r, where the variance is mean + mean²/r.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax.gibbs._families.base import Family, PerRow, single
from nemo_jax.gibbs._variates import polya_gamma

_TYPICAL_LOG_DISPERSION = 2.0


class Count(Family):
    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        size, log_odds = jnp.exp(nuisance[0]), predictor - nuisance[0]
        return value * log_odds - (value + size) * jax.nn.softplus(log_odds)

    def log_constant(self, value: PerRow, nuisance: Array) -> PerRow:
        size = jnp.exp(nuisance[0])
        return gammaln(value + size) - gammaln(size)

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
