"""Uniform draws, which cost more on CPU than anything done with them, and their reuse."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray


def open_uniform(key: PRNGKeyArray, size: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform draws that are never 0 or 1, and symmetric about 1/2."""
    return jax.random.uniform(key, size, dtype) + float(jnp.finfo(dtype).eps) / 2


def decide(
    uniform: Float[Array, "*batch"], chance: Float[Array, "*batch"]
) -> tuple[Bool[Array, "*batch"], Float[Array, "*batch"]]:
    """An event of probability `chance`, and a uniform draw that is independent of it."""
    event = uniform < chance
    return event, jnp.where(event, uniform, uniform - chance) / jnp.where(event, chance, 1 - chance)


def inverse_gaussian(
    normal: Float[Array, "*batch"], uniform: Float[Array, "*batch"], shape: Float[Array, "*batch"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """A draw with mean 1 and variance 1 / shape, and a uniform draw independent of it.

    It is by the transformation of Michael, Schucany and Haas.
    """
    half = normal**2 / (2 * shape)
    # The two roots are reciprocals. Only the larger can be computed without cancellation.
    larger = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    take_larger, uniform = decide(uniform, 1 / (1 + larger))
    return jnp.where(take_larger, larger, 1 / larger), uniform
