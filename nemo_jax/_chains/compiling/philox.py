"""The one random generator of all chains, Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

JAX's own compiles fastest and serves a single CPU device; but it takes the high half of a product
with an operation that cannot be sharded before jax 0.12.1. For those versions, `PORTABLE` gives the
same bits from plain 32-bit arithmetic, on every other placement.
"""

from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32

NATIVE = "philox4x32"

_ROUNDS = 10
# On a CPU, looped rounds compile far sooner and cost some 60 ns more a block: 0.25 ms at this many.
_MANY = 4096
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEP = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)

Key = UInt32[Array, "2"]


def _product(constant: int, word: Array) -> tuple[Array, Array]:
    """The high and low words, by long multiplication in 16-bit digits."""
    upper, lower = map(np.uint32, divmod(constant, 2**16))
    middle = (word >> 16) * lower + ((word & 0xFFFF) * lower >> 16)
    carry = ((word & 0xFFFF) * upper + (middle & 0xFFFF)) >> 16
    return (word >> 16) * upper + (middle >> 16) + carry, word * np.uint32(constant)


def _round(_: Array | int, carried: tuple[Array, ...]) -> tuple[Array, ...]:
    key, a, b, c, d = carried
    (high_a, low_a), (high_c, low_c) = map(_product, _MULTIPLIERS, (a, c))
    return key + _KEY_STEP, high_c ^ b ^ key[0], low_c, high_a ^ d ^ key[1], low_a


def _unrolled(carried: tuple[Array, ...]) -> tuple[Array, ...]:
    for i in range(_ROUNDS):
        carried = _round(i, carried)
    return carried


@partial(jax.jit, static_argnames="word")
def _encrypt(key: Key, word: int, counter: Array) -> tuple[Array, ...]:
    """Four random words for each block that has `counter` as that word and zeros as the rest."""
    carried = key, *(counter if i == word else jnp.zeros_like(counter) for i in range(4))
    looped = partial(lax.fori_loop, 0, _ROUNDS, _round)
    on_cpu = looped if counter.size < _MANY else _unrolled
    return lax.platform_dependent(carried, cpu=on_cpu, default=_unrolled)[1:]


def _places(shape: tuple[int, ...]) -> Array:
    if prod(shape) > 2**32:
        raise ValueError("One shard cannot draw more than 2³² numbers at once. Use more shards.")
    return lax.iota(np.uint32, prod(shape)).reshape(shape)


def _fold_in(key: Key, data: Any) -> Array:
    return jnp.stack(_encrypt(key, 3, jnp.asarray(data, np.uint32))[:2], -1)


def _random_bits(key: Key, width: int, shape: tuple[int, ...]) -> Array:
    a, b, c, d = _encrypt(key, 1, _places(shape))
    if width == 64:
        return a.astype(np.uint64) << 32 | b.astype(np.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


_PLAIN = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=NATIVE)),
    split=lambda key, shape: _fold_in(key, _places(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="nemo_philox4x32",
    tag="nphx",
)
# 0.12.1 also makes 64-bit numbers in another way, so there the twin above would not be one.
PORTABLE = NATIVE if jax.__version_info__ >= (0, 12, 1) else _PLAIN
