"""The subjects' scores where curves are visits, with the visits' scores integrated out.

A subject's scores and its visits' form an arrowhead system. Each visit is eliminated, the subject
is solved for, and the result is substituted back, so the cost is linear in the visits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.scores import departure, draw_deviations, step_along
from nemo_jax.gibbs._numerics import batched
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import grams, without
from nemo_jax.gibbs._target.predictor import multipliers, subject_scores
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.scores import ScoreConditional, absorb, conditional_of
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import Statistics, statistics_for


class Eliminated(NamedTuple):
    """Each visit's log likelihood for a change in its subject's scores, its own integrated out."""

    precision: Float[Array, "factor factor visit"]
    gradient: Float[Array, "factor visit"]
    response: Float[Array, "factor own visit"]  # the fall in its own scores' mean, for each unit


def eliminate(
    state: State, problem: Problem, evidence: Evidence, given: ScoreConditional
) -> Eliminated:
    """`evidence` and `given` are the visits', with the subjects' present scores taken off."""
    loadings, count = state.between[0].loadings, problem.factors + 1
    gram = grams(evidence, jnp.concatenate([state.functions, loadings], 1))[:, count:]
    gram, projection = problem.across(
        (gram / state.sigma**2, loadings.T @ evidence.linear / state.sigma**2)
    )
    cross, own = gram[1:count], gram[count:]
    weights = multipliers(state._replace(deviations=given.mean), problem)
    response = batched.product(given.covariance, cross)
    return Eliminated(
        own - batched.product(response, cross),
        projection - batched.apply(gram[:count], weights),
        response.swapaxes(0, 1),
    )


def by_subject(problem: Problem, values: Float[Array, "*batch visit"]) -> Array:
    """Sums over each subject's visits."""
    assert problem.between is not None
    moved, size = jnp.moveaxis(values * problem.counted, -1, 0), problem.between.counted.size
    return jnp.moveaxis(jax.ops.segment_sum(moved, problem.between.owner, size), 0, -1)


def subject_conditional(
    state: State, problem: Problem, visits: Eliminated, normal: Array | None = None
) -> ScoreConditional:
    precision, gradient = (
        by_subject(problem, visits.precision),
        by_subject(problem, visits.gradient),
    )
    linear = gradient + batched.apply(precision, state.between[0].deviations)
    return conditional_of(problem.subject_level, precision, linear, 0.0, normal)


def draw_between(
    random: Randomness,
    state: State,
    problem: Problem,
    evidence: Evidence,
    given: ScoreConditional,
    relax: bool = False,
) -> tuple[State, ScoreConditional]:
    """What lies along the subjects' loadings, without either level's scores; then the subjects'."""
    assert problem.between is not None
    [level], upper, owner = state.between, problem.subject_level, problem.between.owner
    visits = eliminate(state, problem, evidence, given)
    own = subject_conditional(state, problem, visits, random.shard_normal(*level.deviations.shape))

    x = jnp.concatenate([problem.counted[None], problem.covariates])
    coupling = by_subject(problem, x[:, None, None] * visits.precision)
    response, lost, regained = absorb(upper, own, coupling.reshape(-1, *level.deviations.shape))
    last = departure(level, upper, own)
    products, linear = problem.total(
        (
            jnp.einsum("kls,pqs->pkql", visits.precision, x[:, None] * x),
            x @ (visits.gradient + batched.apply(visits.precision, last[:, owner])).T,
        )
    )
    products += (regained - lost).reshape(products.shape)
    state, slopes, steps = step_along(random, state, level, upper, products, linear)
    own = own._replace(mean=own.mean - jnp.tensordot(steps.T.ravel(), response, 1))

    level = level._replace(slopes=slopes)
    drawn = draw_deviations(random, level, upper, own, last if relax else None)
    change = steps @ x + (drawn.deviations - level.deviations)[:, owner]
    mean = given.mean - batched.apply(visits.response, change)
    return state._replace(between=(drawn,)), given._replace(mean=mean)


def subject_statistics(state: State, problem: Problem, evidence: Evidence) -> Statistics:
    """For the subjects' loadings, given both levels' scores. `evidence` is the visits'."""
    scores = subject_scores(state, problem)
    evidence = without(evidence, state.curves(problem) - state.between[0].loadings @ scores)
    weights = jnp.concatenate([problem.counted[None], scores])
    return statistics_for(weights, state.sigma, problem, evidence)
