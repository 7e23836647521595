"""The view of the data that Gibbs steps take: weighted Gaussian observations, summed by curve."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Evidence, Outcome
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows, weighted_bands
from nemo_jax.gibbs._model.serial import Held
from nemo_jax.gibbs._numerics.sums import sum_by, sum_products


class Observed(NamedTuple):
    """Gaussian observations of an outcome's predictor, with precision weight/σ², and their sums."""

    value: Float[Array, "row"]
    weight: Float[Array, "row"] | None  # None stands for all ones
    evidence: Evidence
    held: Held | None = None  # while a serial process follows the curves

    @classmethod
    def of(cls, outcome: Outcome, value: Array, weight: Array | None) -> "Observed":
        if value is outcome.rows.value and weight is None:
            return cls(value, None, outcome.evidence)
        return cls(value, weight, gather_evidence(outcome, value, weight))

    def precision(self, outcome: Outcome, sigma: Array | float) -> Float[Array, "row"]:
        """Zero for padding."""
        return outcome.rows.present * (1 if self.weight is None else self.weight) / sigma**2


def gather_evidence(
    outcome: Outcome,
    value: Float[Array, "row"],
    weight: Float[Array, "row"] | None = None,
    bands: Float[Array, "band grid curve"] | None = None,
) -> Evidence:
    """Of observations with these weights, whose bands may be known already."""
    rows = outcome.rows
    precision = rows.present * (1 if weight is None else weight)
    if bands is None:
        bands = outcome.evidence.bands if weight is None else weighted_bands(outcome, precision)
    squares = sum_by(rows.curve, precision * value**2, outcome.evidence.squares.size)
    return Evidence(bands, spread_rows(outcome, precision * value), squares)


def completed(model: Problem, values: Float[Array, "cell"]) -> Problem:
    """A time-varying covariate's model, with the imputed cells taken as data."""
    [outcome] = model.outcomes
    rows, evidence = outcome.rows._replace(value=values), gather_evidence(outcome, values)
    return replace(model, outcomes=(replace(outcome, rows=rows, evidence=evidence),))


def times(evidence: Evidence, curves: Float[Array, "grid *k curve"]) -> Array:
    """Each curve's precision times its own functions, or times some that they all have."""
    bands = jnp.expand_dims(evidence.bands, range(2, curves.ndim))
    if evidence.following is None:
        return banded.multiply(bands, curves)
    kept, common, counted = evidence.following
    product = banded.multiply(bands, jnp.tensordot(kept, curves, 1))
    return jnp.tensordot(kept.T, product, 1) + jnp.tensordot(common, curves, 1) * counted


def together(first: Evidence, second: Evidence, weight: Array | float = 1.0) -> Evidence:
    """With the second multiplied by a weight. Its bands must be at least as many."""
    missing = len(second.bands) - len(first.bands)
    return Evidence(
        jnp.pad(first.bands, ((0, missing), (0, 0), (0, 0))) + weight * second.bands,
        first.linear + weight * second.linear,
        first.squares + weight * second.squares,
    )


def without(evidence: Evidence, part: Float[Array, "grid curve"]) -> Evidence:
    """The evidence about what remains of the curves when a known part is subtracted."""
    linear = evidence.linear - times(evidence, part)
    squares = evidence.squares - (part * (evidence.linear + linear)).sum(0)
    return evidence._replace(linear=linear, squares=squares)


def grams(
    evidence: Evidence, functions: Float[Array, "grid function"]
) -> Float[Array, "function function curve"]:
    """FᵀQ_iF for every curve."""
    first, second, place = _triangle(functions.shape[1])
    if evidence.following is None:
        return banded.pairings(evidence.bands, functions.T[first], functions.T[second])[place]
    kept, common, counted = evidence.following
    of_rows = grams(evidence._replace(following=None), kept @ functions)
    return of_rows + (functions.T @ common @ functions)[..., None] * counted


def moments(
    evidence: Evidence, products: Float[Array, "function function curve"]
) -> Float[Array, "band grid function function"]:
    """The bands of Σ_i products[k, l, i] Q_i, as one matrix product."""
    first, second, place = _triangle(len(products))
    return sum_products(evidence.bands, products[first, second])[..., place]


def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of an upper triangle, and each matrix entry's place among them."""
    first, second = np.triu_indices(size)
    place = np.empty((size, size), np.int32)
    place[first, second] = place[second, first] = np.arange(first.size)
    return first, second, place
