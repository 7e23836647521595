"""Gamma draws by Marsaglia and Tsang's method, for a whole array at a time; and ratios of Γ."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax.gibbs._numerics.variates._uniform import open_uniform


def gamma_candidate(concentration: Array, normal: Array, exponential: Array) -> tuple[Array, Array]:
    """One round for Gamma(a ≥ 1, 1), and where it succeeded. It fails under once in 20a tries."""
    centre = concentration - 1 / 3
    step = normal * lax.rsqrt(9 * centre)
    shortfall = 3 * centre * (step * (1 - step * (1 / 2 - step / 3)) - jnp.log1p(step))
    return centre * (1 + step) ** 3, (step > -1) & (exponential > shortfall)


def gamma(key: PRNGKeyArray, concentration: Float[Array, "n"]) -> Float[Array, "n"]:
    """Elementwise draws from Gamma(a ≥ 1, 1), computed in float32. A NaN gives NaN."""
    rounded = concentration.astype(jnp.float32)

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A round's candidates, 0 where they fail, are merged in the next one.

        Merged at once they would overwrite an input, and on a CPU such a loop is not vectorised.
        """
        drawn, last, count = carry
        first, second = (
            open_uniform(jax.random.fold_in(key, 2 * count + i), rounded.shape, jnp.float32)
            for i in range(2)
        )
        normal = 2**0.5 * lax.erf_inv(2 * first - 1)
        candidate, valid = gamma_candidate(rounded, normal, -jnp.log(second))
        return jnp.where(drawn == 0, last, drawn), jnp.where(valid, candidate, 0), count + 1

    start = 0 * rounded, 0 * rounded, jnp.int32(0)
    drawn, last, _ = lax.while_loop(lambda carry: (carry[0] + carry[1] == 0).any(), retry, start)
    return jnp.where(drawn == 0, last, drawn).astype(concentration.dtype)


def log_rising(size: Array, count: Array | float) -> Array:
    """log Γ(size + count) - log Γ(size), quickly, and without cancellation when the size is huge.

    Stirling's series, taken 5 further on, is within 1e-8.
    """

    def small_terms(x: Array) -> Array:
        far = x + 5
        steps = x / far * ((x + 1) / far) * ((x + 2) / far) * ((x + 3) / far) * ((x + 4) / far)
        return (1 / 12 - (1 / 360 - 1 / (1260 * far**2)) / far**2) / far - jnp.log(steps)

    growth = jnp.log1p(count / (size + 5))
    large_terms = (size + count - 0.5) * growth + count * (jnp.log(size + 5) - 1)
    return large_terms + small_terms(size + count) - small_terms(size)
