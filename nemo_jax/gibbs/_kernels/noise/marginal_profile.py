"""The noise's scale over time, with the scores integrated out.

At times when the noise is small beside the curves' spread, the scores take up most of it. The
residuals then echo the scale that the scores were drawn with, and a step given them is very short.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nemo_jax._core.matrices import apply
from nemo_jax._core.noise import NoiseParameters, row_weights
from nemo_jax._core.scores import ScoreLikelihood
from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.noise.profile import Misfit, step_profile
from nemo_jax.gibbs._kernels.noise.scale import NORMALS
from nemo_jax.gibbs._model.evidence import Observed, grams, moments
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import linear_predictor
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows
from nemo_jax.gibbs._model.scores import ScoreConditional
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.scatter import sum_by


@dataclass(frozen=True)
class MarginalProfile(Kernel):
    """The noise's scale over time and σ, with the scores integrated out.

    It is for one outcome at one level, with every row on the grid. It leaves scores out of date.
    """

    period: int = 3  # sweeps between these steps, each of which costs most of a sweep

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        [outcome], [observed], forked = problem.outcomes, position.augmented, random.fork(NORMALS)

        def moved() -> tuple[NoiseParameters, Observed]:
            noise = _draw(forked, position, problem)
            weight = row_weights(noise, outcome.noise, outcome.parts)
            return noise, Observed.of(outcome, observed.value, weight)

        unmoved = position.outcomes[0].noise, observed
        noise, reweighted = lax.cond(phase.sweeps % self.period == 0, moved, lambda: unmoved)
        return position.with_outcome(0, noise=noise)._replace(augmented=(reweighted,)), None


def _draw(random: Randomness, position: Position, problem: Problem) -> NoiseParameters:
    """Sums are of the present residuals, so that no large terms cancel when the noise is tiny."""
    [outcome], [observed], [level] = problem.outcomes, position.augmented, problem.levels
    noise, design = position.outcomes[0].noise, outcome.noise
    assert design is not None
    loadings, deviations = position.loadings(0), position.levels[0].deviations
    residual = observed.value - linear_predictor(position, problem, 0)
    pull = observed.precision(outcome, noise.sigma) * residual
    cells = observed.evidence._replace(
        bands=observed.evidence.bands / noise.sigma**2, linear=spread_rows(outcome, pull)
    )
    squares = problem.total(sum_by(design.nearest, pull * residual, outcome.points))

    def misfit(change: Array, jacobian: Array) -> Misfit:
        growth = jnp.exp(-change)  # of each grid point's precision
        reweighted = loadings * growth[:, None]
        likelihood = ScoreLikelihood(
            grams(cells, loadings * jnp.sqrt(growth)[:, None]),
            reweighted.T @ cells.linear - deviations,
            jnp.zeros_like(level.counted),
        )
        shift = ScoreConditional.of(problem, level, likelihood)  # of the deviations from here
        log_marginal = shift.log_marginal + shift.log_sum_factor(deviations + shift.mean, problem)

        # The squares that remain at the scores' means, and what their spread adds on average.
        fitted = loadings @ shift.mean
        left = cells.linear - cells.bands[0] * fitted
        remaining = growth * (squares - problem.total((fitted * (cells.linear + left)).sum(-1)))
        [spread] = problem.total(moments(cells, shift.covariance))
        added = (spread * loadings[:, None] * reweighted[..., None]).sum((1, 2))

        # The average information of Gilmour, Thompson and Cullis (1995).
        pulls = jnp.einsum("gkp,gs->kps", reweighted[..., None] * jacobian[:, None], left)
        responses = apply(shift.covariance[:, :, None], pulls)
        curvature = jacobian.T * remaining @ jacobian - problem.total((pulls @ responses.mT).sum(0))
        return Misfit(squares @ growth - 2 * log_marginal, remaining + added, curvature)

    return step_profile(random, noise, design, outcome.prior.sigma, misfit, forced=False)
