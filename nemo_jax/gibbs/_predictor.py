"""The linear predictor on the rows, and the Gaussian view of the data that the sweep takes."""

from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._state import State


class Pseudo(NamedTuple):
    """Gaussian observations of the predictor, with precision weight/σ²."""

    value: Float[Array, "row"]
    weight: Float[Array, "row"] | None  # None if all 1

    def precision(self, state: State, problem: Problem) -> Float[Array, "row"]:
        return problem.rows.present * (1 if self.weight is None else self.weight) / state.sigma**2


def term_coefficients(state: State, problem: Problem) -> list[Array]:
    ends = accumulate(term.size for term in problem.terms)
    return jnp.split(state.coefficients, list(ends))[:-1]


def offset(state: State, problem: Problem) -> Float[Array, "row"] | float:
    """What the time-varying terms add."""
    parts = zip(problem.terms, state.imputed, term_coefficients(state, problem), strict=True)
    return sum((term.contribution(problem, z.values, c) for term, z, c in parts), 0.0)


def predictor(state: State, problem: Problem) -> Float[Array, "row"]:
    return _grid.read(problem.rows, state.curves(problem)) + offset(state, problem)


def evidence(state: State, problem: Problem, pseudo: Pseudo) -> Evidence:
    """The evidence about the subjects' curves, once the time-varying terms are taken off."""
    return _grid.gather_evidence(problem, pseudo.value - offset(state, problem), pseudo.weight)
