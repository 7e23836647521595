"""The scores of all units and factors at once, after what can stand in for them.

Adding Λa to the mean, D to the slopes or ΛB to the free effects does the same to the curves as a
shift of the scores. So those are drawn first, with the scores integrated out: a collapsed Gibbs
step (Liu 1994).

The levels are drawn in turn from the outermost, each with those within it integrated out.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax._core.matrices import apply
from nemo_jax._core.priors import Basis
from nemo_jax._core.scores import Elimination, ScoreLikelihood
from nemo_jax.gibbs._kernels.base import FRESH_SHARE, OVERSHOOT, Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.regression import draw_collapsed
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.predictor import marginal_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import (
    PerUnit,
    ScoreConditional,
    integrate_scores,
    lost_precision,
    score_likelihood,
)
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_products

Shifts = Float[Array, "factor column"]  # of the scores, for a unit of each column of the design


@dataclass(frozen=True)
class CollapsedScores(Kernel):
    """The mean and effects along the loadings with the scores integrated out, then the scores."""

    regression: bool = False  # whether `Regression`'s draw is made too, before the scores'
    # Over-relaxing speeds the loadings of nested levels, but slows the noise. It needs scores that
    # are up to date, so no earlier kernel may have integrated them out.
    relaxed: bool = False
    label = "scores"

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        likelihood = old_likelihood = likelihood_of_deviations(position, problem)
        failed = []
        for number, level in enumerate(problem.levels):
            if not level.factors:
                continue
            elimination = Elimination(problem.levels[number:], likelihood)
            given = ScoreConditional.outermost(problem, elimination)
            old, departure = position.levels[number].deviations, None
            if self.relaxed:  # The moves so far only shift the mean, so this keeps its law.
                old_mean = apply(given.covariance, elimination.reduce(old_likelihood.linear)[0])
                departure = old - given.constrain(old_mean, problem)
            if number < len(problem.levels) - 1:
                moved = draw_along_units(random, position, problem, number, elimination, given)
                position, given, shifts, failure = moved
                position = draw_deviations(random, position, problem, number, given, departure)
                new = problem.at_curves(number, position.levels[number].deviations)
                likelihood = likelihood.given(new + shifts @ problem.design)
                old_likelihood = old_likelihood.given(problem.at_curves(number, old))
            else:
                position, given, failure = draw_along_curves(random, position, problem, given)
                for outcome in range(len(problem.outcomes)) if self.regression else ():
                    position, given = draw_collapsed(random, position, problem, outcome, given)
                position = draw_deviations(random, position, problem, number, given, departure)
            failed.append(failure)
        failures = jnp.stack(failed).astype(problem.dtype)
        return position, Info(1 - failures.mean(), failures.sum())


def likelihood_of_deviations(position: Position, problem: Problem) -> ScoreLikelihood:
    """With any serial processes integrated out."""
    likelihood = score_likelihood(
        [parameters.functions for parameters in position.outcomes],
        [parameters.noise.sigma for parameters in position.outcomes],
        marginal_evidence(position, problem),
    )
    if not len(problem.covariates):
        return likelihood
    return likelihood.beyond(position.slopes @ problem.covariates)


def draw_deviations(
    random: Randomness,
    position: Position,
    problem: Problem,
    level: int,
    given: ScoreConditional,
    departure: PerUnit | None = None,
) -> Position:
    """ξ from ∏ N(ξ_i; V_i h_i, V_i) · exp(-|Σ ξ_i|² / 2ν); over-relaxed from any `departure`."""
    units, share = problem.levels[level], 1 if departure is None else FRESH_SHARE
    slack = share * jnp.sqrt(units.nu_scores) * random.normal(units.factors)
    deviations = given.constrain(given.mean + share * given.scatter(random), problem, slack)
    if departure is not None:
        deviations -= OVERSHOOT * departure
    return position.with_scores(level, deviations=deviations)


def draw_along_units(
    random: Randomness,
    position: Position,
    problem: Problem,
    level: int,
    elimination: Elimination,
    given: ScoreConditional,
) -> tuple[Position, ScoreConditional, Shifts, Array]:
    """`draw_along` at an outer level, where a shift may differ between one unit's curves."""
    (precision, linear, _), x, count = elimination.likelihood, problem.design, len(given.mean)
    coupling = lax.collapse(x[:, None, None] * precision[:count], 0, 2)
    outermost, *inner = jax.vmap(elimination.reduce)(coupling)
    fall, lost, regained = integrate_scores(problem, given, outermost)
    for own, reduced in zip(elimination.conditionals[1:], inner, strict=True):
        lost += lost_precision(problem, own.covariance, reduced)[1]
    means = elimination.means(given.constrain(given.mean, problem))
    products, gradient = problem.total(
        (
            _by_covariates(precision[:count, :count], x),
            sum_products(x, linear[:count] - apply(precision[:, :count], means)),
        )
    )
    products += (regained - lost).reshape(products.shape)
    position, shifts, failed = draw_along(random, position, problem, level, products, gradient)
    given = given._replace(mean=given.mean - jnp.tensordot(shifts.T.ravel(), fall, 1))
    return position, given, shifts, failed


