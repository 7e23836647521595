"""The one view of the data that the moves take: weighted Gaussian observations, summed by curve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import banded
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.rows import spread_rows, weighted_bands
from nemo_jax.gibbs._target.state import State


class Observed(NamedTuple):
    """Gaussian observations of the predictor, with precision weight/σ², and their sums."""

    value: Float[Array, "row"]
    weight: Float[Array, "row"] | None  # None if all 1
    evidence: Evidence

    @classmethod
    def of(cls, problem: Problem, value: Array, weight: Array | None) -> "Observed":
        if value is problem.rows.value and weight is None:
            return cls(value, None, problem.evidence)
        return cls(value, weight, gather_evidence(problem, value, weight))

    def precision(self, state: State, problem: Problem) -> Float[Array, "row"]:
        return problem.rows.present * (1 if self.weight is None else self.weight) / state.sigma**2


def gather_evidence(
    problem: Problem,
    value: Float[Array, "row"],
    weight: Float[Array, "row"] | None = None,
    bands: Float[Array, "band grid subject"] | None = None,
) -> Evidence:
    """Of observations with these precisions (1 by default), whose bands may be known already."""
    rows = problem.rows
    precision = rows.present * (1 if weight is None else weight)
    if bands is None:
        bands = problem.evidence.bands if weight is None else weighted_bands(problem, precision)
    squares = jnp.zeros_like(problem.counted).at[rows.subject].add(precision * value**2)
    return Evidence(bands, spread_rows(problem, precision * value), squares)


def without(evidence: Evidence, part: Float[Array, "grid subject"]) -> Evidence:
    """The evidence about what remains of the curves when a known part is taken off."""
    linear = evidence.linear - banded.multiply(evidence.bands, part)
    squares = evidence.squares - (part * (evidence.linear + linear)).sum(0)
    return Evidence(evidence.bands, linear, squares)


def grams(
    evidence: Evidence, functions: Float[Array, "grid function"]
) -> Float[Array, "function function subject"]:
    """FᵀQ_iF for every subject."""
    first, second, position = triangle(functions.shape[1])
    return banded.pairings(evidence.bands, functions.T[first], functions.T[second])[position]


def moments(
    evidence: Evidence, products: Float[Array, "function function subject"]
) -> Float[Array, "band grid function function"]:
    """The bands of Σ_i products[k, l, i] Q_i, as one matrix product."""
    first, second, position = triangle(len(products))
    return jnp.einsum("bgs,ps->bgp", evidence.bands, products[first, second])[..., position]


def triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second = np.triu_indices(size)
    position = np.empty((size, size), np.int32)
    position[first, second] = position[second, first] = np.arange(first.size)
    return first, second, position
