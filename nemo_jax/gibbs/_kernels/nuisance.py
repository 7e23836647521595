"""A family's parameters, such as cut points or a dispersion."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core.data import Outcome
from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import linear_predictor
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import walk
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_products

_DIFFERENCE = 1e-3  # for finite differences of log likelihoods that are good to 1e-7


@dataclass(frozen=True)
class FamilyParameters(Kernel):
    """An outcome's cut points or dispersion, by a random walk without auxiliary variables."""

    outcome: int
    attempts: int
    label = "family"

    @property
    def name(self) -> str:
        return f"{self.label}_{self.outcome}"

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        size = problem.outcomes[self.outcome].nuisance_size
        return {"log_step": np.zeros(()), "information": np.zeros((size, size))}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        outcome, start = problem.outcomes[self.outcome], position.outcomes[self.outcome].nuisance
        predictor = linear_predictor(position, problem, self.outcome)
        log_prior = outcome.family.log_nuisance_prior

        def attempt(old: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
            nuisance = old[0] + step
            by_row = _log_likelihoods(outcome, predictor, nuisance)
            log_ratio = problem.total((by_row - old[1]).sum())
            return (nuisance, by_row), log_ratio + log_prior(nuisance) - log_prior(old[0])

        root = linalg.cholesky(tuning["information"] + linalg.identity(start))
        steps = linalg.backward(root, random.normal(start.size, self.attempts)).T
        (end, _), log_ratios = walk(
            attempt,
            (start, jnp.zeros_like(predictor)),
            steps * jnp.exp(tuning["log_step"]),
            random.exponential(self.attempts),
        )
        return position.with_outcome(self.outcome, nuisance=end), Info.of(log_ratios)

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """The information is a running mean of the outer products of the rows' gradients."""
        outcome, nuisance = problem.outcomes[self.outcome], position.outcomes[self.outcome].nuisance
        old, predictor = tuning["information"], linear_predictor(position, problem, self.outcome)

        def updated() -> Array:
            shifts = _DIFFERENCE * jnp.eye(nuisance.size + 1, nuisance.size, dtype=problem.dtype)
            heights = lax.map(partial(_log_likelihoods, outcome, predictor), nuisance + shifts)
            gradients = (heights[:-1] - heights[-1]) / _DIFFERENCE
            return old + phase.weight * (problem.total(sum_products(gradients, gradients)) - old)

        tuning = super().adapt(tuning, info, position, problem, phase)
        return tuning | {"information": lax.cond(phase.tune, updated, lambda: old)}


def _log_likelihoods(outcome: Outcome, predictor: Array, nuisance: Array) -> Float[Array, "row"]:
    family, value = outcome.family, outcome.rows.value
    by_row = family.log_likelihood(value, predictor, nuisance) + family.log_constant(
        value, nuisance
    )
    return by_row * outcome.rows.present
