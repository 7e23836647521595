"""The serial correlation of Gaussian noise."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nemo_jax._core.noise import LEAST, row_weights
from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import linear_predictor
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.metropolis import walk_between
from nemo_jax.gibbs._numerics.randomness import Randomness

STEPS = np.geomspace(0.3, 0.001, 6)  # One of them suits any number of rows.


@dataclass(frozen=True)
class Correlation(Kernel):
    """The noise's serial correlation ρ, by a random walk that keeps σ√(1 - ρ²).

    It must come last, since the other kernels' rows are the innovations under the ρ before it.
    """

    outcome: int

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        outcome, old = problem.outcomes[self.outcome], position.outcomes[self.outcome].noise
        assert outcome.recorded and outcome.noise and outcome.noise.previous
        rows, previous = outcome.recorded, outcome.noise.previous
        recorded = tuple(replace(x, rows=x.recorded or x.rows) for x in problem.outcomes)
        predictor = linear_predictor(position, replace(problem, outcomes=recorded), self.outcome)
        residual = rows.value - predictor
        before, opens_run = jnp.roll(residual, 1), rows.present - previous.linked
        weight = jnp.asarray(row_weights(old, outcome.noise, outcome.parts))
        weight /= old.sigma**2 * (1 - old.correlation**2)
        products = jnp.stack([residual**2, residual * before, before**2])
        (later, cross, earlier), opening, runs = problem.total(
            (
                products @ (weight * previous.linked),
                weight * opens_run @ residual**2,
                opens_run.sum(),
            )
        )

        def sigma_at(rho: Array) -> Array:
            return old.sigma * jnp.sqrt((1 - old.correlation**2) / (1 - rho**2))

        def log_density(rho: Array) -> Array:
            squares = later - 2 * rho * cross + rho**2 * earlier + (1 - rho**2) * opening
            log_likelihood = (runs * jnp.log1p(-(rho**2)) - squares) / 2
            return log_likelihood + outcome.prior.sigma.log_density(sigma_at(rho))

        steps = STEPS.astype(problem.dtype) * random.normal(STEPS.size)
        start, bounds = jnp.maximum(old.correlation, LEAST), (LEAST, previous.most)
        rho = walk_between(log_density, start, bounds, steps, random.exponential(STEPS.size))
        noise = old._replace(correlation=rho, sigma=sigma_at(rho))
        return position.with_outcome(self.outcome, noise=noise), None
