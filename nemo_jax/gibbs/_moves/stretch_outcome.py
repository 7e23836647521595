"""Grow or shrink the predictor of one of several outcomes, where it has a link.

This is `stretch` for one piece of the loadings. They are then no longer orthogonal, so they are
turned back with the scores, as `Axes` describes.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nemo_jax.gibbs._moves.axes import Axes
from nemo_jax.gibbs._moves.nuisance import tune_family_step
from nemo_jax.gibbs._moves.shared import log_normalisers
from nemo_jax.gibbs._moves.stretch import grown_likelihood
from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.growth import Growth
from nemo_jax.gibbs._target.outcomes import by_family
from nemo_jax.gibbs._target.problem import OUTCOME, Problem
from nemo_jax.gibbs._target.state import State

# Shared out among the outcomes with a link. Three take one close to a fresh draw of its size.
ATTEMPTS = 6
_MOVED = ("functions", "amplitude", "nuisance", "deviations", "slopes")


def _log_normaliser_gain(state: State, problem: Problem, log_growth: Array) -> Array:
    """From the growth of this outcome's amplitude, at this state's loadings."""
    root = priors.current_root(state, problem, priors.LOADING)
    normalisers = partial(log_normalisers, problem, root.coefficients(state.loadings.T))
    return normalisers(root.spreads * jnp.exp(log_growth)) - normalisers(root.spreads)


def _propose(
    random: Randomness, state: State, problem: Problem, log_growth: Array
) -> tuple[State, Array]:
    def under_family(own: State, each: Problem) -> tuple[Array, Array]:
        nuisance, log_ratio = grown_likelihood(own, each, log_growth)
        return state.nuisance.at[: nuisance.size].set(nuisance), log_ratio

    nuisance, log_ratio = by_family(under_family, state, problem)
    growth = Growth(state, replace(problem, kinds=()), carry=True)
    used = jnp.pad(problem.in_use, (1, 0), constant_values=True)
    log_ratio = problem.across(log_ratio + growth.log_parent(used * log_growth).sum())
    grown = growth.apply(jnp.full_like(state.amplitude, jnp.exp(log_growth)))
    before, after = (priors.inner_products(own.loadings, problem) for own in (state, grown))
    axes = Axes(random, problem, before, jnp.eye(problem.factors, dtype=problem.dtype))
    log_ratio += axes.log_density(after)[0] - axes.log_density(before)[0]
    grown = grown.turned(axes.back(after))._replace(nuisance=nuisance)
    # Either end's loadings give an estimate. Their mean only changes sign on the way back.
    carried = growth.carried[priors.LOADING] * log_growth
    there = _log_normaliser_gain(state, problem, carried)
    back = _log_normaliser_gain(grown, problem, -carried)
    return grown, log_ratio + (there - back) / 2


def stretch_outcomes(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    """Metropolis steps, for one outcome after another."""
    linked = ~jnp.asarray(problem.direct)
    among = lax.all_gather(linked, OUTCOME)
    place = jnp.cumsum(among)[lax.axis_index(OUTCOME)] - 1

    def attempt(state: State, inputs: tuple[Array, Array]) -> tuple[State, None]:
        turn, key = inputs
        own, chosen = Randomness(key, problem, problem.factors**2 + 3), linked & (place == turn)
        log_growth = chosen * jnp.exp(state.tuning.log_family_step[0]) * own.normal()
        grown, log_ratio = _propose(own, state, problem, log_growth)
        choose: Any = partial(jnp.where, log_ratio + own.exponential() > 0)
        moved = {name: choose(getattr(grown, name), getattr(state, name)) for name in _MOVED}
        rate = acceptance(log_ratio)
        return tune_family_step(state._replace(**moved), 0, rate, tune & chosen), None

    turns = (state.sweeps * ATTEMPTS + jnp.arange(ATTEMPTS)) % among.sum()
    return lax.scan(attempt, state, (turns, jax.random.split(random.key(), ATTEMPTS)))[0]
