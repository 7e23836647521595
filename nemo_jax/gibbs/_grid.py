"""Between rows and the grid, and the banded algebra that results."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._problem import Evidence, Problem, Rows


def read(rows: Rows, curves: Float[Array, "*batch grid subject"]) -> Float[Array, "*batch row"]:
    """Each row's value of its subject's curve."""
    if curves.ndim > 2:
        return lax.map(partial(read, rows), curves)
    subjects = curves.shape[1]
    first = rows.start * subjects + rows.subject
    terms = [
        weight * curves.ravel().at[first + band * subjects].get(mode="promise_in_bounds")
        for band, weight in enumerate(rows.stencil)
    ]
    return sum(terms[1:], terms[0])


def spread(
    problem: Problem, values: Float[Array, "*batch row"]
) -> Float[Array, "*batch grid subject"]:
    """The transpose of `read`: add each row's value to the grid points that it reads."""
    if values.ndim > 1:
        return lax.map(partial(spread, problem), values)
    rows, (size, subjects) = problem.rows, problem.evidence.linear.shape
    bands = jnp.arange(len(rows.stencil), dtype=rows.start.dtype)[:, None]
    cells = (rows.start + bands) * subjects + rows.subject
    flat = jnp.zeros(size * subjects, values.dtype)
    flat = flat.at[cells.ravel()].add((rows.stencil * values).ravel(), mode="promise_in_bounds")
    return flat.reshape(size, subjects)


def weighted_bands(
    problem: Problem, weight: Float[Array, "row"]
) -> Float[Array, "band grid subject"]:
    """The bands of each subject's Σ w φφᵀ, where φ holds a row's interpolation weights."""
    stencil = problem.rows.stencil
    products = [stencil * _shift(stencil, band) for band in range(len(stencil))]
    return jnp.stack([spread(_with_stencil(problem, each), weight) for each in products])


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
    return Evidence(bands, spread(problem, weighted), squares)


def multiply(bands: Float[Array, "band *shape"], x: Float[Array, "*shape"], axis: int = 0) -> Array:
    """Qx for a symmetric banded Q, with the grid along `axis`. The other axes broadcast."""
    product = bands[0] * x
    for band in range(1, len(bands)):
        product += bands[band] * _shift(x, band, axis)
        product += _shift(bands[band], -band, axis) * _shift(x, -band, axis)
    return product


def densify(bands: Float[Array, "band grid"]) -> Float[Array, "grid grid"]:
    return multiply(bands[..., None], jnp.eye(bands.shape[1], dtype=bands.dtype))


def whitened_precision(
    bands: Float[Array, "band grid"], basis: Float[Array, "component grid"]
) -> Array:
    """I + BQBᵀ."""
    product = jnp.inner(multiply(bands[:, None], basis, axis=1), basis)
    return product + jnp.eye(len(basis), dtype=basis.dtype)


def grams(
    evidence: Evidence, functions: Float[Array, "grid function"]
) -> Float[Array, "function function subject"]:
    """FᵀQ_iF for every subject."""
    first, second, position = triangle(functions.shape[1])
    return pairings(evidence.bands, functions.T[first], functions.T[second])[position]


def pairings(
    bands: Float[Array, "band grid subject"],
    left: Float[Array, "pair grid"],
    right: Float[Array, "pair grid"],
) -> Float[Array, "pair subject"]:
    """aᵀQ_ib for each pair of rows and every subject, as one matrix product."""
    products = [left * right] + [
        left * _shift(right, band, 1) + right * _shift(left, band, 1)
        for band in range(1, len(bands))
    ]
    return jnp.concatenate(products, 1) @ bands.reshape(-1, bands.shape[-1])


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


def _shift(x: Array, by: int, axis: int = 0) -> Array:
    """x[j + by] along an axis, with zeros beyond the ends."""
    padding = [(-by, by, 0) if each == axis else (0, 0, 0) for each in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def _with_stencil(problem: Problem, stencil: Array) -> Problem:
    return replace(problem, rows=problem.rows._replace(stencil=stencil))
