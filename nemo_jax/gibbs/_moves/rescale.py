"""Trade size between a loading and its scores, leaving the fitted curves unchanged."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nemo_jax.gibbs._moves.overshoot import OVERSHOOT, SCATTER
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.growth import Growth, penalties
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.scores import prior_scatter
from nemo_jax.gibbs._target.state import State


def rescale(random: Randomness, state: State, problem: Problem) -> State:
    """λ_k → cλ_k and η_k → η_k/c.

    The law of log c is close to power · log c - (ac² + b/c²)/2, where b is the scores' sum of
    squares. The proposal is a logistic, whose heavy tails trap no chain, beyond that curve's mode:
    a loading's roughness pins c, and with both over-relaxed the two travel on instead of diffusing.
    """
    size = problem.factors
    if not size:
        return state
    growth = Growth(state, problem, carry=not problem.shared)
    dimension = problem.total(problem.counted.sum()) + len(problem.covariates)
    a, b = growth.squares[1:], prior_scatter(state, problem).diagonal()
    power = growth.power[1:] - dimension - ~growth.carried[1:] * (problem.active - 1)
    curvature = jnp.sqrt(power**2 + 4 * a * b)
    centre, width = jnp.log(2 * b / (curvature - power)) / 2, 0.6 * lax.rsqrt(2 * curvature)
    logistic = jnp.log(random.exponential(size) / random.exponential(size))
    centre, width = (1 + OVERSHOOT) * centre, SCATTER * width
    log_growth = jnp.where(problem.in_use, centre + width * logistic, 0)
    log_ratio = growth.log_prior(jnp.pad(log_growth, (1, 0)))[1:]
    log_ratio -= dimension * log_growth + b * jnp.expm1(-2 * log_growth) / 2
    density = jax.scipy.stats.logistic.logpdf
    log_ratio += density((centre - OVERSHOOT * log_growth) / width) - density(logistic)
    (pairs, hard), squared = penalties(state, problem), jnp.exp(2 * log_growth)
    margin = log_ratio - hard * log_growth + random.exponential(size)

    def decide(k: Array, accepted: Array) -> Array:
        accept = margin[k] > (squared[k] - 1) * (pairs[k] * accepted).sum()
        return accepted.at[k].set(jnp.where(accept, squared[k], 1))

    chosen = jnp.sqrt(lax.fori_loop(0, size, decide, jnp.ones_like(squared)))
    return growth.apply(jnp.pad(chosen, (1, 0), constant_values=1))._replace(
        deviations=state.deviations / chosen[:, None], slopes=state.slopes / chosen[:, None]
    )
