"""The one view of the data that the moves take: weighted Gaussian observations, summed by curve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import banded
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.rows import spread_rows, weighted_bands
from nemo_jax.gibbs._target.state import State


class Pseudo(NamedTuple):
    """Gaussian observations of the predictor, with precision weight/σ²."""

    value: Float[Array, "row"]
    weight: Float[Array, "row"] | None  # None if all 1

    def precision(self, state: State, problem: Problem) -> Float[Array, "row"]:
        return problem.rows.present * (1 if self.weight is None else self.weight) / state.sigma**2


def gather_evidence(
    problem: Problem, value: Float[Array, "row"], weight: Float[Array, "row"] | None = None
) -> Evidence:
    """The evidence of Gaussian pseudo-observations with the given precisions (1 by default)."""
    rows = problem.rows
    weighted = value * rows.present * (1 if weight is None else weight)
    bands = problem.evidence.bands
    if weight is not None:
        bands = weighted_bands(problem, weight * rows.present)
    squares = jnp.zeros_like(problem.counted).at[rows.subject].add(weighted * value)
    return Evidence(bands, spread_rows(problem, weighted), squares)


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
