"""A family's own parameters, such as cut points or a dispersion."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import walk
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State

TARGET_ACCEPTANCE = 0.4
_NUDGE = 1e-3  # for differences of log likelihoods that are good to 1e-7


def row_log_likelihood(problem: Problem, predictor: Array, nuisance: Array) -> Float[Array, "row"]:
    rows = problem.rows
    return problem.family.log_likelihood(rows.value, predictor, nuisance) * rows.present


def tune_family_step(state: State, which: int, rate: Array, tune: Array) -> State:
    nudge = state.tuning.gain(tune) * (rate - TARGET_ACCEPTANCE)
    return state.with_tuning(log_family_step=state.tuning.log_family_step.at[which].add(nudge))


def _whole_log_likelihood(problem: Problem, predictor: Array, nuisance: Array) -> Array:
    constant = problem.family.log_constant(problem.rows.value, nuisance)
    return row_log_likelihood(problem, predictor, nuisance) + constant * problem.rows.present


def _learn_information(state: State, problem: Problem, predictor: Array, tune: Array) -> State:
    """A running mean of the products of the rows' gradients in the nuisance parameters."""
    old, size = state.tuning.nuisance_information, state.nuisance.size

    def refresh() -> Array:
        points = state.nuisance + _NUDGE * jnp.eye(size + 1, size, dtype=problem.dtype)
        each = lax.map(partial(_whole_log_likelihood, problem, predictor), points)
        gradients = (each[:-1] - each[-1]) / _NUDGE
        return old + state.tuning.weight * (problem.total(gradients @ gradients.T) - old)

    return state.with_tuning(nuisance_information=lax.cond(tune, refresh, lambda: old))


def draw_nuisance(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    """Metropolis steps for the family's own parameters, auxiliary variables integrated out."""
    if not state.nuisance.size:
        return state
    family, predictor = problem.family, linear_predictor(state, problem)
    state = _learn_information(state, problem, predictor, tune)

    def attempt(old: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        nuisance = old[0] + step
        each = _whole_log_likelihood(problem, predictor, nuisance)
        log_ratio = problem.total((each - old[1]).sum())
        log_ratio += family.log_nuisance_prior(nuisance) - family.log_nuisance_prior(old[0])
        return (nuisance, each), log_ratio

    information = state.tuning.nuisance_information
    root = linalg.cholesky(information + linalg.identity(information))
    steps = linalg.backward(root, random.normal(state.nuisance.size, problem.attempts)).T
    steps *= jnp.exp(state.tuning.log_family_step[1])
    start = state.nuisance, jnp.zeros_like(predictor)
    (nuisance, _), rates = walk(attempt, start, steps, random.exponential(problem.attempts))
    return tune_family_step(state._replace(nuisance=nuisance), 1, rates.mean(), tune)
