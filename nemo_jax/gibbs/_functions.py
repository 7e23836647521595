"""The mean and each loading, with their hyperparameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid, _kernel, _linalg
from nemo_jax.gibbs._noise import Noise, acceptance
from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import State
from nemo_jax.gibbs._statistics import Statistics

TURNS = 3  # a function's hyperparameters get a proposal once in this many sweeps
TARGET_ACCEPTANCE = 0.3


class Local(NamedTuple):
    """The log likelihood of one function, expanded about its current value.

    Working with the change keeps every term of moderate size when the noise is tiny.
    """

    current: Float[Array, "grid"]
    curvature: Float[Array, "band grid"]
    gradient: Float[Array, "grid"]
    constraints: Float[Array, "grid factor"]


def localise(state: State, problem: Problem, sums: Statistics, k: Array) -> Local:
    curvature, gradient = sums.for_function(k, state.functions)
    return Local(state.functions[:, k], curvature, gradient, _kernel.constraints(state, problem, k))


def log_normaliser(whitened: Float[Array, "grid factor"], nu: Array) -> Float[Array, ""]:
    """½ log |νI + H|: up to a constant, minus the log of the penalty's mean under the parent."""
    gram = whitened.T @ whitened
    return _linalg.half_log_det(_linalg.cholesky(gram + nu * _linalg.identity(gram)))


def draw_function(
    normal: Float[Array, "grid+factor"], local: Local, root: _kernel.Root, nu: Array
) -> tuple[Float[Array, "grid"], Float[Array, ""]]:
    """A draw from N(P⁻¹b, P⁻¹), P = C⁻¹ + D + AAᵀ/ν, and the log likelihood with it integrated out.

    The penalty enters as noisy observations that Aᵀf is zero (Matheron's rule), which stays stable
    as ν → 0. The likelihood is relative to the current function's.
    """
    size, basis = local.current.size, root.matrix
    position = root.whiten(local.current)
    precision = basis.T @ _grid.multiply(local.curvature[..., None], basis)
    factor = _linalg.cholesky(precision + _linalg.identity(precision))
    whitened = basis.T @ jnp.column_stack([local.gradient, local.constraints])
    solved = _linalg.forward(factor, whitened.at[:, 0].add(-position))
    centre, directions = solved[:, 0], solved[:, 1:]
    change = centre + normal[:size]
    log_marginal = (centre @ centre - position @ position) / 2 - _linalg.half_log_det(factor)
    if directions.size:
        gram = directions.T @ directions
        small = _linalg.cholesky(gram + nu * _linalg.identity(gram))
        missed = local.current @ local.constraints + centre @ directions
        drawn = missed + normal[:size] @ directions + jnp.sqrt(nu) * normal[size:]
        missed, drawn = _linalg.forward(small, jnp.column_stack([missed, drawn])).T
        change -= directions @ _linalg.backward(small, drawn)
        log_marginal += log_normaliser(whitened[:, 1:], nu)
        log_marginal -= missed @ missed / 2 + _linalg.half_log_det(small)
    return local.current + basis @ _linalg.backward(factor, change), log_marginal


def propose(
    normal: Float[Array, "3"], state: State, problem: Problem, k: Array
) -> tuple[Array, Array]:
    """A symmetric step in (rung, log amplitude), roughly along the ridge of equal roughness."""
    prior, kind = problem.prior, _kernel.kind(k)
    step = jnp.exp(state.tuning.log_hyper_step[0, k])
    spacing = prior.ladder.log_length[kind, 1] - prior.ladder.log_length[kind, 0]
    rungs = jnp.where(prior.learn_length[kind], jnp.round(step * normal[0] / spacing), 0)
    growth = (1.5 + normal[1] / 2) * rungs * spacing + step * normal[2] / 2
    amplitude = state.amplitude[k] * jnp.exp(growth * prior.learn_amplitude[kind])
    return state.rung[k] + rungs.astype(state.rung.dtype), amplitude


def draw_functions(
    noise: Noise, state: State, problem: Problem, sums: Statistics, tune: Array
) -> State:
    """Each function in turn from its Gaussian conditional, given the scores and the others.

    On its turn, a function's length scale and amplitude first take a Metropolis step with the
    function integrated out, under its prior given the other loadings.
    """
    size, count = state.functions.shape
    normals = noise.normal(count, size + problem.factors)
    steps, thresholds = noise.normal(count, 3), noise.exponential(count)
    learn = problem.prior.learn_length | problem.prior.learn_amplitude
    gain = state.tuning.gain(tune)

    def visit(k: Array, state: State) -> State:
        local = localise(state, problem, sums, k)
        rung, amplitude = propose(steps[k], state, problem, k)
        rungs, amplitudes = jnp.stack([state.rung[k], rung]), jnp.stack([state.amplitude[k], amplitude])

        def attempt(i: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
            root = _kernel.root(problem, k, rungs[i], amplitudes[i])
            function, log_density = draw_function(
                normals[k], local, root, problem.prior.nu_loadings
            )
            log_density += _kernel.log_hyperprior(state, problem, k, rungs[i], amplitudes[i])
            return results[0].at[i].set(function), results[1].at[i].set(log_density)

        turn = learn[_kernel.kind(k)] & ((state.sweeps + k) % TURNS == 0)
        empty = (jnp.zeros((2, size), problem.dtype), jnp.full(2, jnp.nan, problem.dtype))
        functions, log_density = lax.fori_loop(0, 1 + turn.astype(jnp.int32), attempt, empty)
        log_ratio = log_density[1] - log_density[0]
        chosen = (log_ratio + thresholds[k] > 0).astype(jnp.int32)
        nudge = turn * gain * (acceptance(log_ratio) - TARGET_ACCEPTANCE)
        return state._replace(
            functions=state.functions.at[:, k].set(functions[chosen]),
            rung=state.rung.at[k].set(rungs[chosen]),
            amplitude=state.amplitude.at[k].set(amplitudes[chosen]),
        ).with_tuning(log_hyper_step=state.tuning.log_hyper_step.at[0, k].add(nudge))

    return lax.fori_loop(0, problem.active + 1, visit, state)
