"""A Hamiltonian trajectory of the scores, under the true likelihood of some outcomes.

A subject whose category never changes has a predictor far from any edge, and auxiliary variables
let that move by one unit of the noise at a time. What the other outcomes and the prior say of the
scores is Gaussian, and that part of their motion is an exact rotation (Beskos et al. 2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.matrices import apply
from nemo_jax._core.scores import ScoreLikelihood
from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.augment import observed_anew
from nemo_jax.gibbs._kernels.base import Phase, Step, Tuning
from nemo_jax.gibbs._kernels.hamiltonian import Hamiltonian
from nemo_jax.gibbs._model.likelihood import log_likelihood_and_slopes
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import PerUnit, ScoreConditional, score_likelihood
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness

LENGTH, MOST_STEPS = 1.6, 24  # a quarter turn, after which a normal has forgotten


class Motion(NamedTuple):
    """Of a level's deviations."""

    velocity: PerUnit
    gained: Float[Array, ""]  # the energy that kicks have given them. Their rotation keeps it.


class Rotation:
    """A level's deviations under their prior and all outcomes but some, given the other levels'."""

    def __init__(self, position: Position, problem: Problem, level: int, without: Sequence[int]):
        self.problem, self.level = problem, problem.levels[level]
        evidence, scores = net_evidence(position, problem), position.scores(problem)
        others = [
            (parameters.functions, parameters.noise.sigma, evidence[number])
            for number, parameters in enumerate(position.outcomes)
            if number not in without
        ]
        zeros = jnp.zeros_like(scores)
        of_change = ScoreLikelihood(zeros[:, None] * zeros, zeros, zeros.sum(0))
        if others:
            of_change = score_likelihood(*zip(*others, strict=True)).beyond(scores)
        by_curve = of_change.of_factors(position.factors(level))
        by_unit = ScoreLikelihood._make(problem.by_unit(level, x) for x in by_curve)
        old = position.levels[level].deviations
        self.given = ScoreConditional.of(problem, self.level, by_unit.beyond(-old))
        self.centre = self.given.constrain(self.given.mean, problem)

    def start(self, random: Randomness) -> Motion:
        slack = jnp.sqrt(self.level.nu_scores) * random.normal(self.level.factors)
        velocity = self.given.constrain(self.given.scatter(random), self.problem, slack)
        return Motion(velocity, jnp.zeros((), self.problem.dtype))

    def pushed(self, force: PerUnit) -> tuple[PerUnit, PerUnit]:
        """The acceleration, and the force."""
        return self.given.constrain(apply(self.given.covariance, force), self.problem), force

    def kick(self, motion: Motion, length: Array, pushed: tuple[PerUnit, PerUnit]) -> Motion:
        (velocity, gained), (push, force) = motion, pushed
        gained += length * self.problem.total(((velocity + length / 2 * push) * force).sum())
        return Motion(velocity + length * push, gained)

    def turn(self, deviations: PerUnit, motion: Motion, angle: Array) -> tuple[PerUnit, Motion]:
        offset, cos, sin = deviations - self.centre, jnp.cos(angle), jnp.sin(angle)
        following = self.centre + cos * offset + sin * motion.velocity
        return following, motion._replace(velocity=cos * motion.velocity - sin * offset)


@dataclass(frozen=True)
class ScoresHMC(Hamiltonian):
    """A Hamiltonian trajectory of the curves' scores, without some outcomes' auxiliary variables.

    It ends by drawing those anew.
    """

    outcomes: tuple[int, ...]

    label = "trajectory_scores"

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        level = len(problem.levels) - 1
        rotation = Rotation(position, problem, level, self.outcomes)
        size = jnp.exp(tuning["log_step"] + random.normal() / 5)
        steps = hamiltonian.random_steps(random, LENGTH / jnp.exp(tuning["log_step"]), MOST_STEPS)

        def evaluate(deviations: PerUnit, is_end: Array) -> tuple[PerUnit, Array, tuple]:
            here = position.with_scores(level, deviations=deviations)
            log_likelihood, force = jnp.zeros_like(size), jnp.zeros_like(deviations)
            for number in self.outcomes:
                value, slopes = log_likelihood_and_slopes(here, problem, number)
                log_likelihood += value
                force += here.outcomes[number].functions[:, here.columns(level)].T @ slopes
            return deviations, -problem.total(log_likelihood), rotation.pushed(force)

        start = position.levels[level].deviations
        end, log_ratio = hamiltonian.leapfrog(
            evaluate,
            lambda deviations, motion, pushed: rotation.turn(deviations, motion, size),
            start=(start, rotation.start(random)),
            blank=(start, jnp.zeros_like(size)),
            half_step=size / 2,
            steps=steps,
            kick=rotation.kick,
            kinetic=lambda motion: motion.gained,
        )
        deviations = choose(log_ratio + random.exponential() > 0, end, start)
        position = position.with_scores(level, deviations=deviations)
        position = observed_anew(random, position, problem, self.outcomes)
        return position, hamiltonian.report(log_ratio)
