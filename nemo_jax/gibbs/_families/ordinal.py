"""Ordered categories: y counts the cut points below a latent N(f, 1).

The first cut point is 0, and the nuisance parameters are the logs of the gaps to the others.
"""

from functools import partial

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax.gibbs._families.base import Family, PerRow, single
from nemo_jax.gibbs._variates import log_normal_mass, truncated_normal


def _interval(value: PerRow, nuisance: Array) -> tuple[PerRow, PerRow]:
    ends = jnp.array([-jnp.inf, 0, jnp.inf], nuisance.dtype)
    cuts = jnp.concatenate([ends[:2], jnp.cumsum(jnp.exp(nuisance)), ends[2:]])
    level = value.astype(jnp.int32)
    return cuts[level], cuts[level + 1]


class Ordinal(Family):
    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        lower, upper = _interval(value, nuisance)
        return single(log_normal_mass)(lower - predictor, upper - predictor)

    def augment(
        self, key: PRNGKeyArray, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, None]:
        """z ~ N(f, 1), truncated to the interval of its category."""
        lower, upper = _interval(value, nuisance)
        return predictor + single(partial(truncated_normal, key))(
            lower - predictor, upper - predictor
        ), None

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        lower, upper = _interval(value, nuisance)
        return jnp.where(
            value == 0, -1, jnp.where(jnp.isinf(upper), lower + 1, (lower + upper) / 2)
        )

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        shares = jnp.cumsum(frequencies + 0.5) / (frequencies + 0.5).sum()
        return jnp.log(1.4 * jnp.diff(ndtri(shares[:-1])))

    def stretch_nuisance(self, nuisance: Array, log_growth: Array) -> Array:
        return nuisance + log_growth
