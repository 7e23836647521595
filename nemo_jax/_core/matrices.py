"""A small matrix or vector for each of many units.

The units, and any draws after them, are the last axes, so that every operation runs across them.
"""

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._core.arrays import Array, Operation, namespace

Vectors = Float[Array, "k *unit"]
Matrices = Float[Array, "k l *unit"]


@Operation
def apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Each unit's Aᵀv."""
    return np.einsum("kl...,k...->l...", matrices, vectors)


def product(left: Matrices, right: Matrices) -> Matrices:
    """Each unit's AᵀB."""
    return namespace(left, right).einsum("kl...,km...->lm...", left, right)


@Operation
def invert(precision: Matrices) -> tuple[Matrices, Matrices, Vectors]:
    """Each unit's V = (I + precision)⁻¹, an R for which V = RᵀR, and the pivots.

    The product of the pivots is 1/|V|. It is Gauss-Jordan elimination, in which the part of a row
    that has been eliminated is a row of R (Goodnight 1979).
    """
    matrix = np.array(precision, order="C")
    root, pivots = np.zeros_like(matrix), np.empty(matrix.shape[1:])
    for k in range(len(matrix)):
        pivots[k], row = matrix[k, k] + 1, matrix[k].copy()
        row[k], matrix[k], matrix[:, k] = -1, 0, 0
        matrix -= row[:, None] * (row / pivots[k])
        root[k, : k + 1] = row[: k + 1] / np.sqrt(pivots[k])
    return np.negative(matrix, out=matrix), root, pivots


@Operation
def sum_along(values: Array, axis: int, index: Int[Array, "n"], size: int) -> Array:
    """For each number below `size`, the sum of the values that have it as their index.

    In NumPy the index must ascend, and have every one of those numbers.
    """
    return np.add.reduceat(values, np.searchsorted(index, np.arange(size)), axis)
