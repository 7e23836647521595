"""A Hamiltonian move of all functions and scores, for links and censored values.

Auxiliary variables pin the predictor when outcomes are rare or separated, so this move does without
them. Its mass is the priors' precision plus the guide's curvature. The true likelihood decides
acceptance, so a poor guide costs speed only.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.guided_trajectory.chart import Chart
from nemo_jax.gibbs._moves.guided_trajectory.facing import Facing
from nemo_jax.gibbs._moves.leapfrog import along, tune_step
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.predictor import multipliers, row_offset
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import read_rows, spread_rows
from nemo_jax.gibbs._target.state import State

# Three quarters of a turn. Separated outcomes leave curved ridges, which shorter ones creep along.
LENGTH, MOST_STEPS = 4.7, 48
_MOVED = ("functions", "deviations", "nuisance")


class Slope(NamedTuple):
    log_density: Float[Array, ""]
    on_functions: Float[Array, "grid function"]
    on_steered: Float[Array, "steered"]
    on_deviations: Float[Array, "factor subject"]


def _evaluate(state: State, problem: Problem, offset: Array | float, density: Array) -> Slope:
    """The likelihood and the deviations' prior. The log density is right only if asked for."""
    rows, family = problem.rows, problem.family
    at = rows.value, read_rows(rows, state.curves(problem)) + offset, family.given(state, problem)
    log_likelihood = lax.cond(
        density,
        lambda: family.log_likelihood(*at) @ rows.present,
        lambda: jnp.zeros((), problem.dtype),
    )
    on_curves = spread_rows(problem, family.slope(*at) * rows.present)
    weights = multipliers(state, problem)
    common = (
        log_likelihood - (state.deviations**2).sum() / 2,
        on_curves @ weights.T,
        family.steered_slopes(*at) @ rows.present,
    )
    on_deviations = state.loadings.T @ on_curves - state.deviations
    return Slope._make((*problem.total(common), on_deviations))


def guided_trajectory(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    """One trajectory, accepted or refused as a whole."""
    facing = Facing(random, state, problem) if problem.factors else None
    start = state if facing is None else facing.start
    chart = Chart(start, problem, facing.constraints() if facing and problem.factors > 1 else None)
    offset, log_step = row_offset(state, problem), state.tuning.log_leapfrog_step
    size = jnp.exp(log_step + random.normal() / 5)
    steps = jnp.minimum(jnp.ceil(LENGTH / jnp.exp(log_step)), MOST_STEPS).astype(jnp.int32)

    def leap(i: Array, carry: tuple) -> tuple:
        """Finish the last step's kick, note the energy, and take a kick and a drift."""
        _, position, momentum, energies = carry
        here, white = chart.at(position)
        log_density, gradient, on_steered, on_deviations = _evaluate(
            here, problem, offset, i % steps == 0
        )
        if facing is not None:
            own, on_loadings = facing.log_density(here.loadings)
            log_density, gradient = log_density + own, gradient.at[:, 1:].add(on_loadings)
        force = chart.force(jnp.append(gradient.T, on_steered), on_deviations, white)
        momentum = along(momentum, size / 2 * (i > 0), force)
        squares = (momentum.functions**2).sum() + problem.total((momentum.scores**2).sum())
        energy = (squares + white @ white) / 2 - log_density
        energies = jnp.stack([jnp.where(i == 0, energy, energies[0]), energy])
        momentum = along(momentum, size / 2, force)
        return (
            {name: getattr(here, name) for name in _MOVED},
            along(position, size, momentum),
            momentum,
            energies,
        )

    momentum = chart.momentum(random)
    zero, energies = jax.tree.map(jnp.zeros_like, momentum), jnp.zeros(2, problem.dtype)
    learnt = (state.tuning.guide.functions != 0).any()  # not before the first tuning sweep
    carry = ({name: getattr(start, name) for name in _MOVED}, zero, momentum, energies)
    reached, _, _, energies = lax.fori_loop(0, learnt * (steps + 1), leap, carry)
    log_ratio = energies[0] - energies[1]
    accept = learnt & (log_ratio + random.exponential() > 0)
    end = start._replace(**reached)
    if facing is not None:
        end, accept = facing.leave(end), accept & facing.holds(end.loadings)
    moved: dict[str, Any] = {
        name: jnp.where(accept, getattr(end, name), getattr(state, name))
        for name in (*_MOVED, "slopes")
    }
    return tune_step(state._replace(**moved), log_ratio, tune)
