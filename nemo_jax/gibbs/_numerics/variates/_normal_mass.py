"""The standard normal probability of an interval."""

from math import log, pi

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from nemo_jax.gibbs._numerics.variates._normal_tail import (
    FAR,
    mills_ratio,
    patch,
    reflect,
    survival,
)

_LOG_ROOT_TWO_PI = log(2 * pi) / 2
# Infinite bounds are moved here, where they are as good as infinite and gradients stay finite.
_HUGE = 1e15


def log_normal_mass(
    lower: Float[ArrayLike, "*#batch"], upper: Float[ArrayLike, "*#batch"]
) -> Float[Array, "*batch"]:
    """log(Φ(upper) - Φ(lower)), elementwise and differentiable. Either bound may be infinite.

    It stays accurate far into both tails and for narrow intervals. An empty interval gives -inf,
    and a reversed one NaN.
    """
    near, far, _ = reflect(lower, upper)
    near, far = jnp.clip(near, -_HUGE, _HUGE), jnp.minimum(far, _HUGE)
    limit = 0.02 if near.dtype.itemsize > 4 else 0.2
    narrow = (far - near) * (1 + jnp.abs(near)) < limit
    special = narrow | (near > FAR)

    def careful() -> Float[Array, "*batch"]:
        # Each formula sees harmless bounds where the other applies.
        thin = _narrow(jnp.where(narrow, near, 0), jnp.where(narrow, far, 1))
        distant = special & ~narrow
        tail = _distant(jnp.where(distant, near, FAR), jnp.where(distant, far, 2 * FAR))
        return jnp.where(narrow, thin, tail)

    return patch(jnp.log(jnp.where(special, 1, survival(near) - survival(far))), special, careful)


def _narrow(lower: Float[Array, "*batch"], upper: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The density's Taylor series about the midpoint, integrated."""
    width = upper - lower
    middle = lower + width / 2
    w2, s2 = width**2, (width * middle) ** 2
    series = (s2 - w2) / 24 + (s2**2 - 6 * s2 * w2 + 3 * w2**2) / 1920
    return jnp.log(width) + jnp.log1p(series) - middle**2 / 2 - _LOG_ROOT_TWO_PI


def _distant(
    lower: Float[Array, "*batch"], upper: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The mass with the density at `lower` factored out."""
    decay = jnp.exp((lower - upper) * (lower + upper) / 2)
    ratio = mills_ratio(lower) - decay * mills_ratio(upper)
    return jnp.log(ratio) - lower**2 / 2 - _LOG_ROOT_TWO_PI
