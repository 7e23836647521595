"""Trade size between a loading and its scores, leaving the fitted curves unchanged."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import logistic
from jaxtyping import Array

from nemo_jax.gibbs._kernels.base import FRESH_SHARE, OVERSHOOT, LevelKernel, Phase, Step, Tuning
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import prior_scatter
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness

LOGISTIC_WIDTH = 0.6  # the scale at which a logistic is closest to a standard normal


@dataclass(frozen=True)
class Rescale(LevelKernel):
    """Each loading multiplied by a number, and its scores divided by it.

    This is a generalised Gibbs step (Liu and Sabatti 2000). The log of the number c has a log
    density close to power · log c - (ac² + b/c²)/2, where a comes from the loading's prior and b
    from the scores'. The proposal is a logistic, whose heavy tails trap no chain. A loading's
    roughness pins its size, so this step is over-relaxed as the loading's is. The two then
    travel on instead of diffusing.
    """

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        level, columns = problem.levels[self.level], position.columns(self.level)
        factors, loadings = level.factors, position.loadings(self.level)
        parent, amplitude = problem.outcomes[0].prior.loadings, position.outcomes[0].amplitude
        # A loading that has an amplitude to itself takes it along.
        carries = parent.learn_amplitude and not problem.shared
        b = prior_scatter(position, problem, self.level).diagonal()
        power = -problem.total(level.counted.sum()) - len(problem.covariates)
        if carries:
            a, power = (amplitude[columns] / parent.amplitude) ** 2, power + 1
        else:
            a = (nemo.whitened_loadings(position, problem, self.level) ** 2).sum(-1)
            power += problem.is_real.sum()

        # Each penalty that is tight acts as a factor 1/c, which a change in -log Z would cancel.
        rough_power = power if carries else power - (factors - 1)
        curvature = jnp.sqrt(rough_power**2 + 4 * a * b)
        centre = (1 + OVERSHOOT) * jnp.log(2 * b / (curvature - rough_power)) / 2
        width = FRESH_SHARE * LOGISTIC_WIDTH * lax.rsqrt(2 * curvature)
        variate = random.logistic(factors)
        log_c = centre + width * variate
        log_ratio = power * log_c - (a * jnp.expm1(2 * log_c) + b * jnp.expm1(-2 * log_c)) / 2
        log_ratio += logistic.logpdf((centre - OVERSHOOT * log_c) / width) - logistic.logpdf(
            variate
        )
        if carries:
            grown = position.with_outcome(0, amplitude=amplitude.at[columns].mul(jnp.exp(log_c)))
            log_ratio += nemo.log_pseudo_constants(grown, problem, self.level, loadings)
            log_ratio -= nemo.log_pseudo_constants(position, problem, self.level, loadings)

        # Where a pair's penalty is lost in round-off, its limit takes its place: the factor 1/c.
        gram = nemo.inner_products(loadings, problem)
        is_lost = nemo.lost_in_round_off(gram, level.nu_loadings)
        penalties = jnp.where(is_lost, 0, nemo.penalties(gram, level.nu_loadings))
        margin = log_ratio - is_lost.sum(-1) * log_c + random.exponential(factors)
        proposed = jnp.exp(2 * log_c)

        def decide(k: Array, squared: Array) -> Array:
            """A pair's penalty depends on the decisions before, so they are made in turn."""
            accept = margin[k] > (proposed[k] - 1) * (penalties[k] * squared).sum()
            return squared.at[k].set(jnp.where(accept, proposed[k], 1))

        c = jnp.sqrt(lax.fori_loop(0, factors, decide, jnp.ones_like(proposed)))
        deviations, slopes, _ = position.levels[self.level]
        position = position.with_loadings(self.level, loadings * c).with_scores(
            self.level, deviations=deviations / c[:, None], slopes=slopes / c[:, None]
        )
        if carries:
            position = position.with_outcome(0, amplitude=amplitude.at[columns].mul(c))
        return position, None


@dataclass(frozen=True)
class RescaleLevel(LevelKernel):
    """All of a level's loadings and amplitudes multiplied by one number, and the scores divided.

    The amplitude pins the loadings' sizes, and they pin it, which matters where units are few. The
    step is for the limit ν → 0. There the NeMO prior of the loadings over their amplitude does not
    depend on the amplitude, so only the amplitudes' priors and the scores' change.
    """

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        level, columns = problem.levels[self.level], position.columns(self.level)
        pairs = zip(position.outcomes, problem.outcomes, strict=True)
        a = sum(
            (x.amplitude[columns.start] / own.parent(self.level).amplitude) ** 2 for x, own in pairs
        )
        b = jnp.trace(prior_scatter(position, problem, self.level))
        scores = level.factors * (problem.total(level.counted.sum()) + len(problem.covariates))
        squared = draw_growth(
            random, (len(problem.outcomes) - scores) / 2, jnp.asarray(a / 2), b / 2
        )

        # A change of the order of √ν keeps the inner products, which would otherwise grow too.
        gram = nemo.inner_products(position.loadings(self.level), problem)
        eye, sizes, c = linalg.identity(gram), gram.diagonal(), jnp.sqrt(squared)
        correction = (1 / squared - 1) * (1 - eye) * gram / (sizes[:, None] + sizes)
        position = position.transformed(self.level, c * (eye + correction), (eye - correction) / c)
        for number, parameters in enumerate(position.outcomes):
            amplitude = parameters.amplitude.at[columns].mul(c)
            position = position.with_outcome(number, amplitude=amplitude)
        return position, None


def draw_growth(random: Randomness, power: Array, a: Array, b: Array) -> Array:
    """A step from c = 1, where log c has the log density power · log c - ac - b/c.

    The proposal is a logistic at its mode, as wide as its curvature there suggests.
    """
    curvature = jnp.sqrt(power**2 + 4 * a * b)
    # Two forms of one number, each free of cancellation on its side.
    mode = jnp.where(power > 0, (power + curvature) / (2 * a), 2 * b / (curvature - power))
    centre, width = jnp.log(mode), LOGISTIC_WIDTH * lax.rsqrt(curvature)
    variate = random.logistic()
    log_c = centre + width * variate
    log_ratio = power * log_c - a * jnp.expm1(log_c) - b * jnp.expm1(-log_c)
    log_ratio += logistic.logpdf(centre / width) - logistic.logpdf(variate)
    return jnp.exp(jnp.where(log_ratio + random.exponential() > 0, log_c, 0))
