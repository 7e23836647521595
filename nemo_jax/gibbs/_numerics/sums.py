"""Sums over rows or curves, in the form that suits each device."""

from math import prod

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._numerics.linalg import batching_all

BLOCK = 256  # terms, which a GPU sums in about the time that it takes to launch a kernel


def sum_by(
    index: Int[Array, "n"], values: Float[Array, "*batch n"], size: int
) -> Float[Array, "*batch size"]:
    """For each number below `size`, the sum of the values that have it as their index.

    A CPU is fastest when each index adds a window of numbers. On a TPU, XLA turns such a scatter
    into a serial loop. So other devices get one index for each number, even under `vmap`.
    """

    def in_windows(index: Array, values: Array) -> Array:
        return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), index, size), 0, -1)

    @batching_all
    def singly(index: Array, values: Array) -> Array:
        def one(index: Array, values: Array) -> Array:
            return jax.ops.segment_sum(values, index, size)

        return jnp.vectorize(one, signature="(n),(n)->(size)")(index, values)

    def one_by_one(index: Array, values: Array) -> Array:
        return singly(jnp.broadcast_to(index, values.shape), values)

    return lax.platform_dependent(index, values, cpu=in_windows, default=one_by_one)


def sum_products(left: Float[Array, "*a n"], right: Float[Array, "*b n"]) -> Array:
    """`jnp.inner`, for a long last axis.

    A GPU shares a product out by the entries of the result, so a small result leaves nearly all of
    it idle. Accelerators therefore sum in blocks, which are long enough that their results take no
    more memory than the operands.
    """
    size = left.shape[-1]
    block = max(BLOCK, min(prod(left.shape[:-1]), prod(right.shape[:-1])))
    count = -(-size // block)
    if count <= 2:
        return jnp.inner(left, right)

    def blocks(x: Array) -> Array:
        widths = [*[(0, 0)] * (x.ndim - 1), (0, count * block - size)]
        return jnp.pad(x, widths).reshape(*x.shape[:-1], count, block)

    def in_blocks(left: Array, right: Array) -> Array:
        return jax.vmap(jnp.inner, -2)(blocks(left), blocks(right)).sum(0)

    return lax.platform_dependent(left, right, cpu=jnp.inner, default=in_blocks)
