"""The linear predictor: functions on the grid, each with its multiplier, plus any terms."""

from itertools import accumulate

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._target.evidence import Pseudo, gather_evidence
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.rows import read_rows
from nemo_jax.gibbs._target.state import State


def multipliers(state: State, problem: Problem) -> Float[Array, "function subject"]:
    """What each function is multiplied by in each curve: 1 for the mean, a score for a loading."""
    return jnp.concatenate([problem.counted[None], state.scores(problem)])


def term_coefficients(state: State, problem: Problem) -> list[Array]:
    ends = accumulate(term.size for term in problem.terms)
    return jnp.split(state.coefficients, list(ends))[:-1]


def term_offset(state: State, problem: Problem) -> Float[Array, "row"] | float:
    """What the time-varying terms add."""
    parts = zip(problem.terms, state.imputed, term_coefficients(state, problem), strict=True)
    return sum((term.contribution(problem, z.values, c) for term, z, c in parts), 0.0)


def linear_predictor(state: State, problem: Problem) -> Float[Array, "row"]:
    return read_rows(problem.rows, state.curves(problem)) + term_offset(state, problem)


def curve_evidence(state: State, problem: Problem, pseudo: Pseudo) -> Evidence:
    """The evidence about the subjects' curves, once the time-varying terms are taken off."""
    return gather_evidence(problem, pseudo.value - term_offset(state, problem), pseudo.weight)
