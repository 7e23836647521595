"""The parameters of the observation model: noise, cut points, dispersion, auxiliary variables."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid, _predictor, _rescale
from nemo_jax.gibbs._families import FAMILIES
from nemo_jax.gibbs._noise import Noise, acceptance
from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import State

TARGET_ACCEPTANCE = 0.4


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


def _log_ratio(
    problem: Problem, old: tuple[Array, Array], new: tuple[Array, Array], constants: bool
) -> Float[Array, ""]:
    """Of the likelihood and the nuisance prior, between two (predictor, nuisance) pairs."""
    family, rows = FAMILIES[problem.family], problem.rows
    change = family.log_likelihood(rows.value, *new) - family.log_likelihood(rows.value, *old)
    if constants:
        change += family.log_constant(rows.value, new[1]) - family.log_constant(rows.value, old[1])
    prior = family.log_nuisance_prior(new[1]) - family.log_nuisance_prior(old[1])
    return problem.total(change @ rows.present) + prior


def _tuned(state: State, which: int, log_ratio: Array, tune: Array) -> State:
    nudge = state.tuning.gain(tune) * (acceptance(log_ratio) - TARGET_ACCEPTANCE)
    return state.with_tuning(log_family_step=state.tuning.log_family_step.at[which].add(nudge))


def draw_nuisance(noise: Noise, state: State, problem: Problem, tune: Array) -> State:
    """A Metropolis step for the cut points or dispersion, auxiliary variables integrated out."""
    if not state.nuisance.size:
        return state
    step = jnp.exp(state.tuning.log_family_step[1]) * noise.normal(state.nuisance.size)
    predictor = _predictor.predictor(state, problem)
    log_ratio = _log_ratio(
        problem, (predictor, state.nuisance), (predictor, state.nuisance + step), constants=True
    )
    accept = log_ratio + noise.exponential() > 0
    return _tuned(state._replace(nuisance=state.nuisance + accept * step), 1, log_ratio, tune)


def stretch(noise: Noise, state: State, problem: Problem, tune: Array) -> State:
    """Grow the mean, the loadings and any cut points together, auxiliary variables integrated out.

    Augmented sweeps can change the predictor's overall size only by about 1/√N at a time, however
    little the data say about it, as when outcomes are rare or separated.
    """
    log_growth = jnp.exp(state.tuning.log_family_step[0]) * noise.normal()
    used = jnp.pad(problem.in_use, (1, 0), constant_values=True)
    curves = _grid.read(problem.rows, state.curves(problem))
    offset = _predictor.offset(state, problem)
    nuisance = FAMILIES[problem.family].stretch_nuisance(state.nuisance, log_growth)
    log_ratio = _log_ratio(
        problem,
        (curves + offset, state.nuisance),
        (jnp.exp(log_growth) * curves + offset, nuisance),
        constants=False,  # no family has both constants and parameters that stretch
    )
    growth = _rescale.Growth(state, problem, carry=True)
    log_ratio += growth.log_prior(used * log_growth).sum()
    pairs, hard = _rescale.penalties(state, problem)
    log_ratio -= jnp.expm1(4 * log_growth) * pairs.sum() / 2 + hard.sum() * log_growth
    accept = log_ratio + noise.exponential() > 0
    state = growth.apply(jnp.exp(accept * (used | problem.shared) * log_growth))
    state = state._replace(nuisance=jnp.where(accept, nuisance, state.nuisance))
    return _tuned(state, 0, log_ratio, tune)
