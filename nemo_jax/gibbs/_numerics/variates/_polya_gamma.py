"""Draws from PG(b, c) for any b > 0, at a cost that depends on neither b nor c.

With r² = c² + π², the Lévy measure of PG(b, c) is that of an inverse Gaussian with mean b/2r and
shape b²/4, plus a measure of finite mass b (r/2 - log 2cosh(c/2)). So a draw is an inverse
Gaussian plus a Poisson number of jumps. The approximation is to make the jumps gamma variables
with their true mean and variance, and to draw the count and the sum by quantile expansions.

The distribution function is within 0.003 of the true one for every b and c. The error is largest
near b = 0.3 and c = 0, and vanishes as |c| grows, where the inverse Gaussian is all that remains.
"""

from math import factorial, pi

import jax.numpy as jnp
from jax.scipy.special import erfinv
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nemo_jax.gibbs._numerics.variates._uniform import inverse_gaussian, open_uniform

_MANY_JUMPS = 8.0  # Counts with a smaller mean are drawn exactly.
_MOST_JUMPS = 28  # P(Poisson(8) > 28) is below the resolution of the uniform draws.


def polya_gamma(
    key: PRNGKeyArray, shape: Float[ArrayLike, "*#batch"], tilt: Float[ArrayLike, "*#batch"]
) -> Float[Array, "*batch"]:
    """Elementwise draws from PG(shape, tilt), very nearly; 0 for a shape of 0, NaN below it."""
    dtype = jnp.result_type(shape, tilt, 0.0)
    b, c = jnp.broadcast_arrays(jnp.asarray(shape, dtype), jnp.abs(jnp.asarray(tilt, dtype)))
    # Single-precision noise is far finer than the approximation, and its quantiles are cheaper.
    noise = open_uniform(key, (4, *b.shape), jnp.float32)
    normals = (2**0.5 * erfinv(2 * noise[:3] - 1)).astype(dtype)
    r = jnp.sqrt(c**2 + pi**2)
    scaled, uniform = inverse_gaussian(normals[0], noise[3].astype(dtype), b * r / 2)
    intensity, mean, variance = _jumps(c, r)
    count = _poisson(noise[1].astype(dtype), normals[1], b * intensity)
    jumps = _gamma(normals[2], uniform, count * mean**2 / variance) * variance / mean
    draw = b * scaled / (2 * r) + jumps / r**2
    return jnp.where(b > 0, draw, jnp.where(b == 0, b, jnp.nan))


def _jumps(
    c: Float[Array, "*batch"], r: Float[Array, "*batch"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The jumps' number per unit of b, and the mean and variance of r² times one jump.

    They come from the cumulants of PG(1, c) less those of the inverse Gaussian. Here `first` is
    r³ times the difference in means and `second` is r⁵ times that in variances.
    """
    decay = jnp.exp(-c)
    intensity = pi**2 / (2 * (r + c)) - jnp.log1p(decay)
    sech_squared = 4 * decay / (1 + decay) ** 2  # Of c/2.

    # Near 0 the closed forms are 0/0, so use the series of (sinh c - c)/c³.
    cubic = sum(c ** (2 * n) / float(factorial(2 * n + 3)) for n in range(10))
    first_near = r**3 * (1 + c**2 * cubic) * sech_squared / 4 - r**2 / 2
    second_near = r**5 * cubic * sech_squared / 4 - r**2 / 2

    # Far out the two laws' cumulants all but cancel, so subtract them algebraically.
    ratio = c / r
    shortfall = 2 * decay / (1 + decay)  # 1 - tanh(c/2)
    gap = pi**2 / (1 + ratio)
    first_far = (gap - shortfall * r**2) / (2 * ratio)
    second_far = gap * (1 + ratio + ratio**2) - (shortfall + c * sech_squared / 2) * r**2
    second_far /= 2 * ratio**3

    mean = jnp.where(c < 2, first_near, first_far) / (r * intensity)
    square = jnp.where(c < 2, second_near, second_far) / (r * intensity)
    return intensity, mean, square - mean**2


def _poisson(
    uniform: Float[Array, "*batch"], normal: Float[Array, "*batch"], mean: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The Poisson quantile at `uniform`, whose normal quantile is `normal`.

    For a large mean it is a real number with the right mean and variance and nearly the right skew.
    """
    term = jnp.exp(-mean)
    total, count = term, jnp.zeros_like(mean)
    for n in range(1, _MOST_JUMPS + 1):
        # Rounding can leave the total short of the largest uniform draw for good.
        count += (uniform > total) & (term > 1e-8)
        term *= mean * (1 / n)
        total += term
    smooth = mean + jnp.sqrt(mean - 1 / 18) * normal + (normal**2 - 1) / 6
    return jnp.where(mean < _MANY_JUMPS, count, jnp.maximum(smooth, 0))


def _gamma(
    z: Float[Array, "*batch"], uniform: Float[Array, "*batch"], shape: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """Gamma(a + 1) U^(1/a), the first factor by its Cornish-Fisher expansion in the normal `z`."""
    root = jnp.sqrt(shape + 1)
    terms = (
        (z**2 - 1) / 3,
        z * (z**2 - 7) / 36,
        (16 - z**2 * (7 + 3 * z**2)) / 810,
        z * (z**2 * (256 + 9 * z**2) - 433) / 38880,
    )
    skew = terms[0] + (terms[1] + (terms[2] + terms[3] / root) / root) / root
    draw = jnp.maximum(shape + 1 + root * z + skew, 0) * jnp.exp(jnp.log(uniform) / shape)
    return jnp.where(shape > 0, draw, 0)
