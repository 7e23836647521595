"""Banded matrices on the grid, for many curves at once. Their further axes come last.

A symmetric matrix is held as bands[b, j] = A[j, j + b], and a lower triangular one as
root[b, j] = L[j, j - b]. A root always has `REACH` bands below its diagonal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from nemo_jax._core.arrays import Array, Operation, namespace

REACH = 3  # as far as a row's cubic interpolation couples grid points

Bands = Float[Array, "band grid *batch"]
Root = Float[Array, "band grid *batch"]
OnGrid = Float[Array, "grid *batch"]


@Operation
def shift(x: Array, by: int, axis: int) -> Array:
    """x[j + by] along an axis, with zeros beyond the ends."""
    shifted, before = np.zeros_like(x), (slice(None),) * (axis % x.ndim)
    kept, source, target = max(x.shape[axis] - abs(by), 0), max(by, 0), max(-by, 0)
    shifted[*before, target : target + kept] = x[*before, source : source + kept]
    return shifted


@Operation
def recur(step: Callable[..., Array], blank: Array, reverse: bool, *inputs: Array) -> Array:
    """At each point in turn, `step` of the `REACH` latest results and of the inputs there."""
    results, latest = np.empty((len(inputs[0]), *blank.shape), blank.dtype), (blank,) * REACH
    for j in reversed(range(len(results))) if reverse else range(len(results)):
        results[j] = step(latest, *(x[j] for x in inputs))
        latest = results[j], *latest[:-1]
    return results


def multiply(bands: Bands, x: Array, axis: int = 0) -> Array:
    """Ax for a symmetric A, with the grid along `axis`. The other axes broadcast."""
    product = bands[0] * x
    for band in range(1, len(bands)):
        product += bands[band] * shift(x, band, axis)
        product += shift(bands[band], -band, axis) * shift(x, -band, axis)
    return product


def densify(bands: Float[Array, "band grid"]) -> Float[Array, "grid grid"]:
    return multiply(bands[..., None], namespace(bands).eye(bands.shape[1], dtype=bands.dtype))


def add(first: Bands, second: Bands) -> Bands:
    """The first may have more bands."""
    widths = [(0, len(first) - len(second)), *[(0, 0)] * (second.ndim - 1)]
    return first + namespace(second).pad(second, widths)


def lower_times(root: Root, x: OnGrid) -> OnGrid:
    """Lx."""
    return sum((root[b] * shift(x, -b, 0) for b in range(1, len(root))), root[0] * x)


def gram(root: Root) -> Bands:
    """LᵀL."""
    bands = [
        sum(shift(root[c] * root[c - b], c, 0) for c in range(b, len(root)))
        for b in range(len(root))
    ]
    return namespace(root).stack(bands)


def cholesky(bands: Bands) -> Root:
    """The L for which A = LLᵀ."""
    xp = namespace(bands)

    def row(latest: Any, a: Array) -> Array:
        """Its first entry is the reciprocal of the diagonal's."""
        one, two, three = latest
        third = a[3] * three[0]
        second = (a[2] - third * two[1]) * two[0]
        first = (a[1] - third * one[2] - second * one[1]) * one[0]
        pivot = a[0] - first * first - second * second - third * third
        return xp.stack([1 / xp.sqrt(pivot), first, second, third])

    by_row = xp.stack([shift(band, -b, 0) for b, band in enumerate(bands)], 1)
    rows = recur(row, xp.zeros_like(by_row[0]), False, by_row).swapaxes(0, 1)
    return xp.concatenate([1 / rows[:1], rows[1:]])


def forward(root: Root, right: OnGrid) -> OnGrid:
    """L⁻¹b."""
    return _substitute(1 / root[0], list(root[1:]), right, reverse=False)


def backward(root: Root, right: OnGrid) -> OnGrid:
    """L⁻ᵀb."""
    above = [shift(root[b], b, 0) for b in range(1, len(root))]
    return _substitute(1 / root[0], above, right, reverse=True)


def _substitute(reciprocal: Array, others: list[Array], right: OnGrid, reverse: bool) -> OnGrid:
    def entry(latest: Any, b: Array, scale: Array, *weights: Array) -> Array:
        for weight, solved in zip(weights, latest, strict=True):
            b = b - weight * solved
        return b * scale

    blank = namespace(right, reciprocal).zeros_like(right[0] * reciprocal[0])
    return recur(entry, blank, reverse, right, reciprocal, *others)


def inverse_bands(root: Root) -> Bands:
    """Of (LLᵀ)⁻¹, by the recursion of Takahashi, Fagan and Chin (1973)."""
    xp = namespace(root)

    def row(latest: Any, diagonal: Array, a: Array, b: Array, c: Array) -> Array:
        one, two, three = latest
        first = -(a * one[0] + b * one[1] + c * one[2])
        second = -(a * one[1] + b * two[0] + c * two[1])
        third = -(a * one[2] + b * two[1] + c * three[0])
        return xp.stack([diagonal - a * first - b * second - c * third, first, second, third])

    above = [shift(root[b], b, 0) / root[0] for b in range(1, len(root))]
    return recur(row, xp.zeros_like(root[:, 0]), True, root[0] ** -2, *above).swapaxes(0, 1)


def pairings(
    bands: Float[Array, "band grid curve"],
    left: Float[Array, "pair grid"],
    right: Float[Array, "pair grid"],
) -> Float[Array, "pair curve"]:
    """aᵀA_ib for each pair of rows and every curve, as one matrix product."""
    products = [left * right] + [
        left * shift(right, band, 1) + right * shift(left, band, 1) for band in range(1, len(bands))
    ]
    return namespace(bands, left).concatenate(products, 1) @ bands.reshape(-1, bands.shape[-1])
