"""The sweep's versions of the operations in `_core.matrices` and `_core.banded`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core.banded import REACH

UNROLLED = 8  # points. Twice as many save a sixth of a sweep, and take a third longer to compile.


def apply(matrices: Float[Array, "k l unit"], vectors: Float[Array, "k *rest"]) -> Array:
    """In a form that vectorises on a CPU."""
    terms = [row * entry for row, entry in zip(matrices, vectors, strict=True)]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(matrices.shape[1:], matrices.dtype)


def invert(precision: Float[Array, "k k unit"]) -> tuple[Array, Array, Array]:
    """As a loop, which compiles once whatever the size, and calls no LAPACK routine."""
    size = len(precision)
    if not size:
        return precision, precision, precision.sum(0)
    index = jnp.arange(size)[:, None]

    def pivot_row(matrix: Array, k: Array) -> tuple[Array, Array, Array]:
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot = 1 + lax.dynamic_index_in_dim(row, k, keepdims=False)
        row = jnp.where(index == k, -1, row)
        return row, row / pivot, pivot

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, root, pivots, row, scaled, pivot = carry
        others = ((index != k) & (k != index.T))[..., None]
        matrix = jnp.where(others, matrix, 0) - row[:, None] * scaled
        of_root = jnp.where(index <= k, row, 0) * lax.rsqrt(pivot)
        root = lax.dynamic_update_index_in_dim(root, of_root, k, 0)
        pivots = lax.dynamic_update_index_in_dim(pivots, pivot, k, 0)
        return matrix, root, pivots, *pivot_row(matrix, k + 1)

    blanks = jnp.zeros_like(precision), jnp.ones_like(precision[0])
    carry = (precision, *blanks, *pivot_row(precision, jnp.int32(0)))
    matrix, root, pivots, *_ = lax.fori_loop(0, size, eliminate, carry)
    return -matrix, root, pivots


def shift(x: Array, by: int, axis: int) -> Array:
    padding = [(-by, by, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def recur(step: Callable[..., Array], blank: Array, reverse: bool, *inputs: Array) -> Array:
    """Under `vmap` the batch becomes a further last axis, or each turn would be a scatter."""

    @jax.custom_batching.custom_vmap
    def whole(blank: Array, *inputs: Array) -> Array:
        in_place, unrolled = (partial(x, step, reverse) for x in (_in_place, _unrolled))
        return lax.platform_dependent(blank, *inputs, cpu=in_place, default=unrolled)

    @whole.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        blank, *inputs = (
            jnp.moveaxis(x, 0, -1) if is_batched else x[..., None]
            for x, is_batched in zip(arrays, batched, strict=True)
        )
        return jnp.moveaxis(
            whole(jnp.zeros((*blank.shape[:-1], size), blank.dtype), *inputs), -1, 0
        ), True

    return whole(blank, *inputs)


def _unrolled(step: Callable[..., Array], reverse: bool, blank: Array, *inputs: Array) -> Array:
    """Several points at each turn, since a GPU's time goes into launching the turns' kernels."""

    def advance(latest: tuple[Array, ...], here: tuple[Array, ...]) -> tuple[tuple, Array]:
        result = step(latest, *here)
        return (result, *latest[:-1]), result

    return lax.scan(advance, (blank,) * REACH, inputs, reverse=reverse, unroll=UNROLLED)[1]


def _in_place(step: Callable[..., Array], reverse: bool, blank: Array, *inputs: Array) -> Array:
    """The latest results are read back from the array of all, which spares a copy of each."""
    size, inside = len(inputs[0]), {"allow_negative_indices": False}

    def advance(turn: Array, results: Array) -> Array:
        j = size - 1 - turn if reverse else turn
        near = lax.dynamic_slice_in_dim(results, j + 1 if reverse else j, REACH, **inside)
        here = (lax.dynamic_index_in_dim(x, j, keepdims=False, **inside) for x in inputs)
        result = step(tuple(near if reverse else near[::-1]), *here)
        return lax.dynamic_update_index_in_dim(
            results, result, j if reverse else j + REACH, 0, **inside
        )

    results = lax.fori_loop(0, size, advance, jnp.zeros((size + REACH, *blank.shape), blank.dtype))
    return results[:size] if reverse else results[REACH:]