def _by_covariates(
    precision: Float[Array, "k l curve"], x: Float[Array, "p curve"]
) -> Float[Array, "p k p l"]:
    """Σ_i x_i x_iᵀ ⊗ precision_i."""
    return sum_products(x[:, None] * x, precision).swapaxes(1, 2)


def draw_along_curves(
    random: Randomness, position: Position, problem: Problem, given: ScoreConditional
) -> tuple[Position, ScoreConditional, Array]:
    """`draw_along` at the last level, where a curve's precision for a shift is simply I - V."""
    x, level = problem.design, len(problem.levels) - 1
    resolved = linalg.identity(given.sum_precision)[..., None] * problem.counted - given.covariance
    products, linear = problem.total((_by_covariates(resolved, x), sum_products(x, given.mean)))
    leverage = products[:, :, 0]  # on the sum of the deviations
    products += jnp.tensordot(leverage @ given.sum_precision, leverage, (2, 2))
    linear += leverage @ (given.sum_precision @ linear[0])
    position, shifts, failed = draw_along(random, position, problem, level, products, linear)
    return position, given._replace(mean=given.mean - apply(resolved, shifts @ x)), failed


def draw_along(
    random: Randomness,
    position: Position,
    problem: Problem,
    level: int,
    products: Float[Array, "column factor column factor"],
    linear: Float[Array, "column factor"],
) -> tuple[Position, Shifts, Array]:
    """Move the means, a level's slopes and the free effects, along that level's loadings.

    `products` and `linear` are the log likelihood's curvature and gradient in the `Shifts`. The
    last result says whether the draw failed, as it can in float32 if a loading is rough.
    """
    loadings, slopes = position.loadings(level), position.levels[level].slopes
    covariates, free = slopes.shape[1], position.outcomes[0].effects.shape[1]
    eye = jnp.eye(len(slopes), dtype=problem.dtype)

    def prior_along(bases: list[Basis], functions: list[Array]) -> tuple[Array, Array]:
        """The precision and the gradient that each function's prior gives its step."""
        white = nemo.whiten(position, bases, loadings)
        gradient = -jnp.inner(nemo.whiten(position, bases, jnp.concatenate(functions)), white)
        return jnp.broadcast_to(jnp.inner(white, white), (len(gradient), *eye.shape)), gradient

    pairs = list(zip(position.outcomes, problem.outcomes, strict=True))
    on_means = prior_along(
        [parameters.basis(outcome.prior.mean, MEAN) for parameters, outcome in pairs],
        [parameters.functions[:, :1] for parameters in position.outcomes],
    )
    on_slopes = jnp.broadcast_to(eye, (covariates, *eye.shape)), -slopes.T
    on_effects = prior_along(
        [outcome.prior.effects for outcome in problem.outcomes],
        [parameters.effects for parameters in position.outcomes],
    )
    prior, gradient = map(join, zip(on_means, on_slopes, on_effects, strict=True))

    column = np.r_[: 1 + covariates, 1 : 1 + free]  # of the design, that each step is multiplied by
    diagonal = np.eye(column.size, dtype=bool)[:, None, :, None]
    precision = products[column][:, :, column] + jnp.where(diagonal, prior[:, :, None], 0)
    linear = (linear[column] + gradient).ravel()
    steps = linalg.gaussian(precision.reshape(linear.size, -1), linear, random.normal(linear.size))
    failed = ~jnp.isfinite(steps).all()
    steps = jnp.where(failed, 0, steps).reshape(column.size, -1).T

    mean_step, slope_step, effect_step = jnp.split(steps, [1, 1 + covariates], 1)
    for number, piece in enumerate(position.by_outcome(loadings)):
        old = position.outcomes[number]
        position = position.with_outcome(
            number,
            functions=old.functions.at[:, :1].add(piece @ mean_step),
            effects=old.effects + piece @ effect_step,
        )
    shifts = steps @ np.eye(1 + covariates, dtype=problem.dtype)[column]
    return position.with_scores(level, slopes=slopes + slope_step), shifts, failed
