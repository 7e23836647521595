"""The mean and each loading, with any hyperparameters that they have to themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.overshoot import OVERSHOOT
from nemo_jax.gibbs._numerics import banded, linalg
from nemo_jax.gibbs._numerics.metropolis import walk
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.priors import MEAN, Index
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import Statistics

TARGET_ACCEPTANCE = 0.3
MEAN_ATTEMPTS = 4  # with one, the mean's length scale takes some fifteen sweeps to forget


class Expansion(NamedTuple):
    """The log likelihood of one function, expanded about its current value.

    Working with the change keeps every term of moderate size when the noise is tiny.
    """

    current: Float[Array, "grid"]
    curvature: Float[Array, "band grid"]
    gradient: Float[Array, "grid"]
    constraints: Float[Array, "other grid"]


def _is_mean(k: Index) -> bool:
    """Loadings are visited in a loop, so their index is not known while tracing."""
    return isinstance(k, int) and k == MEAN


def localise(
    state: State, problem: Problem, k: Index, curvature: Array, gradient: Array
) -> Expansion:
    constraints = priors.constraints(state, problem, k)
    return Expansion(
        state.functions[:, k], curvature, gradient, constraints[:0] if _is_mean(k) else constraints
    )


def log_normaliser(whitened: Float[Array, "other component"], nu: Array) -> Float[Array, ""]:
    """½ log |νI + H|: up to a constant, minus the log of the penalty's mean under the parent."""
    gram = whitened @ whitened.T
    return linalg.half_log_det(linalg.cholesky(gram + nu * linalg.identity(gram)))


def draw_function(
    normal: Float[Array, "grid"],
    slack: Float[Array, "other"],
    local: Expansion,
    root: priors.Root,
    problem: Problem,
    overshoot: float = 0.0,
) -> tuple[Float[Array, "grid"], Float[Array, ""]]:
    """A draw from N(P⁻¹b, P⁻¹), P = C⁻¹ + D + AᵀA/ν, and the log likelihood with it integrated out.

    The penalty enters as noisy observations that Af is zero (Matheron's rule), which stays stable
    as ν → 0. The likelihood is relative to the current function's. With `overshoot`, the draw is
    over-relaxed.
    """
    basis, nu = root.basis, problem.prior.nu_loadings
    position = root.whiten(local.current)
    factor = linalg.cholesky(banded.whitened_precision(local.curvature, basis))
    rows = jnp.concatenate([local.gradient[None], local.constraints])
    whitened = jnp.inner(rows, basis)
    is_first = jnp.arange(len(rows))[:, None] == 0
    solved = linalg.forward(factor, (whitened - is_first * position).T).T
    centre, directions = solved[0], solved[1:]
    reach, scatter = 1 + overshoot, (1 - overshoot**2) ** 0.5
    change = reach * centre + scatter * normal
    log_marginal = (centre**2 - position**2).sum() / 2 - linalg.half_log_det(factor)
    if directions.size:
        gram = problem.across(jnp.inner(directions, directions))
        small = linalg.cholesky(gram + nu * linalg.identity(gram))

        def missed(change: Array, share: float = 1.0) -> Array:
            return problem.across(
                (share * local.constraints * local.current + directions * change).sum(-1)
            )

        pull = linalg.forward(small, missed(change, reach) + scatter * jnp.sqrt(nu) * slack)
        change -= linalg.backward(small, pull) @ directions
        log_marginal += log_normaliser(whitened[1:], nu) - linalg.half_log_det(small)
        log_marginal -= (linalg.forward(small, missed(centre)) ** 2).sum() / 2
    return local.current + linalg.backward(factor, change) @ basis, log_marginal


class _Candidate(NamedTuple):
    function: Float[Array, "grid"]
    rung: Array
    amplitude: Float[Array, ""]
    log_density: Float[Array, ""]


