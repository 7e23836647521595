"""Gamma draws with no loop, for scalars and small arrays."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

# A candidate is rejected with probability at most 0.049, so all twelve with less than 2e-16.
_CANDIDATES = 12


def gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
    """Elementwise draws from Gamma(shape, 1); NaN where the shape is not positive.

    Marsaglia and Tsang's rejection method, with all candidates tried at once. A shape below 1
    uses Gamma(a) = Gamma(a + 1) U^(1/a). Draws that would underflow are raised to the smallest
    normal number, so that they can be inverted.
    """
    shape = jnp.asarray(shape, jnp.result_type(shape, 0.0))
    normals = jax.random.normal(key, (3, _CANDIDATES, *shape.shape), shape.dtype)
    # Half the sum of two squared normals is exponential: one call to the generator gives both.
    exponentials = (normals[1] ** 2 + normals[2] ** 2) / 2
    small = shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3
    step = normals[0] * jax.lax.rsqrt(9 * centre)
    accepted = (step > -1) & (exponentials > 3 * centre * _log_remainder(step))
    chosen = jnp.take_along_axis(step, jnp.argmax(accepted, axis=0)[None], axis=0)[0]
    draw = centre + centre * chosen * (3 + chosen * (3 + chosen))
    # The angle of a pair of normals is uniform, and independent of the length used above.
    uniform = jnp.abs(jnp.arctan2(normals[1, 0], normals[2, 0])) / jnp.pi
    draw = jnp.where(small, draw * uniform ** (1 / shape), draw)
    return jnp.where(shape > 0, jnp.maximum(draw, jnp.finfo(shape.dtype).tiny), jnp.nan)


def _log_remainder(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """x - x²/2 + x³/3 - log(1 + x), by its series where the terms would cancel."""
    series = x**4 * sum((-x) ** n / (n + 4) for n in range(8))
    direct = x * (1 - x * (1 / 2 - x / 3)) - jnp.log1p(x)
    return jnp.where(jnp.abs(x) < 0.02, series, direct)
