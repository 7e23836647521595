"""The linear predictor: functions on the grid, each with its multiplier, plus any terms.

The moves of the mean and the loadings see the rest of it as an offset, taken off the evidence.
"""

from itertools import accumulate

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._target.evidence import Observed, gather_evidence, without
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.rows import read_rows
from nemo_jax.gibbs._target.state import State


def multipliers(state: State, problem: Problem) -> Float[Array, "function subject"]:
    """What each of `state.functions` is multiplied by: 1 for the mean, a score for a loading."""
    return jnp.concatenate([problem.counted[None], state.scores(problem)])


def subject_scores(state: State, problem: Problem) -> Float[Array, "factor subject"]:
    """The multipliers of the subjects' loadings at each visit."""
    assert problem.between is not None
    [level] = state.between
    own = level.deviations[:, problem.between.owner] * problem.counted
    return own + level.slopes @ problem.covariates


def grid_offsets(state: State, problem: Problem) -> list[Float[Array, "grid subject"]]:
    """The other functions times their multipliers, summed; or nothing, if there are none."""
    pairs = [(state.effects, problem.covariates)] * bool(state.effects.size)
    pairs += [(level.loadings, subject_scores(state, problem)) for level in state.between]
    if not pairs:
        return []
    functions, weights = zip(*pairs, strict=True)
    return [jnp.concatenate(functions, 1) @ jnp.concatenate(weights)]


def term_coefficients(state: State, problem: Problem) -> list[Array]:
    ends = accumulate(term.size for term in problem.terms)
    return jnp.split(state.coefficients, list(ends))[:-1]


def term_offset(state: State, problem: Problem) -> Float[Array, "row"] | float:
    """What the time-varying terms add."""
    parts = zip(problem.terms, state.imputed, term_coefficients(state, problem), strict=True)
    return sum((term.contribution(problem, z.values, c) for term, z, c in parts), 0.0)


def row_offset(state: State, problem: Problem) -> Float[Array, "row"] | float:
    """All of the predictor but `state.curves`."""
    on_grid = (read_rows(problem.rows, each) for each in grid_offsets(state, problem))
    return sum(on_grid, term_offset(state, problem))


def linear_predictor(state: State, problem: Problem) -> Float[Array, "row"]:
    curves = sum(grid_offsets(state, problem), state.curves(problem))
    return read_rows(problem.rows, curves) + term_offset(state, problem)


def net_evidence(state: State, problem: Problem, observed: Observed) -> Evidence:
    """The evidence about `state.curves`, once the rest of the predictor is taken off."""
    evidence = observed.evidence
    if problem.terms:
        value = observed.value - term_offset(state, problem)
        evidence = gather_evidence(problem, value, observed.weight, evidence.bands)
    for offset in grid_offsets(state, problem):
        evidence = without(evidence, offset)
    return evidence
