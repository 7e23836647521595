"""Dense factorisations that are safe to batch on a CPU.

jaxlib 0.10 spreads a large batched LAPACK call over the thread pool that it was called from, and
waits. A few such calls at once leave no thread to do the work, and the program hangs. Here a large
batch runs one matrix at a time on the CPU, however it came to be batched; other devices keep it.
"""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_LARGE = 100_000  # a bound on flops, safely below where jaxlib starts to spread a batch


def batching_all(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function that takes batches itself. Under `vmap`, it gets every argument with the batch."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        stacked = [
            array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            for array, is_batched in zip(arrays, batched, strict=True)
        ]
        return wrapped(*stacked), True

    return wrapped


def _batch_safe(routine: Callable[..., Array]) -> Callable[..., Array]:
    def one_by_one(*matrices: Array) -> Array:
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        return lax.map(lambda operands: routine(*operands), flat).reshape(matrices[-1].shape)

    @batching_all
    def safe(*matrices: Array) -> Array:
        last = matrices[-1]
        if last.ndim == 2 or prod(last.shape) * last.shape[-2] < _LARGE:
            return routine(*matrices)
        return lax.platform_dependent(*matrices, cpu=one_by_one, default=routine)

    return safe


# LAPACK wants columns contiguous, which a symmetric matrix's transpose gives without a copy.
cholesky = _batch_safe(lambda matrix: lax.linalg.cholesky(matrix.mT, symmetrize_input=False))
eigenvectors = _batch_safe(lambda matrix: jnp.linalg.eigh(matrix)[1][..., ::-1])
_forward = _batch_safe(lambda a, b: lax.linalg.triangular_solve(a, b, left_side=True, lower=True))
_backward = _batch_safe(
    lambda a, b: lax.linalg.triangular_solve(a, b, left_side=True, lower=True, transpose_a=True)
)


def forward(root: Array, right: Array) -> Array:
    """L⁻¹b for a lower triangular L, and a vector or matrix b."""
    return _forward(root, right[:, None])[:, 0] if right.ndim == 1 else _forward(root, right)


def backward(root: Array, right: Array) -> Array:
    """L⁻ᵀb for a lower triangular L, and a vector or matrix b."""
    return _backward(root, right[:, None])[:, 0] if right.ndim == 1 else _backward(root, right)


class Solver:
    """`forward` and `backward`, for a root that is used at every step of a trajectory.

    A substitution runs in sequence, and takes a GPU ten times as long as a product. So accelerators
    hold the root's inverse.
    """

    def __init__(self, root: Float[Array, "n n"]):
        self._held = lax.platform_dependent(
            root, cpu=lambda root: root, default=lambda root: forward(root, identity(root))
        )

    def forward(self, right: Array) -> Array:
        return lax.platform_dependent(self._held, right, cpu=forward, default=jnp.matmul)

    def backward(self, right: Array) -> Array:
        return lax.platform_dependent(
            self._held, right, cpu=backward, default=lambda inverse, right: inverse.T @ right
        )


def identity(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)


def half_log_det(root: Float[Array, "n n"]) -> Float[Array, ""]:
    """½ log |LLᵀ|."""
    return jnp.log((root * identity(root)).sum(-1)).sum()


def inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse of a positive definite matrix, and half the matrix's log determinant."""
    if not matrix.size:
        return matrix, jnp.zeros((), matrix.dtype)
    root = cholesky(matrix)
    whitener = forward(root, identity(root))
    return whitener.T @ whitener, half_log_det(root)


def gaussian(
    precision: Float[Array, "n n"], linear: Float[Array, "n"], normal: Float[Array, "n"]
) -> Float[Array, "n"]:
    """A draw from N(P⁻¹b, P⁻¹), made from standard normals."""
    root = cholesky(precision)
    return backward(root, forward(root, linear) + normal)
