"""Exact draws from PG(1, c), by Devroye's alternating series as in Polson, Scott and Windle.

4 PG(1, c) has a density proportional to exp(-z²x/2) Σ (-1)ⁿ aₙ(x), with z = |c|/2. The first term
is the envelope: an exponential to the right of a cut, and to its left a truncated Lévy law (for
small z) or an inverse Gaussian. At least 70% of the proposals are accepted.
"""

from math import erfc, pi

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from nemo_jax.gibbs._numerics.variates._uniform import decide, inverse_gaussian, open_uniform

_CUT = 0.64
_LEVY_TAIL = erfc((2 * _CUT) ** -0.5) / 2  # P(Z > 1/√cut)
_DEPTH = 32  # Elements in a lane.
_LANES = 64  # The fewest lanes worth a turn of the loop.

_Progress = tuple[Int[Array, ""], Int[Array, " lane"], Float[Array, "depth lane"]]


def polya_gamma_one(key: PRNGKeyArray, tilt: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
    """Elementwise draws from PG(1, tilt), exact to rounding; NaN where the tilt is not finite."""
    tilt = jnp.asarray(tilt, jnp.result_type(tilt, 0.0))
    if tilt.size == 0:
        return tilt
    finite = jnp.isfinite(tilt)
    depth = min(_DEPTH, -(-tilt.size // _LANES))
    z = jnp.pad(jnp.where(finite, jnp.abs(tilt) / 2, 0).ravel(), (0, -tilt.size % depth))
    draws = _fill_lanes(key, z.reshape(depth, -1)).ravel()[: tilt.size]
    return jnp.where(finite, draws.reshape(tilt.shape) / 4, jnp.nan)


def _fill_lanes(key: PRNGKeyArray, z: Float[Array, "depth lane"]) -> Float[Array, "depth lane"]:
    """Rejection sampling in which each lane moves on to its next element once it has accepted.

    Proposing for the whole array until its unluckiest element accepts would cost five times more.
    """
    depth, lanes = z.shape
    lane = jnp.arange(lanes)

    def advance(progress: _Progress) -> _Progress:
        turn, row, draws = progress
        current = z.at[row, lane].get(mode="clip")
        proposal, accepted = _propose(jax.random.fold_in(key, turn), current)
        return turn + 1, row + accepted, draws.at[row, lane].set(proposal, mode="drop")

    start = (jnp.zeros((), jnp.int32), jnp.zeros(lanes, jnp.int32), jnp.zeros_like(z))
    return jax.lax.while_loop(lambda progress: jnp.any(progress[1] < depth), advance, start)[2]


def _propose(
    key: PRNGKeyArray, z: Float[Array, " lane"]
) -> tuple[Float[Array, " lane"], Bool[Array, " lane"]]:
    """A draw from the envelope, and whether it is accepted."""
    position, uniform = open_uniform(key, (2, *z.shape), z.dtype)
    levy = z < 1 / _CUT
    rate = pi**2 / 8 + z**2 / 2
    # The left piece has mass 4 P(Z > 1/√cut) or 2 exp(-z); the right, (π/2) exp(-rate cut) / rate.
    odds = jnp.exp(jnp.where(levy, 0, z) - rate * _CUT) / jnp.where(levy, 4 * _LEVY_TAIL, 2)
    left, uniform = decide(uniform, 1 / (1 + pi / 2 * odds / rate))
    normal = ndtri(position * jnp.where(levy, _LEVY_TAIL, jnp.full_like(z, 0.5)))
    shape = jnp.maximum(z, 1 / _CUT)
    scaled, uniform = inverse_gaussian(normal, uniform, shape)
    x = jnp.where(levy, 1 / normal**2, scaled / shape)
    x = jnp.where(left, x, _CUT - jnp.log(position) / rate)
    # aₙ/a₀ = (2n + 1) q^(n(n + 1)/2), and q < 0.002: the terms from n = 3 are below 4e-16.
    q = jnp.exp(jnp.where(left, -4 / x, -(pi**2) * x))
    chance = (1 - 3 * q + 5 * q**3) * jnp.exp(jnp.where(left & levy, -(z**2) * x / 2, 0))
    return x, (uniform < chance) & ~(left & (x > _CUT))
