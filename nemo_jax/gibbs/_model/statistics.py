"""The sums over curves through which one outcome's data reach its mean and loadings."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.data import Evidence
from nemo_jax.gibbs._model.evidence import moments
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import multipliers, net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import banded

Functions = Float[Array, "grid function"]


class Statistics(NamedTuple):
    """The log likelihood of the functions, as Σ_k f_k·linear_k - ½ Σ_kl f_k·D_kl f_l."""

    bands: Float[Array, "band grid function function"]  # of D
    linear: Functions

    @classmethod
    def of(
        cls,
        problem: Problem,
        evidence: Evidence,
        sigma: Array | float,
        weights: Float[Array, "function curve"],
        covariance: Float[Array, "factor factor curve"] | None = None,
    ) -> "Statistics":
        """Given the functions' multipliers or, with the scores' `covariance`, on average."""
        products = weights[:, None] * weights
        if covariance is not None:
            products += jnp.pad(covariance, ((1, 0), (1, 0), (0, 0)))
        bands, linear = problem.total((moments(evidence, products), evidence.linear @ weights.T))
        return cls(bands / sigma**2, linear / sigma**2)

    def curvature_times(self, functions: Functions) -> Functions:
        """Σ_l D_kl f_l, for each k."""
        return banded.multiply(self.bands, functions[:, None]).sum(-1)

    def gradient(self, functions: Functions) -> Functions:
        return self.linear - self.curvature_times(functions)

    def for_function(
        self, k: Array | int, functions: Functions
    ) -> tuple[Float[Array, "band grid"], Float[Array, "grid"]]:
        """The curvature and gradient for function k alone."""
        bands = self.bands[:, :, k]
        return bands[:, :, k], self.linear[:, k] - banded.multiply(bands, functions).sum(-1)


def statistics(position: Position, problem: Problem) -> list[Statistics]:
    """Each outcome's, given the scores and the auxiliary variables.

    They do not depend on the functions. So where successive kernels ask for them, the compiler
    computes them once.
    """
    weights = multipliers(position, problem)
    return [
        Statistics.of(problem, evidence, parameters.noise.sigma, weights)
        for evidence, parameters in zip(
            net_evidence(position, problem), position.outcomes, strict=True
        )
    ]
