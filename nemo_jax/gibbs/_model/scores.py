"""The Gaussian conditional of the scores, and what integrating them out leaves."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core.data import Evidence, Level
from nemo_jax.gibbs._model.evidence import grams
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import banded, batched, linalg

PerUnit = Float[Array, "factor unit"]


class ScoreLikelihood(NamedTuple):
    """Each curve's log likelihood for its scores η, as η·linear - (η·precision η + misfit)/2."""

    precision: Float[Array, "factor factor curve"]
    linear: Float[Array, "factor curve"]
    misfit: Float[Array, "curve"]

    @classmethod
    def of(
        cls,
        functions: Sequence[Float[Array, "grid function"]],
        sigmas: Sequence[Array],
        evidence: Sequence[Evidence],
    ) -> "ScoreLikelihood":
        """Each outcome has its mean and loadings, σ and evidence. Their terms add."""
        return jax.tree.map(
            lambda *terms: sum(terms), *map(cls._of_one, functions, sigmas, evidence)
        )

    @classmethod
    def _of_one(cls, functions: Array, sigma: Array, evidence: Evidence) -> "ScoreLikelihood":
        gram = grams(evidence, functions) / sigma**2
        projection = functions.T @ evidence.linear / sigma**2
        misfit = evidence.squares / sigma**2 - 2 * projection[0] + gram[0, 0]
        return cls(gram[1:, 1:], projection[1:] - gram[0, 1:], misfit)

    def of_factors_from(self, first: int) -> "ScoreLikelihood":
        """With the scores on the earlier factors at zero."""
        return ScoreLikelihood(self.precision[first:, first:], self.linear[first:], self.misfit)

    def beyond(self, known: Float[Array, "factor curve"]) -> "ScoreLikelihood":
        """As a likelihood for η - known."""
        shift = batched.apply(self.precision, known)
        misfit = self.misfit + (known * (shift - 2 * self.linear)).sum(0)
        return ScoreLikelihood(self.precision, self.linear - shift, misfit)


class ScoreConditional(NamedTuple):
    """Independent Gaussians for one level's deviations, before they are made to sum to zero."""

    mean: PerUnit
    covariance: Float[Array, "factor factor unit"]  # zero for padding
    scatter: PerUnit  # a draw less its mean, if normals were supplied
    sum_precision: Float[Array, "factor factor"]  # (Σ covariance + ν I)⁻¹
    log_marginal: Float[Array, ""]  # the log likelihood, but for σ's power and `log_sum_factor`

    @classmethod
    def of(
        cls,
        problem: Problem,
        level: Level,
        likelihood: ScoreLikelihood,
        normal: Array | None = None,
    ) -> "ScoreConditional":
        """N(V_i h_i, V_i), where V_i⁻¹ = I + precision and h_i is the linear term of unit i."""
        precision, linear, misfit = likelihood
        eye = jnp.eye(level.factors, dtype=problem.dtype)
        if not level.factors:
            return cls(linear, precision, linear, eye, -problem.total(misfit.sum()) / 2)
        covariance, pivots, scatter = batched.invert(precision + eye[..., None], normal)
        covariance *= level.counted
        mean = batched.apply(covariance, linear)
        energy = (jnp.log(pivots) - linear * mean).sum(0) + misfit
        summed, energy = problem.total((covariance @ level.counted, energy.sum()))
        sum_precision, half_log_det = linalg.inverse(summed + level.nu_scores * eye)
        log_marginal = -energy / 2 - half_log_det
        return cls(mean, covariance, scatter * level.counted, sum_precision, log_marginal)

    def constrain(self, free: PerUnit, problem: Problem, slack: Array | float = 0.0) -> PerUnit:
        """Condition on the sum being -slack, by kriging: a rank-K Woodbury correction."""
        pull = self.sum_precision @ (problem.total(free.sum(-1)) + slack)
        return free - batched.apply(self.covariance, pull[:, None])

    def log_sum_factor(self, free: PerUnit, problem: Problem) -> Float[Array, ""]:
        """What the constraint on the sum costs the log likelihood, if these are the free means."""
        summed = problem.total(free.sum(-1))
        return -summed @ self.sum_precision @ summed / 2


def eliminate_visits(
    likelihood: ScoreLikelihood, visits: ScoreConditional, factors: int
) -> tuple[Array, Array, Array]:
    """Integrate each visit's scores out of its likelihood for a change in its subject's.

    Returns the precision and gradient that remain, and the fall in the mean of the visit's scores
    for a unit of each of the subject's.
    """
    cross = likelihood.precision[factors:, :factors]
    response = batched.product(visits.covariance, cross)
    precision = likelihood.precision[:factors, :factors] - batched.product(response, cross)
    gradient = likelihood.linear[:factors] - batched.apply(cross, visits.mean)
    return precision, gradient, response.swapaxes(0, 1)


def prior_scatter(
    position: Position, problem: Problem, level: int
) -> Float[Array, "factor factor"]:
    """The matrix whose trace is minus twice the log prior of a level's deviations and slopes."""
    (deviations, slopes, _), units = position.levels[level], problem.levels[level]
    products, summed = problem.total((deviations @ deviations.T, deviations @ units.counted))
    return products + jnp.outer(summed, summed) / units.nu_scores + slopes @ slopes.T


class Covariances(Protocol):
    """The conditional covariances of a level's deviations, and the precision of their sum."""

    @property
    def covariance(self) -> Float[Array, "factor factor unit"]: ...

    @property
    def sum_precision(self) -> Float[Array, "factor factor"]: ...


def score_coupling(
    loadings: Float[Array, "grid factor"], sigma: Array | float, evidence: Evidence
) -> Float[Array, "grid factor curve"]:
    """Q_iΛ/σ²: the precision between the mean and each curve's scores."""
    return banded.multiply(evidence.bands[:, :, None], loadings[..., None]) / sigma**2


def integrate_scores(
    problem: Problem, given: Covariances, coupling: Float[Array, "p factor unit"]
) -> tuple[Float[Array, "p factor unit"], Float[Array, "p p"], Float[Array, "p p"]]:
    """The Schur complement that integrates a level's deviations out of p linear parameters.

    Returns how far the deviations' means fall for a unit of each parameter, the precision that the
    parameters lose by that, and the precision that the sum-to-zero constraint gives back.
    """
    terms = (row * coupling[:, k, None] for k, row in enumerate(given.covariance))
    # The barrier keeps XLA from recomputing the sum for each use.
    response = lax.optimization_barrier(sum(terms, jnp.zeros_like(coupling)))
    # A product over two axes at once would have XLA transpose one side, which takes the longer.
    products = jnp.inner(lax.collapse(coupling, 1), lax.collapse(response, 1))
    lost, summed = problem.total((products, response @ jnp.ones(response.shape[-1], problem.dtype)))
    return response, lost, summed @ given.sum_precision @ summed.T
