"""All the parts of the noise in turn, given the residuals."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.noise.precisions import ATTEMPTS, draw_subjects, draw_tails
from nemo_jax.gibbs._moves.noise.profile import draw_profile
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.noise import (
    Squares,
    row_weights,
)
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import NoiseState, State

NORMALS = 3 * ATTEMPTS + 6  # the most that one part's move takes


def draw_noise(
    random: Randomness, state: State, problem: Problem, residual: Float[Array, "row"], tune: Array
) -> State:
    """Every part that is in use, in turn, given the residuals."""
    squares, model = residual**2 * problem.rows.present, problem.uneven

    def weighted(state: State) -> Squares:
        weight = row_weights(state, problem)
        return squares / state.sigma**2 * (1 if weight is None else weight)

    def draw_if(on: Array, move: Callable[..., State], state: State, *rest: Array) -> State:
        own = random.fork(NORMALS)

        def moved() -> tuple[NoiseState, Array]:
            new = move(own, state, problem, model, weighted(state), *rest)
            return new.noise, new.sigma

        noise, sigma = lax.cond(on, moved, lambda: (state.noise, state.sigma))
        return state._replace(noise=noise, sigma=sigma)

    if model is not None:
        state = draw_if(model.parts.over_time, draw_profile, state, tune)
        state = draw_if(model.parts.heavy_tails, draw_tails, state, tune)
        state = draw_if(model.parts.by_subject, draw_subjects, state)
    return draw_sigma(random, state, problem, weighted(state))


def draw_sigma(random: Randomness, state: State, problem: Problem, squares: Squares) -> State:
    """1/σ² ~ Gamma(shape + N/2, rate + weighted RSS/2)."""
    prior = problem.prior
    count, total = problem.total((problem.rows.present.sum(), squares.sum()))
    drawn, valid = random.gamma(jnp.maximum(prior.noise_shape + count / 2, 1))
    sigma = jnp.sqrt((prior.noise_rate + total * state.sigma**2 / 2) / drawn)
    return state._replace(sigma=jnp.where(valid, sigma, state.sigma))
