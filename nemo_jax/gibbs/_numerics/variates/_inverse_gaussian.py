"""The transformation of Michael, Schucany and Haas from a normal to an inverse Gaussian draw."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics.variates._uniform import decide


def inverse_gaussian(
    normal: Float[Array, "*batch"], uniform: Float[Array, "*batch"], shape: Float[Array, "*batch"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """A draw with mean 1 and variance 1 / shape, and a uniform draw independent of it."""
    half = normal**2 / (2 * shape)
    # The two roots are reciprocals. Only the larger can be computed without cancellation.
    larger = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    take_larger, uniform = decide(uniform, 1 / (1 + larger))
    return jnp.where(take_larger, larger, 1 / larger), uniform
