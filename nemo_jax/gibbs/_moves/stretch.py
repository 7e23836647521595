"""Grow or shrink the whole predictor of a family with a link."""

import jax.numpy as jnp
from jaxtyping import Array

from nemo_jax.gibbs._moves.nuisance import row_log_likelihood, tune_family_step
from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.growth import Growth, penalties
from nemo_jax.gibbs._target.predictor import row_offset
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import read_rows
from nemo_jax.gibbs._target.state import State


def grown_likelihood(state: State, problem: Problem, log_growth: Array) -> tuple[Array, Array]:
    """The family's parameters after a growth, and the change in their prior and the likelihood."""
    family = problem.family
    if family.direct:  # among several outcomes, where these do not grow
        return state.nuisance, jnp.zeros_like(log_growth)
    own, offset = read_rows(problem.rows, state.curves(problem)), row_offset(state, problem)
    nuisance = family.stretch_nuisance(state.nuisance, log_growth)
    # No family has both a `log_constant` and parameters that stretch.
    change = row_log_likelihood(problem, jnp.exp(log_growth) * own + offset, nuisance)
    change -= row_log_likelihood(problem, own + offset, state.nuisance)
    prior = family.log_nuisance_prior(nuisance) - family.log_nuisance_prior(state.nuisance)
    return nuisance, problem.total(change.sum()) + prior


def stretch(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    """Grow the mean, the loadings and any cut points together, auxiliary variables integrated out.

    Augmented sweeps can change the predictor's overall size only by about 1/√N at a time, however
    little the data say about it, as when outcomes are rare or separated.
    """
    log_growth = jnp.exp(state.tuning.log_family_step[0]) * random.normal()
    used = jnp.pad(problem.in_use, (1, 0), constant_values=True)
    nuisance, log_ratio = grown_likelihood(state, problem, log_growth)
    growth = Growth(state, problem, carry=True)
    log_ratio += growth.log_prior(used * log_growth).sum()
    pairs, hard = penalties(state, problem)
    log_ratio -= jnp.expm1(4 * log_growth) * pairs.sum() / 2 + hard.sum() * log_growth
    accept = log_ratio + random.exponential() > 0
    state = growth.apply(jnp.exp(accept * (used | problem.shared) * log_growth))
    state = state._replace(nuisance=jnp.where(accept, nuisance, state.nuisance))
    return tune_family_step(state, 0, acceptance(log_ratio), tune)
