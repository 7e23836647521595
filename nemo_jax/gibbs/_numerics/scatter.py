"""Sums by index, in the form that suits each device.

A CPU is fastest when each index adds a window of numbers. On a TPU, XLA turns such a scatter into a
serial loop. So other devices get one index for each number, even under `vmap`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._numerics.linalg import batching_all


def sum_by(
    index: Int[Array, "n"], values: Float[Array, "*batch n"], size: int
) -> Float[Array, "*batch size"]:
    """For each number below `size`, the sum of the values that have it as their index."""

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
