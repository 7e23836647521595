"""The length scale and amplitude that all loadings share, by default.

Given hyperparameters of their own, loadings gain prior density by rotating until one holds all the
roughness. That bends them away from the principal axes and splits the posterior into modes.

The loadings' prior is taken as the product of each one's prior given the others. For small ν that
has the joint prior's normaliser exactly in the amplitude, and approximately in the length scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import banded, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness, acceptance
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.priors import LOADING
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import Statistics

TARGET_ACCEPTANCE = 0.4


class Candidate(NamedTuple):
    loadings: Float[Array, "factor grid"]
    rung: Array
    amplitude: Float[Array, ""]
    squares: Float[Array, ""]  # of the loadings, whitened at amplitude 1
    log_density: Float[Array, ""]


def log_prior(
    problem: Problem, coefficients: Float[Array, "factor component"], rung: Array, amplitude: Array
) -> Float[Array, ""]:
    """Of loadings, given in the rung's shapes, and their hyperparameters; without the penalty."""
    prior = problem.prior
    spreads = amplitude * prior.ladder.spreads[LOADING, rung]
    reach = problem.across(jnp.inner(coefficients * spreads, coefficients * spreads))
    root = linalg.cholesky(reach + prior.nu_loadings * linalg.identity(reach))
    # Leaving out row and column k multiplies a determinant by the inverse's kth diagonal entry.
    diagonal = (linalg.forward(root, linalg.identity(root)) ** 2).sum(0)
    normalisers = linalg.half_log_det(root) + jnp.log(diagonal) / 2
    each = ((prior.quadrature > 0) * jnp.log(spreads) + (coefficients / spreads) ** 2 / 2).sum(-1)
    own = priors.log_hyperprior(problem, LOADING, rung, amplitude) - (problem.in_use * each).sum()
    return (problem.in_use * normalisers).sum() + problem.across(own)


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
    old, new = linalg.cholesky(problem.across(both @ both.mT) + jnp.diag(~problem.in_use))
    after = old @ linalg.forward(new, both[1])
    powers = problem.across(real.sum()) + problem.active - 1 - 2 * jnp.arange(problem.factors)
    log_jacobian = problem.active * problem.across(jnp.log(stretches).sum())
    log_jacobian -= (powers * jnp.log(new.diagonal() / old.diagonal())).sum()
    return loadings + (after - before) @ root.shapes, log_jacobian


def draw_shared(
    random: Randomness, state: State, problem: Problem, sums: Statistics | None, tune: Array
) -> State:
    """Metropolis steps of two kinds, in turn.

    One slides along the ridge of equal roughness: with a new length scale comes the amplitude that
    keeps the whitened loadings' size. The other changes the amplitude and, if `sums` are given,
    resmooths the loadings to match.
    """
    prior = problem.prior
    repeats = problem.attempts
    normals, thresholds = random.own.normal(2 * repeats + 1), random.exponential(2 * repeats + 1)
    steps = jnp.exp(state.tuning.log_hyper_step[:, LOADING])
    gradient = 0.0 if sums is None else sums.gradient(state.functions)

    def attempt(i: Array, carry: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        """Attempt 0 only evaluates where the chain is."""
        old, rates = carry
        kinds = (i > 0) & (i % 2 == jnp.array([1, 0]))
        kinds &= jnp.stack([prior.learn_length[LOADING], prior.learn_amplitude[LOADING]])
        jump, log_growth = jnp.where(kinds, steps * normals[i], 0)
        rung = old.rung + jnp.where(
            kinds[0], jnp.round(jump / priors.spacing(problem, LOADING)), 0
        ).astype(jnp.int32)
        root = priors.root(problem, LOADING, rung, old.amplitude)
        loadings, log_jacobian, log_likelihood = (
            old.loadings,
            jnp.zeros_like(jump),
            jnp.zeros_like(jump),
        )
        if sums is not None:
            curvature = sums.bands[..., 0, 0]
            loadings, log_jacobian = resmooth(
                problem, loadings, root, curvature, jnp.exp(log_growth)
            )
            change = jnp.pad(loadings.T - state.loadings, ((0, 0), (1, 0)))
            log_likelihood = problem.across((change * (gradient - sums.curve(change) / 2)).sum())
        coefficients = root.coefficients(loadings)
        squares = ((old.amplitude * coefficients / root.spreads) ** 2).sum()
        ridge = jnp.where(kinds[0] & prior.learn_amplitude[LOADING], squares / old.squares, 1)
        amplitude = old.amplitude * jnp.exp(log_growth) * jnp.sqrt(ridge)
        log_density = log_likelihood + log_prior(problem, coefficients, rung, amplitude)
        log_ratio = log_density - old.log_density + log_jacobian
        accept = log_ratio + thresholds[i] > 0
        new = Candidate(loadings, rung, amplitude, squares, log_density)
        rates += kinds * (acceptance(log_ratio) - TARGET_ACCEPTANCE) / repeats
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old), rates

    nowhere = jnp.full((), -jnp.inf, problem.dtype)
    start = Candidate(
        state.loadings.T, state.rung[LOADING], state.amplitude[LOADING], nowhere, nowhere
    )
    end, rates = lax.fori_loop(0, 2 * repeats + 1, attempt, (start, jnp.zeros_like(steps)))
    learnt = prior.learn_length[LOADING].astype(int) + prior.learn_amplitude[LOADING]
    rate = (rates.sum() + learnt * TARGET_ACCEPTANCE) / jnp.maximum(learnt, 1)
    state = state.with_acceptance("loadings", rate.astype(problem.dtype), tune)
    is_loading = jnp.arange(problem.factors + 1) > 0
    nudge = state.tuning.gain(tune) * rates[:, None] * is_loading
    return (
        state.with_loadings(end.loadings.T)
        ._replace(
            rung=jnp.where(is_loading, end.rung, state.rung),
            amplitude=jnp.where(is_loading, end.amplitude, state.amplitude),
        )
        .with_tuning(log_hyper_step=state.tuning.log_hyper_step + nudge)
    )
