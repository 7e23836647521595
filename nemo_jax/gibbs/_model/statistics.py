"""The sums over curves through which one outcome's data reach its mean and loadings."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Evidence
from nemo_jax.gibbs._model.evidence import moments
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import multipliers, net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.sums import sum_products

Functions = Float[Array, "grid function"]


class Curvature(NamedTuple):
    """A log likelihood's, in one function: the bands of a matrix, or else all of it."""

    bands: Float[Array, "band grid"] | None = None
    dense: Float[Array, "grid grid"] | None = None

    def after(self, rows: Float[Array, "k grid"]) -> Float[Array, "k grid"]:
        """These rows times the matrix."""
        if self.bands is None:
            assert self.dense is not None
            return rows @ self.dense
        return banded.multiply(self.bands[:, None], rows, axis=1)

    def whitened_precision(self, root: Float[Array, "component grid"]) -> Array:
        """I + BDBᵀ, for a prior whose covariance is BᵀB."""
        return jnp.inner(self.after(root), root) + jnp.eye(len(root), dtype=root.dtype)


class Statistics(NamedTuple):
    """The log likelihood of the functions, as Σ_k f_k·linear_k - ½ Σ_kl f_k·D_kl f_l."""

    bands: Float[Array, "band grid function function"]  # of D
    linear: Functions
    # While a serial process follows, D_kl is BᵀDB + C × the sum of the multipliers' products.
    following: tuple[Array, Array, Float[Array, "function function"]] | None = None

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
        products = expected_products(weights, covariance)
        bands, linear = problem.total(
            (moments(evidence, products), sum_products(evidence.linear, weights))
        )
        following = None
        if evidence.following is not None:
            kept, common, counted = evidence.following
            following = kept, common / sigma**2, problem.total(products @ counted)
        return cls(bands / sigma**2, linear / sigma**2, following)

    def curvature_times(self, functions: Functions, k: Any = slice(None)) -> Functions:
        """Σ_l D_kl f_l, for each k or for one."""
        bands = self.bands[:, :, k]

        def of_rows(functions: Functions) -> Functions:
            return banded.multiply(bands, jnp.expand_dims(functions, range(1, bands.ndim - 2))).sum(
                -1
            )

        if self.following is None:
            return of_rows(functions)
        kept, common, products = self.following
        return kept.T @ of_rows(kept @ functions) + common @ (functions @ products[:, k])

    def curvature(self, k: Array | int) -> Curvature:
        """D_kk."""
        own = Curvature(self.bands[:, :, k, k])
        if self.following is None:
            return own
        kept, common, products = self.following
        return Curvature(dense=own.after(kept.T) @ kept + products[k, k] * common)

    def gradient(self, functions: Functions) -> Functions:
        return self.linear - self.curvature_times(functions)

    def for_function(
        self, k: Array | int, functions: Functions
    ) -> tuple[Curvature, Float[Array, "grid"]]:
        """The curvature and gradient for function k alone."""
        return self.curvature(k), self.linear[:, k] - self.curvature_times(functions, k)


def expected_products(
    weights: Float[Array, "function curve"], covariance: Float[Array, "factor factor curve"] | None
) -> Float[Array, "function function curve"]:
    products = weights[:, None] * weights
    return (
        products if covariance is None else products + jnp.pad(covariance, ((1, 0), (1, 0), (0, 0)))
    )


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
