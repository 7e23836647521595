"""The scores' likelihood from the sweep's evidence, and their conditional with the sum held."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core.data import Evidence, Level
from nemo_jax._core.matrices import apply
from nemo_jax._core.scores import Elimination, ScoreLikelihood
from nemo_jax.gibbs._model.evidence import grams, times
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.serial import Integrated
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_products

PerUnit = Float[Array, "factor unit"]


def score_likelihood(
    functions: Sequence[Float[Array, "grid function"]],
    sigmas: Sequence[Array],
    evidence: Sequence[Evidence | Integrated],
) -> ScoreLikelihood:
    """Each outcome has its mean and loadings, σ and evidence. Their terms add."""

    def of_one(functions: Array, sigma: Array, evidence: Evidence | Integrated) -> ScoreLikelihood:
        if isinstance(evidence, Integrated):
            return evidence.likelihood(functions)
        sums = grams(evidence, functions), functions.T @ evidence.linear, evidence.squares
        return ScoreLikelihood.of(*(x / sigma**2 for x in sums))

    return jax.tree.map(lambda *terms: sum(terms), *map(of_one, functions, sigmas, evidence))


class ScoreConditional(NamedTuple):
    """Independent normals for one level's deviations, before they are made to sum to zero."""

    mean: PerUnit
    covariance: Float[Array, "factor factor unit"]  # zero for padding
    root: Float[Array, "factor factor unit"]
    sum_precision: Float[Array, "factor factor"]  # (Σ covariance + ν I)⁻¹
    log_marginal: Float[Array, ""]  # the log likelihood, but for σ's power and `log_sum_factor`

    @classmethod
    def of(cls, problem: Problem, level: Level, likelihood: ScoreLikelihood) -> "ScoreConditional":
        """From a likelihood for each of the level's units."""
        return cls.outermost(problem, Elimination([level], likelihood))

    @classmethod
    def outermost(cls, problem: Problem, elimination: Elimination) -> "ScoreConditional":
        """Of the first level, with the others integrated out."""
        level, own = elimination.levels[0], elimination.conditionals[0]
        assert isinstance(level, Level)
        covariance, root = own.covariance * level.counted, own.root * level.counted
        energy = (elimination.log_determinants() - elimination.explained()).sum()
        energy += elimination.likelihood.misfit.sum()
        summed, energy = problem.total((covariance @ level.counted, energy))
        eye = linalg.identity(summed)
        sum_precision, half_log_det = linalg.inverse(summed + level.nu_scores * eye)
        log_marginal = -energy / 2 - half_log_det
        return cls(elimination.intercepts[0], covariance, root, sum_precision, log_marginal)

    def scatter(self, random: Randomness) -> PerUnit:
        """A draw less its mean."""
        return apply(self.root, random.shard_normal(*self.mean.shape))

    def constrain(self, free: PerUnit, problem: Problem, slack: Array | float = 0.0) -> PerUnit:
        """Condition on the sum being -slack, by kriging: a rank-K Woodbury correction."""
        multiplier = self.sum_precision @ (problem.total(free.sum(-1)) + slack)
        return free - apply(self.covariance, multiplier[:, None])

    def log_sum_factor(self, free: PerUnit, problem: Problem) -> Float[Array, ""]:
        """What the constraint on the sum costs the log likelihood, if these are the free means."""
        summed = problem.total(free.sum(-1))
        return -summed @ self.sum_precision @ summed / 2


def prior_scatter(
    position: Position, problem: Problem, level: int
) -> Float[Array, "factor factor"]:
    """The matrix whose trace is minus twice the log prior of a level's deviations and slopes."""
    (deviations, slopes, _), units = position.levels[level], problem.levels[level]
    products, summed = problem.total(
        (sum_products(deviations, deviations), deviations @ units.counted)
    )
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
    return times(evidence, loadings[..., None]) / sigma**2


def integrate_scores(
    problem: Problem, given: Covariances, coupling: Float[Array, "p factor unit"]
) -> tuple[Float[Array, "p factor unit"], Float[Array, "p p"], Float[Array, "p p"]]:
    """The Schur complement that integrates a level's deviations out of p linear parameters.

    Returns how far the deviations' means fall for a unit of each parameter, the precision that the
    parameters lose by that, and the precision that the sum-to-zero constraint gives back.
    """
    response, lost = lost_precision(problem, given.covariance, coupling)
    summed = problem.total(response @ jnp.ones(response.shape[-1], problem.dtype))
    return response, lost, summed @ given.sum_precision @ summed.T


def lost_precision(
    problem: Problem, covariance: Array, coupling: Float[Array, "p factor unit"]
) -> tuple[Float[Array, "p factor unit"], Float[Array, "p p"]]:
    """The first two results of `integrate_scores`."""
    terms = (row * coupling[:, k, None] for k, row in enumerate(covariance))
    # The barrier keeps XLA from recomputing the sum for each use.
    response = lax.optimization_barrier(sum(terms, jnp.zeros_like(coupling)))
    # A product over two axes at once would have XLA transpose one side, which takes the longer.
    lost = sum_products(lax.collapse(coupling, 1), lax.collapse(response, 1))
    return response, problem.total(lost)
