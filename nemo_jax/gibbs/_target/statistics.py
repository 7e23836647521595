"""The sums over subjects through which the data reach the mean and the loadings."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import banded
from nemo_jax.gibbs._target.evidence import moments
from nemo_jax.gibbs._target.predictor import multipliers
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.state import State


class Statistics(NamedTuple):
    """The log likelihood of the functions, as Σ_k f_k·linear_k - ½ Σ_kl f_k·D_kl f_l."""

    bands: Float[Array, "band grid function function"]
    linear: Float[Array, "grid function"]

    def gradient(self, functions: Float[Array, "grid function"]) -> Float[Array, "grid function"]:
        return self.linear - self.curve(functions)

    def curve(self, functions: Float[Array, "grid function"]) -> Float[Array, "grid function"]:
        """Σ_l D_kl f_l, for each k."""
        return banded.multiply(self.bands, functions[:, None]).sum(-1)

    def for_function(
        self, k: Array | int, functions: Float[Array, "grid function"]
    ) -> tuple[Float[Array, "band grid"], Float[Array, "grid"]]:
        """The curvature and gradient for function k alone."""
        bands = self.bands[:, :, k]
        return bands[:, :, k], self.linear[:, k] - banded.multiply(bands, functions).sum(-1)


def statistics(
    state: State,
    problem: Problem,
    evidence: Evidence,
    covariance: Float[Array, "factor factor subject"] | None = None,
) -> Statistics:
    """Statistics given the scores or, with their `covariance`, averaged over them."""
    return statistics_for(multipliers(state, problem), state.sigma, problem, evidence, covariance)


def statistics_for(
    weights: Float[Array, "function subject"],
    sigma: Float[Array, ""],
    problem: Problem,
    evidence: Evidence,
    covariance: Float[Array, "factor factor subject"] | None = None,
) -> Statistics:
    products = weights[:, None] * weights
    if covariance is not None:
        products += jnp.pad(covariance, ((1, 0), (1, 0), (0, 0)))
    bands, linear = problem.total((moments(evidence, products), evidence.linear @ weights.T))
    return Statistics(bands / sigma**2, linear / sigma**2)
