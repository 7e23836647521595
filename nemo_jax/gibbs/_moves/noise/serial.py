"""Gaussian noise that is correlated from one row of a curve to the next.

Within a run of rows, e_j = ρ e_(j-1) + √(1 - ρ²) u_j, and at its start e_j = u_j. The innovations u
are independent and linear in the curve, so every other move takes them as its rows, and the other
parts of the noise describe them. The prior of ρ is flat.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from nemo_jax.gibbs._numerics.metropolis import walk_between
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.noise import LEAST, log_sigma_prior, row_weights
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State

STEPS = np.geomspace(0.3, 0.001, 6)  # one of them suits any number of rows


def innovations(state: State, problem: Problem) -> Problem:
    """The problem whose rows are independent under this state's correlation."""
    if problem.uneven is None or (earlier := problem.uneven.earlier) is None:
        return problem
    rows, rho = problem.rows, state.noise.correlation
    gain = 1 + earlier.linked * (lax.rsqrt(1 - rho**2) - 1)
    stencil, value = rows.stencil - rho * earlier.stencil, rows.value - rho * earlier.value
    return replace(problem, rows=rows._replace(stencil=gain * stencil, value=gain * value))


def draw_correlation(random: Randomness, state: State, problem: Problem) -> State:
    """Metropolis steps for ρ given the residuals. σ moves so as to keep σ√(1 - ρ²)."""
    if problem.uneven is None or (earlier := problem.uneven.earlier) is None:
        return state
    rows, old = problem.rows, state.noise.correlation
    residual = rows.value - linear_predictor(state, problem)
    before, first = jnp.roll(residual, 1), rows.present - earlier.linked
    weight = jnp.asarray(row_weights(state, problem)) / state.sigma**2 / (1 - old**2)
    products = residual**2, residual * before, before**2
    later, cross, former, opening, runs = problem.total(
        (
            *(weight * earlier.linked @ x for x in products),
            weight * first @ residual**2,
            first.sum(),
        )
    )

    def sigma_at(rho: Array) -> Array:
        return state.sigma * jnp.sqrt((1 - old**2) / (1 - rho**2))

    def log_density(rho: Array) -> Array:
        squares = later - 2 * rho * cross + rho**2 * former
        energy = squares + (1 - rho**2) * opening - runs * jnp.log1p(-(rho**2))
        return log_sigma_prior(problem, sigma_at(rho)) - energy / 2

    walk = STEPS.astype(problem.dtype) * random.normal(STEPS.size), random.exponential(STEPS.size)
    rho = walk_between(log_density, jnp.maximum(old, LEAST), (LEAST, earlier.most), *walk)
    rho = jnp.where(problem.uneven.parts.serial, rho, old)
    return state._replace(noise=state.noise._replace(correlation=rho), sigma=sigma_at(rho))
