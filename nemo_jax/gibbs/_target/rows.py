"""Between the rows and the grid."""

from functools import partial
from math import prod

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._target.problem import Problem, Rows

_INSIDE = "promise_in_bounds"


def read_rows(
    rows: Rows, curves: Float[Array, "*batch grid subject"]
) -> Float[Array, "*batch row"]:
    """Each row's value of its subject's curve."""
    if curves.ndim > 2:
        return lax.map(partial(read_rows, rows), curves)
    subjects = curves.shape[1]
    first = rows.start * subjects + rows.subject
    terms = [
        weight * curves.ravel().at[first + band * subjects].get(mode=_INSIDE)
        for band, weight in enumerate(rows.stencil)
    ]
    return sum(terms[1:], terms[0])


def spread_rows(
    problem: Problem, values: Float[Array, "*batch row"]
) -> Float[Array, "*batch grid subject"]:
    """The transpose of `read_rows`: add each row's value to the grid points that it reads."""
    if values.ndim > 1:
        return lax.map(partial(spread_rows, problem), values)
    shape = problem.prior.quadrature.size, problem.counted.size
    flat = jnp.zeros(prod(shape), values.dtype).at[_cells(problem).ravel()]
    return flat.add((problem.rows.stencil * values).ravel(), mode=_INSIDE).reshape(shape)


def weighted_bands(
    problem: Problem, weight: Float[Array, "row"]
) -> Float[Array, "band grid subject"]:
    """The bands of each subject's Σ w φφᵀ, where φ holds a row's interpolation weights."""
    stencil, cells = problem.rows.stencil, _cells(problem)
    shape = problem.prior.quadrature.size, problem.counted.size
    bands = jnp.zeros((len(stencil), prod(shape)), weight.dtype)
    for band in range(len(stencil)):
        products = stencil[: len(stencil) - band] * stencil[band:] * weight
        bands = bands.at[band, cells[: len(products)].ravel()].add(products.ravel(), mode=_INSIDE)
    return bands.reshape(-1, *shape)


def _cells(problem: Problem) -> Int[Array, "band row"]:
    """The places that each row reads, in an array of (grid, subject) laid flat."""
    rows = problem.rows
    offsets = jnp.arange(len(rows.stencil), dtype=rows.start.dtype)[:, None]
    return (rows.start + offsets) * problem.counted.size + rows.subject
