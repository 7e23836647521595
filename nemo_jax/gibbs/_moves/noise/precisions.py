"""The rows' and the subjects' precisions, and the parameters of their gamma distributions."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nemo_jax.gibbs._numerics.metropolis import walk_between
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.variates import gamma, log_rising
from nemo_jax.gibbs._target.likelihood import single
from nemo_jax.gibbs._target.noise import (
    LEAST,
    MOST_SERIAL_TAILS,
    MOST_SPREAD,
    MOST_TAILS,
    Squares,
    log_sigma_prior,
)
from nemo_jax.gibbs._target.problem import Problem, Unevenness
from nemo_jax.gibbs._target.state import State

ATTEMPTS = 2  # random-walk steps for each parameter


def draw_tails(
    random: Randomness,
    state: State,
    problem: Problem,
    model: Unevenness,
    squares: Squares,
    tune: Array,
) -> State:
    """1/ν with the rows' precisions integrated out, then those: Gamma((ν + 1)/2, (ν + z²)/2).

    σ moves with ν so as to keep σ(1 + 1/ν), along which the two are least correlated. A row then
    carries about one unit of information on 1/ν, which sets the step.
    """
    noise, count = state.noise, model.at_point.sum()
    # Warm-up also needs steps that can cross the range, however many rows there are.
    sizes = jnp.maximum(2.4 * lax.rsqrt(count), tune * 0.05 * (jnp.arange(ATTEMPTS) == 0))
    steps = sizes * random.normal(ATTEMPTS), random.exponential(ATTEMPTS)
    bare = squares / noise.rows

    def growth(tails: Array) -> Array:
        return (1 + noise.tails) / (1 + tails)

    def log_density(tails: Array) -> Array:
        half = 1 / (2 * tails)
        each = single(jnp.log1p)(bare * (tails / growth(tails) ** 2))
        constant = log_rising(half, 0.5) - jnp.log(half) / 2 - jnp.log(growth(tails))
        log_likelihood = count * constant - (half + 0.5) * problem.total(each.sum())
        return log_likelihood + log_sigma_prior(problem, state.sigma * growth(tails))

    most = jnp.where(model.parts.serial, MOST_SERIAL_TAILS, MOST_TAILS).astype(problem.dtype)
    tails = walk_between(log_density, jnp.clip(noise.tails, LEAST, most), (LEAST, most), *steps)
    drawn = gamma(random.shard_key(), jnp.full_like(bare, (1 / tails + 1) / 2))
    rows = 2 * drawn / (1 / tails + bare / growth(tails) ** 2)
    sigma = state.sigma * growth(tails)
    return state._replace(noise=noise._replace(tails=tails, rows=rows), sigma=sigma)


def draw_subjects(
    random: Randomness, state: State, problem: Problem, model: Unevenness, squares: Squares
) -> State:
    """The spread with subjects' precisions integrated out, then those: Gamma(a + n/2, a + Σz²/2).

    Last, they and σ² are multiplied by one number, which leaves the likelihood as it is.
    """
    noise, prior, half = state.noise, problem.prior, model.of_subject / 2
    counted = half > 0
    sums = jnp.zeros_like(half).at[model.owner].add(squares) / noise.subjects / 2
    subjects = problem.total(counted.sum(dtype=problem.dtype))
    size = 2.4 * jnp.sqrt((0.05 + subjects / model.at_point.sum()) / subjects)  # 2.4 rough sds
    steps = size * random.normal(ATTEMPTS), random.exponential(ATTEMPTS)

    def log_density(spread: Array) -> Array:
        a = (2 * spread) ** -2
        each = log_rising(a, half) - half * jnp.log(a) - (a + half) * jnp.log1p(sums / a)
        return problem.total(each.sum())

    spread = walk_between(
        log_density, jnp.maximum(noise.spread, LEAST), (LEAST, MOST_SPREAD), *steps
    )
    a = (2 * spread) ** -2
    precisions = gamma(random.shard_key(), a + half) / (a + sums)
    power, rate = subjects * a - prior.noise_shape, prior.noise_rate / state.sigma**2
    growth = _growth(random, power, a * problem.total((precisions * counted).sum()), rate)
    noise = noise._replace(spread=spread, subjects=jnp.where(counted, precisions * growth, 1))
    return state._replace(noise=noise, sigma=state.sigma * jnp.sqrt(growth))


def _growth(random: Randomness, power: Array, a: Array, b: Array) -> Array:
    """A step from c = 1 for the law of log c, power · log c - ac - b/c.

    The proposal is a logistic at its mode, as wide as its curvature there suggests.
    """
    curvature = jnp.sqrt(power**2 + 4 * a * b)
    centre, width = jnp.log((power + curvature) / (2 * a)), 0.6 * lax.rsqrt(curvature)
    logistic = jnp.log(random.exponential() / random.exponential())
    step, density = centre + width * logistic, jax.scipy.stats.logistic.logpdf
    log_ratio = power * step - a * jnp.expm1(step) - b * jnp.expm1(-step)
    log_ratio += density(centre / width) - density(logistic)
    return jnp.exp(jnp.where(log_ratio + random.exponential() > 0, step, 0))
