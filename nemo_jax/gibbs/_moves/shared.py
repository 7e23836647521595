"""The length scale and amplitude that all loadings share, by default.

Given hyperparameters of their own, loadings gain prior density by rotating until one holds all the
roughness. That bends them away from the principal axes and splits the posterior into modes.

The loadings' prior is taken as the product of each one's prior given the others. For small ν that
has the joint prior's normaliser exactly in the amplitude, and approximately in the length scale.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import banded, linalg
from nemo_jax.gibbs._numerics.metropolis import walk
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.priors import LOADING
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import Statistics

TARGET_ACCEPTANCE = 0.4
# Pairs of steps in a sweep with a trajectory. With two, the length scale held all else back.
ROUNDS = 6
SEVERAL = 3  # times as many with several outcomes, whose steps are short since they pass together


class Candidate(NamedTuple):
    loadings: Float[Array, "factor grid"]
    rung: Array
    amplitude: Float[Array, ""]
    squares: Float[Array, ""]  # of the loadings, whitened at amplitude 1
    log_likelihood: Float[Array, ""]  # relative to the state's
    log_density: Float[Array, ""]


def log_normalisers(
    problem: Problem, coefficients: Float[Array, "factor component"], spreads: Array
) -> Float[Array, ""]:
    """Summed over each loading's prior given the others, under a parent with these spreads."""
    # The covariance, under the parent, of a new loading's inner products with these.
    reach = problem.across(jnp.inner(coefficients * spreads, coefficients * spreads))
    root = linalg.cholesky(reach + problem.prior.nu_loadings * linalg.identity(reach))
    # Leaving out row and column k multiplies a determinant by the inverse's kth diagonal entry.
    diagonal = (linalg.forward(root, linalg.identity(root)) ** 2).sum(0)
    return (problem.in_use * (linalg.half_log_det(root) + jnp.log(diagonal) / 2)).sum()


def log_prior(
    problem: Problem, coefficients: Float[Array, "factor component"], rung: Array, amplitude: Array
) -> Float[Array, ""]:
    """Of loadings, given in the rung's shapes, and their hyperparameters; without the penalty."""
    prior = problem.prior
    spreads = amplitude * prior.ladder.spreads[LOADING, rung]
    each = ((prior.quadrature > 0) * jnp.log(spreads) + (coefficients / spreads) ** 2 / 2).sum(-1)
    own = priors.log_hyperprior(problem, LOADING, rung, amplitude) - (problem.in_use * each).sum()
    return log_normalisers(problem, coefficients, spreads) + problem.across(own)


def resmooth(
    problem: Problem,
    loadings: Float[Array, "factor grid"],
    root: priors.Root,
    curvature: Array,
    growth: Array,
) -> tuple[Float[Array, "factor grid"], Float[Array, ""]]:
    """The loadings that go with an amplitude grown by a factor, and the map's log Jacobian.

    Components that the data do not inform grow with the amplitude, or they would pin it; the others
    stay. Gram-Schmidt then restores all inner products.
    """
    informed = (banded.multiply(curvature[:, None], root.basis, axis=1) * root.basis).sum(-1)
    real = problem.prior.quadrature > 0
    stretches = jnp.where(real, jnp.sqrt((1 + informed) / (growth**-2 + informed)), 1)
    before = root.coefficients(loadings)
    both = jnp.stack([before, before * stretches])
    old, new = linalg.cholesky(problem.across(both @ both.mT) + problem.idle)
    after = old @ linalg.forward(new, both[1])
    powers = problem.across(real.sum()) + problem.active - 1 - 2 * jnp.arange(problem.factors)
    log_jacobian = problem.active * problem.across(jnp.log(stretches).sum())
    log_jacobian -= (powers * jnp.log(new.diagonal() / old.diagonal())).sum()
    return loadings + (after - before) @ root.shapes, log_jacobian


def rounds(problem: Problem) -> int:
    return (ROUNDS if problem.hamiltonian else 1) * (SEVERAL if problem.kinds else 1)


def draw_shared(
    random: Randomness, state: State, problem: Problem, sums: Statistics | None, tune: Array
) -> State:
    """Metropolis steps of two kinds, in turn.

    One slides along the ridge of equal roughness: with a new length scale comes the amplitude that
    keeps the whitened loadings' size. The other changes the amplitude and, if `sums` are given,
    resmooths the loadings to match.
    """
    prior = problem.prior
    learnt = jnp.stack([prior.learn_length[LOADING], prior.learn_amplitude[LOADING]])
    turns = np.tile(np.eye(2, dtype=bool), (rounds(problem), 1))
    steps = jnp.exp(state.tuning.log_hyper_step[:, LOADING])
    gradient = 0.0 if sums is None else sums.gradient(state.functions)

    def grow(sums: Statistics, old: Candidate, root: priors.Root, log_growth: Array) -> tuple:
        curvature, growth = sums.bands[..., 0, 0], jnp.exp(log_growth)
        loadings, log_jacobian = resmooth(problem, old.loadings, root, curvature, growth)
        change = jnp.pad(loadings.T - state.loadings, ((0, 0), (1, 0)))
        gain = (change * (gradient - sums.curve(change) / 2)).sum()
        return loadings, log_jacobian, problem.across(gain)

    def attempt(old: Candidate, step: tuple[Array, Array]) -> tuple[Candidate, Array]:
        turn, normal = step
        kinds = turn & learnt
        jump, log_growth = jnp.where(kinds, steps * normal, 0)
        rung = old.rung + jnp.where(
            kinds[0], jnp.round(jump / priors.spacing(problem, LOADING)), 0
        ).astype(jnp.int32)
        root = priors.root(problem, LOADING, rung, old.amplitude)
        moved = kept = old.loadings, jnp.zeros_like(jump), old.log_likelihood
        if sums is not None:
            moved = lax.cond(turn[1], partial(grow, sums, old, root, log_growth), lambda: kept)
        loadings, log_jacobian, log_likelihood = moved
        coefficients = root.coefficients(loadings)
        squares = ((old.amplitude * coefficients / root.spreads) ** 2).sum()
        ridge = jnp.where(kinds[0] & prior.learn_amplitude[LOADING], squares / old.squares, 1)
        amplitude = old.amplitude * jnp.exp(log_growth) * jnp.sqrt(ridge)
        log_density = log_likelihood + log_prior(problem, coefficients, rung, amplitude)
        new = Candidate(loadings, rung, amplitude, squares, log_likelihood, log_density)
        return new, log_density - old.log_density + log_jacobian

    one, zero, nowhere = jnp.array([1, 0, -jnp.inf], problem.dtype)
    here = state.loadings.T, state.rung[LOADING], state.amplitude[LOADING]
    start = Candidate(*here, one, zero, nowhere)
    normals, thresholds = random.own.normal(len(turns)), random.exponential(len(turns))
    end, rates = walk(attempt, start, (turns, normals), thresholds)
    rates = rates.reshape(-1, 2).mean(0)
    rate = (learnt * rates).sum() / jnp.maximum(learnt.sum(), 1)
    state = state.with_acceptance("loadings", rate.astype(problem.dtype), tune)
    is_loading = jnp.arange(problem.factors + 1) > 0
    nudge = state.tuning.gain(tune) * (learnt * (rates - TARGET_ACCEPTANCE))[:, None] * is_loading
    return (
        state.with_loadings(end.loadings.T)
        ._replace(
            rung=jnp.where(is_loading, end.rung, state.rung),
            amplitude=jnp.where(is_loading, end.amplitude, state.amplitude),
        )
        .with_tuning(log_hyper_step=state.tuning.log_hyper_step + nudge)
    )