def propose(
    normal: Float[Array, "4"], state: State, problem: Problem, k: Index, old: _Candidate
) -> tuple[Array, Array]:
    """A symmetric step in (rung, log amplitude), roughly along the ridge of equal roughness."""
    prior, kind = problem.prior, priors.kind(k)
    step, spacing = jnp.exp(state.tuning.log_hyper_step[0, k]), priors.spacing(problem, k)
    step *= jnp.exp(normal[3] / 2)  # now and then a long step, to cross between modes
    rungs = jnp.where(prior.learn_length[kind], jnp.round(step * normal[0] / spacing), 0)
    growth = (1.5 + normal[1] / 2) * rungs * spacing + step * normal[2] / 2
    amplitude = old.amplitude * jnp.exp(growth * prior.learn_amplitude[kind])
    return old.rung + rungs.astype(state.rung.dtype), amplitude


def draw_with_hyperparameters(
    steps: Float[Array, "attempt 6"],
    normal: Float[Array, "grid+other"],
    state: State,
    problem: Problem,
    k: Index,
    local: Expansion,
    tune: Array,
) -> State:
    """Metropolis steps for (l, τ) with function k integrated out, then the function.

    A loading's prior here is the one given the other loadings.
    """
    own, slack = jnp.split(normal, [local.current.size])

    def attempt(old: _Candidate, step: Array) -> tuple[_Candidate, Array]:
        rung, amplitude = propose(step, state, problem, k, old)
        root = priors.root(problem, k, rung, amplitude)
        function, log_density = draw_function(own, slack, local, root, problem)
        log_density += priors.log_hyperprior(problem, k, rung, amplitude)
        return _Candidate(function, rung, amplitude, log_density), log_density - old.log_density

    nowhere = jnp.full((), -jnp.inf, problem.dtype)
    start = _Candidate(jnp.nan * own, state.rung[k], state.amplitude[k], nowhere)
    end, rates = walk(attempt, start, steps[:, :4], (steps[:, 4:] ** 2).sum(1) / 2)
    nudge = state.tuning.gain(tune) * (rates.mean() - TARGET_ACCEPTANCE)
    chosen = jnp.arange(len(state.rung)) == k
    move, share = ("mean", 1) if _is_mean(k) else ("loadings", problem.active)
    state = state.with_acceptance(move, rates.mean() / share, tune)
    return state._replace(
        functions=jnp.where(chosen, end.function[:, None], state.functions),
        rung=jnp.where(chosen, end.rung, state.rung),
        amplitude=jnp.where(chosen, end.amplitude, state.amplitude),
    ).with_tuning(log_hyper_step=jnp.minimum(state.tuning.log_hyper_step + chosen * nudge, 1))


def draw_mean(
    random: Randomness, state: State, problem: Problem, sums: Statistics, tune: Array
) -> State:
    """The mean and its (l, τ), given the scores and the loadings."""
    local = localise(state, problem, MEAN, *sums.for_function(MEAN, state.functions))
    steps = random.own.normal(max(problem.attempts, MEAN_ATTEMPTS), 6)
    normal = random.own.normal(len(state.mean))
    return draw_with_hyperparameters(steps, normal, state, problem, MEAN, local, tune)


def draw_loadings(
    random: Randomness, state: State, problem: Problem, sums: Statistics, tune: Array
) -> State:
    """Each loading in turn, over-relaxed in its conditional given the scores and the others."""
    size, factors = state.loadings.shape
    normals, slacks = random.own.normal(factors, 6 + size), random.normal(factors, factors)
    root = priors.current_root(state, problem, 1)

    def visit(k: Array, state: State) -> State:
        local = localise(state, problem, k, *sums.for_function(k, state.functions))
        normal, slack = normals[k - 1], slacks[k - 1]
        if not problem.shared:
            steps, normal = normal[None, :6], jnp.append(normal[6:], slack)
            return draw_with_hyperparameters(steps, normal, state, problem, k, local, tune)
        loading, _ = draw_function(normal[6:], slack, local, root, problem, OVERSHOOT)
        return state._replace(
            functions=lax.dynamic_update_index_in_dim(state.functions, loading, k, 1)
        )

    return lax.fori_loop(1, problem.active + 1, visit, state)
