"""Random numbers for one sweep, generated in bulk."""

from functools import cached_property
from math import prod
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nemo_jax.gibbs._numerics.variates import gamma_candidate


class Setting(Protocol):
    """The precision of a sweep, and the axes that its subjects and outcomes are spread over."""

    @property
    def dtype(self) -> Any: ...

    @property
    def axis(self) -> str | None: ...

    @property
    def outcome_axis(self) -> str | None: ...


class Randomness:
    """Hands out slices of one vector of standard normals.

    Each call to `jax.random` costs about as much to compile as a whole conditional, so the moves
    share one. The cursor advances while tracing: take what a loop needs before entering it.
    Normals are generated in float32, at half the cost, which cuts off tails of mass 1e-7.
    """

    def __init__(self, key: PRNGKeyArray, setting: Setting, reserve: int = 0):
        self._key, self._setting, self._reserve = key, setting, reserve
        self._keys = 0
        self._pool: Array | None = None

    def key(self) -> PRNGKeyArray:
        """A fresh key, the same on every shard."""
        self._keys += 1
        return jax.random.fold_in(self._key, self._keys)

    @cached_property
    def own(self) -> "Randomness":
        """Numbers that differ between outcomes."""
        if (axis := self._setting.outcome_axis) is None:
            return self
        key = jax.random.fold_in(self.key(), jax.lax.axis_index(axis))
        return Randomness(key, self._setting, self._reserve)

    def fork(self, normals: int) -> "Randomness":
        """For use inside a branch or a loop, with so many normals set aside."""
        forked = Randomness(self.key(), self._setting)
        forked._pool = self.normal(normals)
        return forked

    def shard_key(self) -> PRNGKeyArray:
        """A fresh key for subjects or rows, different on every shard."""
        axis = self._setting.axis
        key = self.key()
        return key if axis is None else jax.random.fold_in(key, jax.lax.axis_index(axis))

    def normal(self, *shape: int) -> Array:
        size = prod(shape)
        if self._pool is None or size > self._pool.size:
            self._pool = self._generate(self.key(), max(size, self._reserve))
        taken, self._pool = self._pool[:size], self._pool[size:]
        return taken.reshape(shape)

    def shard_normal(self, *shape: int) -> Array:
        if self._setting.axis is None:
            return self.normal(*shape)
        return self._generate(self.shard_key(), prod(shape)).reshape(shape)

    def exponential(self, *shape: int) -> Array:
        """Unit exponentials. Metropolis accepts when `log_ratio + exponential > 0`."""
        first, second = self.normal(2, *shape)
        return (first**2 + second**2) / 2

    def gamma(self, concentration: Array, *shape: int) -> tuple[Array, Array]:
        """A candidate from Gamma(a ≥ 1, 1), and where it is valid. Elsewhere a move stays put."""
        return gamma_candidate(concentration, self.normal(*shape), self.exponential(*shape))

    def _generate(self, key: PRNGKeyArray, size: int) -> Array:
        normals = jax.random.normal(key, (size,), jnp.float32).astype(self._setting.dtype)
        return jax.lax.optimization_barrier(normals)
