"""The scores of all units and factors at once, after what can stand in for them.

Adding Λa to the mean, D to the slopes or ΛB to the free effects does the same to the curves as a
shift of the scores. So those are drawn first, with the scores integrated out: a collapsed Gibbs
step (Liu 1994).

With visits, a subject's scores and its visits' form an arrowhead system. Each visit is eliminated,
the subject is solved for, and the result is substituted back, so the cost is linear in the visits.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax._core.priors import Basis
from nemo_jax.gibbs._kernels.base import FRESH_SHARE, OVERSHOOT, Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.regression import draw_collapsed
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.predictor import net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import (
    PerUnit,
    ScoreConditional,
    ScoreLikelihood,
    eliminate_visits,
    integrate_scores,
)
from nemo_jax.gibbs._numerics import batched, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness

Shifts = Float[Array, "factor column"]  # of the scores, for a unit of each column of the design


@dataclass(frozen=True)
class CollapsedScores(Kernel):
    """The mean and effects along the loadings with the scores integrated out, then the scores."""

    regression: bool = False  # whether `Regression`'s draw is made too, before the scores'
    # Over-relaxing speeds the loadings of two levels, but slows the noise. It needs scores that
    # are up to date, so no earlier kernel may have integrated them out.
    relaxed: bool = False
    label = "scores"

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        *outer, inner = range(len(problem.levels))
        likelihood = likelihood_of_change(position, problem)
        columns, level = position.columns(inner), problem.levels[inner]
        given = ScoreConditional.of(
            problem,
            level,
            likelihood.of_factors_from(columns.start - 1),
            random.shard_normal(level.factors, level.counted.size),
        )
        departure = self._departure(position, problem, inner, given)
        failed = []
        for number in outer:
            if problem.levels[number].factors:
                position, given, failure = self._draw_outer(
                    random, position, problem, number, likelihood, given
                )
                failed.append(failure)
        if level.factors:
            position, given, failure = draw_along_curves(random, position, problem, given)
            failed.append(failure)
            for number in range(len(problem.outcomes)) if self.regression else ():
                position, given = draw_collapsed(random, position, problem, number, given)
            position = draw_deviations(random, position, problem, inner, given, departure)
        failures = jnp.stack(failed).astype(problem.dtype)
        return position, Info(1 - failures.mean(), failures.sum())

    def _departure(
        self, position: Position, problem: Problem, level: int, given: ScoreConditional
    ) -> PerUnit | None:
        """Of the deviations from their mean. A move that only shifts that mean keeps its law."""
        if not self.relaxed:
            return None
        return position.levels[level].deviations - given.constrain(given.mean, problem)

    def _draw_outer(
        self,
        random: Randomness,
        position: Position,
        problem: Problem,
        level: int,
        likelihood: ScoreLikelihood,
        visits: ScoreConditional,
    ) -> tuple[Position, ScoreConditional, Array]:
        """The same draws for the subjects, with the visits' scores integrated out."""
        old, x = position.levels[level].deviations, problem.design
        precision, gradient, response = eliminate_visits(likelihood, visits, len(old))
        summed = problem.by_unit(level, precision)
        linear = problem.by_unit(level, gradient) + batched.apply(summed, old)
        given = ScoreConditional.of(
            problem,
            problem.levels[level],
            ScoreLikelihood(summed, linear, jnp.zeros_like(old[0])),
            random.shard_normal(*old.shape),
        )
        departure = self._departure(position, problem, level, given)

        coupling = problem.by_unit(level, x[:, None, None] * precision).reshape(-1, *old.shape)
        fall, lost, regained = integrate_scores(problem, given, coupling)
        to_mean = problem.at_curves(level, given.constrain(given.mean, problem) - old)
        products, linear = problem.total(
            (
                jnp.einsum("kls,pqs->pkql", precision, x[:, None] * x),
                x @ (gradient - batched.apply(precision, to_mean)).T,
            )
        )
        products += (regained - lost).reshape(products.shape)
        position, shifts, failed = draw_along(random, position, problem, level, products, linear)
        given = given._replace(mean=given.mean - jnp.tensordot(shifts.T.ravel(), fall, 1))

        position = draw_deviations(random, position, problem, level, given, departure)
        change = shifts @ x + problem.at_curves(level, position.levels[level].deviations - old)
        return position, visits._replace(mean=visits.mean - batched.apply(response, change)), failed


def likelihood_of_change(position: Position, problem: Problem) -> ScoreLikelihood:
    """For a change in the outer levels' scores, and for all of the last level's deviations."""
    likelihood = ScoreLikelihood.of(
        [parameters.functions for parameters in position.outcomes],
        [parameters.noise.sigma for parameters in position.outcomes],
        net_evidence(position, problem),
    )
    if len(problem.levels) == 1 and not len(problem.covariates):
        return likelihood
    last = jnp.zeros_like(position.levels[-1].deviations)
    return likelihood.beyond(position.with_scores(-1, deviations=last).scores(problem))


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
    deviations = given.constrain(given.mean + share * given.scatter, problem, slack)
    if departure is not None:
        deviations -= OVERSHOOT * departure
    return position.with_scores(level, deviations=deviations)


def draw_along_curves(
    random: Randomness, position: Position, problem: Problem, given: ScoreConditional
) -> tuple[Position, ScoreConditional, Array]:
    """`draw_along` at the last level, where a curve's precision for a shift is simply I - V."""
    x, level = problem.design, len(problem.levels) - 1
    resolved = linalg.identity(given.sum_precision)[..., None] * problem.counted - given.covariance
    products, linear = problem.total(
        (jnp.einsum("kls,pqs->pkql", resolved, x[:, None] * x), x @ given.mean.T)
    )
    leverage = products[:, :, 0]  # on the sum of the deviations
    products += jnp.tensordot(leverage @ given.sum_precision, leverage, (2, 2))
    linear += leverage @ (given.sum_precision @ linear[0])
    position, shifts, failed = draw_along(random, position, problem, level, products, linear)
    return position, given._replace(mean=given.mean - batched.apply(resolved, shifts @ x)), failed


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
    prior, gradient = map(linalg.join, zip(on_means, on_slopes, on_effects, strict=True))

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
