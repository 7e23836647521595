"""The standard normal's upper tail, and a way to pay for its far end only when it is needed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Bool, Float

# Up to here tail probabilities are far from underflow in float32; from here the series is exact.
FAR = 10.0


def survival(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Q(x) = 1 - Φ(x), to full relative precision for x ≥ 0."""
    return erfc(x * 0.5**0.5) / 2


def mills_ratio(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Q(x) / φ(x) for x ≥ FAR, by its asymptotic series."""
    terms = 20 if x.dtype.itemsize > 4 else 6
    inverse_square, series = 1 / (x * x), jnp.ones_like(x)
    for n in range(terms, 0, -1):
        series = 1 - (2 * n - 1) * inverse_square * series
    return series / x


def reflect(
    lower: Float[ArrayLike, "*#batch"], upper: Float[ArrayLike, "*#batch"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"], Bool[Array, "*batch"]]:
    """The intervals mirrored so that their midpoints are not negative, and which were mirrored."""
    dtype = jnp.result_type(lower, upper, 0.0)
    lower, upper = jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
    mirrored = upper < -lower
    return jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper), mirrored


def patch(
    values: Float[Array, "*batch"],
    needed: Bool[Array, "*batch"],
    replacement: Callable[[], Float[Array, "*batch"]],
) -> Float[Array, "*batch"]:
    """`where(needed, replacement(), values)`, without the call if nothing needs it."""
    return jax.lax.cond(
        _any(needed), lambda: jnp.where(needed, replacement(), values), lambda: values
    )


@jax.custom_batching.custom_vmap
def _any(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return jnp.any(flags)


@_any.def_vmap
def _any_across_batch(
    size: int, batched: list[bool], flags: Bool[Array, "..."]
) -> tuple[Bool[Array, ""], bool]:
    # Under vmap, `cond` runs both branches unless the whole batch shares its predicate.
    return _any(flags), False
