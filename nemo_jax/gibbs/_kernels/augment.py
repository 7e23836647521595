"""Data augmentation (Tanner and Wong 1987): what makes every outcome Gaussian and complete."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp

from nemo_jax._core.noise import row_weights
from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.evidence import Observed
from nemo_jax.gibbs._model.likelihood import RowVariates, likelihood_parameters
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import linear_predictor
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.randomness import Randomness


@dataclass(frozen=True)
class Augment(Kernel):
    """Auxiliary variables and censored values, given which every outcome is Gaussian."""

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        numbers = range(len(problem.outcomes))
        augmented = tuple(observe(random, position, problem, number) for number in numbers)
        return position._replace(augmented=augmented), None


def observed_anew(
    random: Randomness, position: Position, problem: Problem, numbers: Sequence[int]
) -> Position:
    """After a kernel that integrated these outcomes' auxiliary variables out."""
    augmented = (
        observe(random, position, problem, number) if number in numbers else old
        for number, old in enumerate(position.augmented)
    )
    return position._replace(augmented=tuple(augmented))


def observe(random: Randomness, position: Position, problem: Problem, number: int) -> Observed:
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    value, weight = outcome.rows.value, row_weights(parameters.noise, outcome.noise, outcome.parts)
    variates = RowVariates(random)
    if not outcome.family.is_gaussian:
        predictor = linear_predictor(position, problem, number)
        value, weight = outcome.family.augment(variates, value, predictor, parameters.nuisance)
    elif outcome.side is not None:
        # A censored value is a normal, truncated to the far side of its limit (Chib 1992).
        predictor = linear_predictor(position, problem, number)
        side, sd = likelihood_parameters(parameters, outcome)
        bound = jnp.where(side == 0, 0, side * (value - predictor) / sd)
        value = jnp.where(side == 0, value, predictor + side * sd * variates.normal_above(bound))
    return Observed.of(outcome, value, weight)
