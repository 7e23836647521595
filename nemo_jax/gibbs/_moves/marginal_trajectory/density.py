"""The density of Gaussian curves' functions with the scores integrated out, for trajectories.

Gibbs steps crawl when scores and functions pin each other, as they do if subjects have few precise
points.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._numerics import banded
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.scores import absorb, score_conditional, score_coupling
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import statistics

# The longest trajectory. A normal target forgets in a quarter turn, but the mass overrates what is
# known of weak factors and late times, and there progress grows as the square of the length.
LENGTH, MOST_STEPS = 9.0, 22
# With so many rows the target is close to normal, and under half a turn is enough.
MANY_ROWS, SHORT_LENGTH, FEW_STEPS = 50_000, 2.8, 6


class Marginal:
    """A log density of the functions and of one extra coordinate, log σ scaled to unit mass."""

    def __init__(self, state: State, problem: Problem, evidence: Evidence):
        self.problem, self.evidence = problem, evidence
        known = state.tuning.score_information
        self.count, self.squares, spent = problem.total(
            (problem.rows.present.sum(), evidence.squares.sum(), (known / (1 + known)).sum())
        )
        self.scale = problem.direct / jnp.sqrt(2 * jnp.maximum(self.count - spent, self.count / 10))

    def steps(self, state: State, uniform: Array) -> Int[Array, ""]:
        """A long trajectory has a random number, so that no direction comes back to its start."""
        size = jnp.exp(state.tuning.log_leapfrog_step)
        short = jnp.minimum(jnp.round(SHORT_LENGTH / size), FEW_STEPS)
        long = jnp.ceil(uniform * jnp.minimum(LENGTH / size, MOST_STEPS))
        return jnp.where(self.problem.across(self.count) > MANY_ROWS, short, long).astype(jnp.int32)

    def displace(self, state: State, extra: Array) -> State:
        return state._replace(sigma=state.sigma * jnp.exp(self.scale * extra))

    def evaluate(self, state: State) -> tuple[Array, Float[Array, "grid function"], Array]:
        """The log density, and its gradients in the functions and the extra coordinate.

        The gradients only steer, so they may be approximate; the density decides acceptance.
        """
        problem, prior = self.problem, self.problem.prior
        given = score_conditional(state, problem, self.evidence)
        summed = problem.total(given.mean.sum(-1))
        power, rate = self.count + 2 * prior.noise_shape, prior.noise_rate / state.sigma**2
        log_density = given.log_likelihood - summed @ given.sum_precision @ summed / 2
        log_density -= problem.across(power * jnp.log(state.sigma) + rate)
        typical = state._replace(deviations=given.constrain(given.mean, problem))
        sums = statistics(typical, problem, self.evidence, given.covariance)
        gradient = sums.gradient(state.functions)
        misfit = self.squares / state.sigma**2 - (state.functions * (sums.linear + gradient)).sum()
        return log_density, gradient, self.scale * (misfit + 2 * rate - power)

    def information(self, state: State) -> tuple[Float[Array, "2 grid grid"], Array]:
        """Estimates, at this state, of `Tuning.information` and `Tuning.score_information`."""
        problem = self.problem
        given = score_conditional(state, problem, self.evidence)
        coupling = score_coupling(state, self.evidence)
        _, lost, regained = absorb(problem, given, coupling)
        free = banded.densify(problem.total(self.evidence.bands.sum(-1))) / state.sigma**2 - lost
        known = banded.pairings(self.evidence.bands, state.loadings.T, state.loadings.T)
        return jnp.stack([free + regained, free]), known / state.sigma**2
