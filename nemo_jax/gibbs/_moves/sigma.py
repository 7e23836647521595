"""The scale of the noise."""

import jax.numpy as jnp

from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State


def draw_sigma(random: Randomness, state: State, problem: Problem) -> State:
    """1/σ² ~ Gamma(shape + N/2, rate + RSS/2)."""
    rows, prior = problem.rows, problem.prior
    residual = (rows.value - linear_predictor(state, problem)) * rows.present
    count, squares = problem.total((rows.present.sum(), residual @ residual))
    drawn, valid = random.gamma(jnp.maximum(prior.noise_shape + count / 2, 1))
    sigma = jnp.sqrt((prior.noise_rate + squares / 2) / drawn)
    return state._replace(sigma=jnp.where(valid, sigma, state.sigma))
