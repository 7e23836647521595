"""Gaussian noise: its scale σ, and how it varies over time, by subject and from row to row.

Rows' precisions are Gamma(ν/2, ν/2), which makes the noise a Student t. Subjects' are Gamma(a, a),
with a = 1/(2 × spread)². The priors of 1/ν and of the spread are flat.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._target.problem import Problem, Unevenness
from nemo_jax.gibbs._target.state import NoiseState, State

LEAST = 0.005  # of both 1/ν and the spread. Below, noise cannot be told from even.
# ν = 4 discounts any outlier, and with fewer the posterior splits by which rows to believe.
# With a < 1, a subject's scale could collapse.
MOST_TAILS, MOST_SPREAD = 0.25, 0.5
# Serial innovations are bursty where curves change fast. With ν < 10 they would pass for outliers.
MOST_SERIAL_TAILS = 0.1
WAVES = 4  # of the log scale over time. With more, the noise at a few times trades with a factor.
# The least scale that the waves can give, as a share of their root mean square. Without one the
# noise collapses where many values are tied or factors fit them exactly, and chains crawl.
FLOOR = 0.2

Squares = Float[Array, "row"]  # of residuals, in units of their present scale


def variance_over_time(profile: Any, basis: Any, at_point: Any) -> Any:
    """At each grid point, in units of σ². It takes NumPy or JAX arrays, and batches of profiles.

    A shape after the waves is the log of the values' level, whose power has no floor.
    """
    exp = profile.__array_namespace__().exp
    waves = exp(2 * profile[..., :WAVES] @ basis[:WAVES])
    floored = (waves + FLOOR**2 * (waves @ at_point / at_point.sum())[..., None]) / (1 + FLOOR**2)
    return floored * exp(2 * profile[..., WAVES:] @ basis[WAVES:])


def by_time(noise: NoiseState, model: Unevenness) -> Float[Array, "row"]:
    return at_rows(1 / variance_over_time(noise.profile, model.basis, model.at_point), model)


def at_rows(on_grid: Float[Array, "grid"], model: Unevenness) -> Float[Array, "row"]:
    """The barrier keeps XLA from computing a grid point's value anew for each of its rows."""
    return lax.optimization_barrier(on_grid)[model.nearest]


def row_weights(state: State, problem: Problem) -> Float[Array, "row"] | None:
    """Each row's precision, in units of 1/σ²."""
    noise, model = state.noise, problem.uneven
    if model is None:
        return None
    return by_time(noise, model) * noise.subjects[model.owner] * noise.rows


def log_sigma_prior(problem: Problem, sigma: Array) -> Array:
    """The density of log σ."""
    return -2 * problem.prior.noise_shape * jnp.log(sigma) - problem.prior.noise_rate / sigma**2
