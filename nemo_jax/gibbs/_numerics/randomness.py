"""Random numbers for one sweep, generated in bulk."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nemo_jax.gibbs._numerics.variates import gamma_candidate


@jax.tree_util.register_pytree_node_class
class Randomness:
    """Stands in for a key, and hands out slices of one vector of standard normals.

    Each call to `jax.random` costs about as much to compile as a whole conditional, so the kernels
    share one. The slices are taken while tracing, so take what a loop needs before entering it.
    Normals are generated in float32, at half the cost, which cuts off tails of mass 1e-7.

    Args:
        key: The source of all the numbers.
        dtype: Their type.
        axis: The axis of the device mesh that subjects are sharded over, if any.
        reserve: How many normals to generate at a time.
    """

    def __init__(self, key: PRNGKeyArray, dtype: Any, axis: str | None = None, reserve: int = 0):
        self._key, self._dtype, self._axis, self._reserve = key, dtype, axis, reserve
        self._keys = 0
        self._pool: Array | None = None

    def key(self) -> PRNGKeyArray:
        """A fresh key, the same on every shard."""
        self._keys += 1
        return jax.random.fold_in(self._key, self._keys)

    def fork(self, normals: int) -> "Randomness":
        """To pass into a branch or a mapped function, with so many normals set aside for it."""
        return self.tree_unflatten((self._dtype, self._axis, 0), (self.key(), self.normal(normals)))

    def shard_key(self) -> PRNGKeyArray:
        """A fresh key for subjects or rows, different on every shard."""
        key = self.key()
        return (
            key if self._axis is None else jax.random.fold_in(key, jax.lax.axis_index(self._axis))
        )

    def normal(self, *shape: int) -> Array:
        size = prod(shape)
        if self._pool is None or size > self._pool.size:
            self._pool = self._generate(self.key(), max(size, self._reserve))
        taken, self._pool = self._pool[:size], self._pool[size:]
        return taken.reshape(shape)

    def shard_normal(self, *shape: int) -> Array:
        """Normals for subjects or rows, different on every shard."""
        if self._axis is None:
            return self.normal(*shape)
        return self._generate(self.shard_key(), prod(shape)).reshape(shape)

    def exponential(self, *shape: int) -> Array:
        """Unit exponentials. Metropolis accepts when `log_ratio + exponential > 0`."""
        first, second = self.normal(2, *shape)
        return (first**2 + second**2) / 2

    def logistic(self, *shape: int) -> Array:
        return jnp.log(self.exponential(*shape) / self.exponential(*shape))

    def gamma(self, concentration: Array, *shape: int) -> tuple[Array, Array]:
        """A candidate from Gamma(a ≥ 1, 1), and where it is valid. Elsewhere a move stays put."""
        return gamma_candidate(concentration, self.normal(*shape), self.exponential(*shape))

    def _generate(self, key: PRNGKeyArray, size: int) -> Array:
        normals = jax.random.normal(key, (size,), jnp.float32).astype(self._dtype)
        return jax.lax.optimization_barrier(normals)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self._key, self._pool), (self._dtype, self._axis, self._keys)

    @classmethod
    def tree_unflatten(cls, settings: tuple, arrays: tuple) -> "Randomness":
        random = cls(arrays[0], *settings[:2])
        random._keys, random._pool = settings[2], arrays[1]
        return random
