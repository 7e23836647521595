"""The rows' and the subjects' precisions, and the parameters of their gamma distributions."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nemo_jax._core.noise import (
    LEAST,
    MOST_SPREAD,
    NoiseParameters,
    log_student_constant,
    log_student_kernel,
    log_subject_marginal,
    subject_shape,
)
from nemo_jax.gibbs._kernels.noise.scale import NoiseKernel, Residuals
from nemo_jax.gibbs._kernels.rescale import draw_growth
from nemo_jax.gibbs._numerics.metropolis import walk_between
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_by
from nemo_jax.gibbs._numerics.variates import gamma

ATTEMPTS = 2  # random-walk steps for each parameter
BEST_STEP = 2.4  # in sds, for a random walk in one dimension (Gelman, Roberts and Gilks 1996)
WARM_UP_STEP = 0.05  # of 1/ν: long enough to cross its range, however many rows there are


@dataclass(frozen=True)
class Tails(NoiseKernel):
    """The degrees of freedom ν with the rows' precisions integrated out, and then those.

    σ moves with ν so as to keep σ(1 + 1/ν), along which the two are least correlated. A row then
    carries about one unit of information on 1/ν, which sets the step.
    """

    def draw(self, random: Randomness, old: NoiseParameters, data: Residuals) -> NoiseParameters:
        is_long = data.tune & (jnp.arange(ATTEMPTS) == 0)
        sizes = jnp.maximum(BEST_STEP * lax.rsqrt(data.rows), jnp.where(is_long, WARM_UP_STEP, 0))
        steps = sizes * random.normal(ATTEMPTS), random.exponential(ATTEMPTS)
        squares = data.squares / old.row_precisions

        def growth(tails: Array) -> Array:
            return (1 + old.tails) / (1 + tails)

        def log_density(tails: Array) -> Array:
            kernel = log_student_kernel(tails, squares / growth(tails) ** 2)
            constant = log_student_constant(tails) - jnp.log(growth(tails))
            log_likelihood = data.rows * constant + data.total(kernel.sum())
            return log_likelihood + data.prior.log_density(old.sigma * growth(tails))

        bounds = LEAST, data.most_tails
        tails = walk_between(log_density, jnp.clip(old.tails, *bounds), bounds, *steps)
        drawn = gamma(random.shard_key(), jnp.full_like(squares, (1 / tails + 1) / 2))
        precisions = 2 * drawn / (1 / tails + squares / growth(tails) ** 2)
        return old._replace(tails=tails, row_precisions=precisions, sigma=old.sigma * growth(tails))


@dataclass(frozen=True)
class SubjectScales(NoiseKernel):
    """The spread of the subjects' scales with their precisions integrated out, and then those.

    Last, the precisions and σ² are multiplied by one number, which leaves the likelihood as it is.
    """

    def draw(self, random: Randomness, old: NoiseParameters, data: Residuals) -> NoiseParameters:
        half_count = data.design.rows_of_subject / 2
        has_rows = half_count > 0
        subjects = data.total(has_rows.sum(dtype=data.rows.dtype))
        sums = sum_by(data.design.subject, data.squares, half_count.size)
        sums /= 2 * old.subject_precisions
        rough_sd = jnp.sqrt((0.05 + subjects / data.rows) / subjects)
        steps = BEST_STEP * rough_sd * random.normal(ATTEMPTS), random.exponential(ATTEMPTS)

        def log_density(spread: Array) -> Array:
            return data.total(log_subject_marginal(spread, half_count, sums).sum())

        start = jnp.maximum(old.spread, LEAST)
        spread = walk_between(log_density, start, (LEAST, MOST_SPREAD), *steps)
        a = subject_shape(spread)
        precisions = gamma(random.shard_key(), a + half_count) / (a + sums)
        total = data.total(jnp.where(has_rows, precisions, 0).sum())
        power, rate = subjects * a - data.prior.shape, data.prior.rate / old.sigma**2
        growth = draw_growth(random, power, a * total, rate)
        if data.prior.wall is not None:  # by delayed acceptance (Christen and Fox 2005)
            rise = data.prior.log_wall(old.sigma * jnp.sqrt(growth)) - data.prior.log_wall(
                old.sigma
            )
            growth = jnp.where(rise + random.exponential() > 0, growth, 1)
        return old._replace(
            spread=spread,
            subject_precisions=jnp.where(has_rows, precisions * growth, 1),
            sigma=old.sigma * jnp.sqrt(growth),
        )
