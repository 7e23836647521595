"""Truncated standard normal draws, by inverting the distribution function."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nemo_jax.gibbs._numerics.variates._normal_tail import (
    FAR,
    mills_ratio,
    patch,
    reflect,
    survival,
)
from nemo_jax.gibbs._numerics.variates._uniform import open_uniform


def truncated_normal(
    key: PRNGKeyArray, lower: Float[ArrayLike, "*#batch"], upper: Float[ArrayLike, "*#batch"]
) -> Float[Array, "*batch"]:
    """Elementwise draws from N(0, 1) given lower < x < upper. Either bound may be infinite.

    Rounding can put a draw on a bound, but never past it. A reversed interval gives NaN.
    """
    near, far, mirrored = reflect(lower, upper)
    uniform = open_uniform(key, near.shape, near.dtype)
    draw = _invert(uniform, near, survival(far))
    draw = patch(draw, near > FAR, lambda: _invert_distant(uniform, near, far))
    # A difference of probabilities cannot resolve a very narrow interval, but there the density
    # is linear to rounding error.
    width = far - near
    narrow = width * (1 + jnp.abs(near)) < float(jnp.finfo(near.dtype).eps) ** (1 / 3)
    linear = far - width * uniform * (1 + (near + far) * width * (1 - uniform) / 4)
    draw = jnp.where(width < 0, jnp.nan, jnp.clip(jnp.where(narrow, linear, draw), near, far))
    return jnp.where(mirrored, -draw, draw)


def normal_above(key: PRNGKeyArray, lower: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
    """Elementwise draws from N(0, 1) given x > lower, which may be -inf."""
    bound = jnp.asarray(lower, jnp.result_type(lower, 0.0))
    uniform = open_uniform(key, bound.shape, bound.dtype)
    draw = _invert(uniform, bound, 0.0)
    draw = patch(draw, bound > FAR, lambda: bound + _excess(bound, -jnp.log(uniform)))
    return jnp.maximum(draw, bound)


def _invert(
    uniform: Float[Array, "*batch"],
    lower: Float[Array, "*batch"],
    beyond: Float[Array, "*batch"] | float,
) -> Float[Array, "*batch"]:
    """The point with the share `uniform` of the interval's mass above it, from its nearer tail.

    `beyond` is the mass above the interval.
    """
    tail = survival(jnp.abs(lower))
    mass = jnp.where(lower < 0, 1 - tail, tail) - beyond
    above = beyond + uniform * mass
    below = jnp.where(lower < 0, tail, 1 - tail) + (1 - uniform) * mass
    quantile = ndtri(jnp.minimum(above, below))
    return jnp.where(above < below, -quantile, quantile)


def _invert_distant(
    uniform: Float[Array, "*batch"], lower: Float[Array, "*batch"], upper: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """As `_invert` for lower > FAR, with every probability relative to Q(lower)."""
    decay = jnp.exp((lower - upper) * (lower + upper) / 2)
    beyond = decay * mills_ratio(upper) / mills_ratio(lower)
    return lower + _excess(lower, -jnp.log(beyond + uniform * (1 - beyond)))


def _excess(lower: Float[Array, "*batch"], drop: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The d with log Q(lower + d) = log Q(lower) - drop, for lower > FAR.

    The start ignores the change in Mills' ratio and is within 1%; Newton's method does the rest.
    """
    start = mills_ratio(lower)
    excess = 2 * drop / (lower + jnp.sqrt(lower**2 + 2 * drop))
    for _ in range(3 if lower.dtype.itemsize > 4 else 2):
        ratio = mills_ratio(lower + excess)
        excess -= ratio * (excess * (lower + excess / 2) - jnp.log(ratio / start) - drop)
    return excess
