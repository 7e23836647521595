"""The parameters of the observation model: noise, cut points, dispersion, auxiliary variables."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid, _linalg, _predictor, _rescale
from nemo_jax.gibbs._families import FAMILIES
from nemo_jax.gibbs._noise import Noise, acceptance
from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import State

TARGET_ACCEPTANCE = 0.4
_NUDGE = 1e-3  # for differences of log likelihoods that are good to 1e-7


def draw_sigma(noise: Noise, state: State, problem: Problem) -> State:
    """1/σ² ~ Gamma(shape + N/2, rate + RSS/2)."""
    rows, prior = problem.rows, problem.prior
    residual = (rows.value - _predictor.predictor(state, problem)) * rows.present
    count, squares = problem.total((rows.present.sum(), residual @ residual))
    drawn, valid = noise.gamma(jnp.maximum(prior.noise_shape + count / 2, 1))
    sigma = jnp.sqrt((prior.noise_rate + squares / 2) / drawn)
    return state._replace(sigma=jnp.where(valid, sigma, state.sigma))


def augment(noise: Noise, state: State, problem: Problem) -> _predictor.Pseudo:
    """The family's auxiliary variables, from their conditional."""
    if problem.family == "gaussian":
        return _predictor.Pseudo(problem.rows.value, None)
    predictor = _predictor.predictor(state, problem)
    family = FAMILIES[problem.family]
    return _predictor.Pseudo(
        *family.augment(noise.shard_key(), problem.rows.value, predictor, state.nuisance)
    )


def _log_likelihood(problem: Problem, predictor: Array, nuisance: Array) -> Float[Array, "row"]:
    rows = problem.rows
    return FAMILIES[problem.family].log_likelihood(rows.value, predictor, nuisance) * rows.present


def _tuned(state: State, which: int, rate: Array, tune: Array) -> State:
    nudge = state.tuning.gain(tune) * (rate - TARGET_ACCEPTANCE)
    return state.with_tuning(log_family_step=state.tuning.log_family_step.at[which].add(nudge))


def _whole_log_likelihood(problem: Problem, predictor: Array, nuisance: Array) -> Array:
    constant = FAMILIES[problem.family].log_constant(problem.rows.value, nuisance)
    return _log_likelihood(problem, predictor, nuisance) + constant * problem.rows.present


def _learn_information(state: State, problem: Problem, predictor: Array, tune: Array) -> State:
    """A running mean of the products of the rows' gradients in the nuisance parameters."""
    old, size = state.tuning.nuisance_information, state.nuisance.size

    def refresh() -> Array:
        points = state.nuisance + _NUDGE * jnp.eye(size + 1, size, dtype=problem.dtype)
        each = lax.map(partial(_whole_log_likelihood, problem, predictor), points)
        gradients = (each[:-1] - each[-1]) / _NUDGE
        return old + state.tuning.weight * (problem.total(gradients @ gradients.T) - old)

    return state.with_tuning(nuisance_information=lax.cond(tune, refresh, lambda: old))


def draw_nuisance(noise: Noise, state: State, problem: Problem, tune: Array) -> State:
    """Metropolis steps for the family's own parameters, auxiliary variables integrated out."""
    if not state.nuisance.size:
        return state
    family, predictor = FAMILIES[problem.family], _predictor.predictor(state, problem)
    state = _learn_information(state, problem, predictor, tune)

    def attempt(old: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        step, threshold = inputs
        nuisance = old[0] + step
        each = _whole_log_likelihood(problem, predictor, nuisance)
        log_ratio = problem.total((each - old[1]).sum())
        log_ratio += family.log_nuisance_prior(nuisance) - family.log_nuisance_prior(old[0])
        accept = log_ratio + threshold > 0
        new = jnp.where(accept, nuisance, old[0]), jnp.where(accept, each, old[1])
        return new, acceptance(log_ratio)

    information = state.tuning.nuisance_information
    root = _linalg.cholesky(information + _linalg.identity(information))
    steps = _linalg.backward(root, noise.normal(state.nuisance.size, problem.attempts)).T
    # The first attempt goes nowhere and is always accepted: it evaluates where the chain is.
    steps = jnp.pad(jnp.exp(state.tuning.log_family_step[1]) * steps, ((1, 0), (0, 0)))
    thresholds = jnp.pad(noise.exponential(problem.attempts), (1, 0), constant_values=jnp.inf)
    start = state.nuisance, jnp.zeros_like(predictor)
    (nuisance, _), rates = lax.scan(attempt, start, (steps, thresholds))
    return _tuned(state._replace(nuisance=nuisance), 1, rates[1:].mean(), tune)


def stretch(noise: Noise, state: State, problem: Problem, tune: Array) -> State:
    """Grow the mean, the loadings and any cut points together, auxiliary variables integrated out.

    Augmented sweeps can change the predictor's overall size only by about 1/√N at a time, however
    little the data say about it, as when outcomes are rare or separated.
    """
    log_growth = jnp.exp(state.tuning.log_family_step[0]) * noise.normal()
    used = jnp.pad(problem.in_use, (1, 0), constant_values=True)
    curves = _grid.read(problem.rows, state.curves(problem))
    offset = _predictor.offset(state, problem)
    family = FAMILIES[problem.family]
    nuisance = family.stretch_nuisance(state.nuisance, log_growth)
    # No family has both a `log_constant` and parameters that stretch.
    change = _log_likelihood(problem, jnp.exp(log_growth) * curves + offset, nuisance)
    change -= _log_likelihood(problem, curves + offset, state.nuisance)
    log_ratio = problem.total(change.sum())
    log_ratio += family.log_nuisance_prior(nuisance) - family.log_nuisance_prior(state.nuisance)
    growth = _rescale.Growth(state, problem, carry=True)
    log_ratio += growth.log_prior(used * log_growth).sum()
    pairs, hard = _rescale.penalties(state, problem)
    log_ratio -= jnp.expm1(4 * log_growth) * pairs.sum() / 2 + hard.sum() * log_growth
    accept = log_ratio + noise.exponential() > 0
    state = growth.apply(jnp.exp(accept * (used | problem.shared) * log_growth))
    state = state._replace(nuisance=jnp.where(accept, nuisance, state.nuisance))
    return _tuned(state, 0, acceptance(log_ratio), tune)
