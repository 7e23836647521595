"""Between the rows and the grid.

A row reads neighbouring grid points. With each curve's points laid side by side they are one
window, which a CPU gathers or adds to twice as fast as it would the points one by one.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax._core.data import Outcome, Rows
from nemo_jax.gibbs._numerics.sums import sum_by

_INSIDE = "promise_in_bounds"


def read_rows(rows: Rows, curves: Float[Array, "*batch grid curve"]) -> Float[Array, "*batch row"]:
    """Each row's value of its curve."""
    if curves.ndim > 2:
        return lax.map(partial(read_rows, rows), curves)
    windows = lax.GatherDimensionNumbers((1,), (), (0,))
    starts, size = _starts(rows, len(curves)), (len(rows.stencil),)
    near = lax.gather(curves.T.ravel(), starts, windows, size, mode=_INSIDE)
    terms = [weight * near[:, band] for band, weight in enumerate(rows.stencil)]
    return sum(terms[1:], terms[0])


def spread_rows(
    outcome: Outcome, values: Float[Array, "*batch row"]
) -> Float[Array, "*batch grid curve"]:
    """The transpose of `read_rows`: add each row's value to the grid points that it reads."""
    if values.ndim > 1:
        return lax.map(partial(spread_rows, outcome), values)
    return _add_windows(outcome, (outcome.rows.stencil * values).T[..., None])[0]


def weighted_bands(
    outcome: Outcome, weight: Float[Array, "row"]
) -> Float[Array, "band grid curve"]:
    """The bands of each curve's Σ w φφᵀ, where φ holds a row's interpolation weights."""
    stencil = outcome.rows.stencil
    size = len(stencil)
    products = [
        stencil[point] * stencil[point + band] * weight if point + band < size else 0 * weight
        for point in range(size)
        for band in range(size)
    ]
    return _add_windows(outcome, jnp.stack(products, 1).reshape(-1, size, size))


def _add_windows(
    outcome: Outcome, parts: Float[Array, "row point kind"]
) -> Float[Array, "kind grid curve"]:
    size, curves = outcome.evidence.linear.shape

    def in_windows(starts: Array, parts: Array) -> Array:
        zeros = jnp.zeros((curves * size, parts.shape[-1]), parts.dtype)
        windows = lax.ScatterDimensionNumbers((1, 2), (), (0,))
        return lax.scatter_add(zeros, starts, parts, windows, mode=_INSIDE)

    def by_point(starts: Array, parts: Array) -> Array:
        points = starts + jnp.arange(parts.shape[1], dtype=starts.dtype)
        return sum_by(points.ravel(), lax.collapse(parts, 0, 2).T, curves * size).T

    starts = _starts(outcome.rows, size)
    sums = lax.platform_dependent(starts, parts, cpu=in_windows, default=by_point)
    return sums.reshape(curves, size, -1).T


def _starts(rows: Rows, size: int) -> Int[Array, "row 1"]:
    """Where each row's window begins, in an array of (curve, grid) laid flat."""
    return (rows.curve * size + rows.start)[:, None]
