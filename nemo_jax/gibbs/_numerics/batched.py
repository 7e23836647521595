"""Small symmetric systems, one for each unit, in array operations across the units."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def apply(matrices: Float[Array, "k k unit"], vectors: Float[Array, "k *rest"]) -> Array:
    """Each unit's transposed matrix times its vector, in a form that vectorises on a CPU."""
    terms = [row * entry for row, entry in zip(matrices, vectors, strict=True)]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(matrices.shape[1:], matrices.dtype)


def product(left: Float[Array, "k l unit"], right: Float[Array, "k m unit"]) -> Array:
    """Each unit's AᵀB. In the form of `apply`, XLA would compute it anew for every use."""
    return jnp.einsum("kls,kms->lms", left, right)


def invert(
    precision: Float[Array, "k k unit"], normal: Float[Array, "k unit"] | None
) -> tuple[Float[Array, "k k unit"], Float[Array, "k unit"], Float[Array, "k unit"]]:
    """Inverses, elimination pivots and zero-mean draws, by Gauss-Jordan across units.

    Normals of shape (k, draw, 1, unit) give several draws.
    """
    index = jnp.arange(len(precision))[:, None]

    def pivot_row(matrix: Array, k: Array) -> tuple[Array, Array, Array]:
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row = jnp.where(index == k, -1, row)
        return row, row / pivot, pivot

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, pivots, scatter, row, scaled, pivot = carry
        others = ((index != k) & (k != index.T))[..., None]
        matrix = jnp.where(others, matrix, 0) - row[:, None] * scaled
        if normal is not None:  # the eliminated part of the row is a row of the inverse root
            scatter += jnp.where(index <= k, row, 0) * (normal[k] * lax.rsqrt(pivot))
        pivots = lax.dynamic_update_index_in_dim(pivots, pivot, k, 0)
        return matrix, pivots, scatter, *pivot_row(matrix, k + 1)

    ones = jnp.ones_like(precision[0])
    scatter = 0 * ones if normal is None else 0 * ones * normal[0]
    carry = (precision, ones, scatter, *pivot_row(precision, jnp.int32(0)))
    matrix, pivots, scatter, *_ = lax.fori_loop(0, len(precision), eliminate, carry)
    return -matrix, pivots, scatter
