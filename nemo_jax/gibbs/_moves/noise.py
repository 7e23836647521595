"""Gaussian noise: its scale σ, and how it varies over time, by subject and from row to row.

Rows' precisions are Gamma(ν/2, ν/2), which makes the noise a Student t. Subjects' are Gamma(a, a),
with a = 1/(2 × spread)². The priors of 1/ν and of the spread are flat.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import walk
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.variates import gamma, log_rising
from nemo_jax.gibbs._target.likelihood import single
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
PROFILE_OVERSHOOT = 0.5  # of a proposal's centre. With more, errors of scoring cost acceptance.
ATTEMPTS = 2
NORMALS = 3 * ATTEMPTS + 6  # the most that one part's move takes
_LONGEST_STEP = 1.0  # of the log variance at any time, in one proposal's drift

Squares = Float[Array, "row"]  # of residuals, in units of their present scale


class Misfit(NamedTuple):
    """Minus twice a log likelihood of the noise's variance, apart from the rows' normalisers."""

    energy: Float[Array, ""]
    squares: Float[Array, "grid"]  # minus the gradient in the log variance
    curvature: Float[Array, "parameter parameter"]


def variance_over_time(profile: Any, basis: Any, at_point: Any) -> Any:
    """At each grid point, in units of σ². It takes NumPy or JAX arrays, and batches of profiles.

    A shape after the waves is the log of the values' level, whose power has no floor.
    """
    exp = profile.__array_namespace__().exp
    waves = exp(2 * profile[..., :WAVES] @ basis[:WAVES])
    floored = (waves + FLOOR**2 * (waves @ at_point / at_point.sum())[..., None]) / (1 + FLOOR**2)
    return floored * exp(2 * profile[..., WAVES:] @ basis[WAVES:])


def by_time(noise: NoiseState, model: Unevenness) -> Float[Array, "row"]:
    return _at_rows(1 / variance_over_time(noise.profile, model.basis, model.at_point), model)


def _at_rows(on_grid: Float[Array, "grid"], model: Unevenness) -> Float[Array, "row"]:
    """The barrier keeps XLA from computing a grid point's value anew for each of its rows."""
    return lax.optimization_barrier(on_grid)[model.nearest]


def row_weights(state: State, problem: Problem) -> Float[Array, "row"] | None:
    """Each row's precision, in units of 1/σ²."""
    noise, model = state.noise, problem.uneven
    if model is None:
        return None
    return by_time(noise, model) * noise.subjects[model.owner] * noise.rows


def draw_noise(
    random: Randomness, state: State, problem: Problem, residual: Float[Array, "row"], tune: Array
) -> State:
    """Every part that is in use, in turn, given the residuals."""
    squares, model = residual**2 * problem.rows.present, problem.uneven

    def weighted(state: State) -> Squares:
        weight = row_weights(state, problem)
        return squares / state.sigma**2 * (1 if weight is None else weight)

    def draw_if(on: Array, move: Callable[..., State], state: State, *rest: Array) -> State:
        own = random.fork(NORMALS)

        def moved() -> tuple[NoiseState, Array]:
            new = move(own, state, problem, model, weighted(state), *rest)
            return new.noise, new.sigma

        noise, sigma = lax.cond(on, moved, lambda: (state.noise, state.sigma))
        return state._replace(noise=noise, sigma=sigma)

    if model is not None:
        state = draw_if(model.parts.over_time, draw_profile, state, tune)
        state = draw_if(model.parts.heavy_tails, draw_tails, state, tune)
        state = draw_if(model.parts.by_subject, draw_subjects, state)
    return draw_sigma(random, state, problem, weighted(state))


def draw_sigma(random: Randomness, state: State, problem: Problem, squares: Squares) -> State:
    """1/σ² ~ Gamma(shape + N/2, rate + weighted RSS/2)."""
    prior = problem.prior
    count, total = problem.total((problem.rows.present.sum(), squares.sum()))
    drawn, valid = random.gamma(jnp.maximum(prior.noise_shape + count / 2, 1))
    sigma = jnp.sqrt((prior.noise_rate + total * state.sigma**2 / 2) / drawn)
    return state._replace(sigma=jnp.where(valid, sigma, state.sigma))


def draw_profile(
    random: Randomness,
    state: State,
    problem: Problem,
    model: Unevenness,
    squares: Squares,
    tune: Array,
) -> State:
    """A step for v and σ, with the rows' precisions integrated out.

    Warm-up accepts every proposal, since from far out in the tails the way back is too unlikely
    for any to pass.
    """
    tails, bare = state.noise.tails, squares / state.noise.rows

    def misfit(change: Array, jacobian: Array) -> Misfit:
        scaled = bare * _at_rows(jnp.exp(-change), model)
        energy = single(jnp.log1p)(tails * scaled)
        # Not 1 + tails × scaled: the logarithm could then overwrite its input, and not vectorise.
        discounted = scaled * single(jnp.exp)(-energy)
        weighted = (1 + tails) * jnp.zeros_like(change).at[model.nearest].add(discounted)
        energy, weighted = problem.total((energy.sum(), weighted))
        energy = jnp.where(tails > 0, (1 + 1 / tails) * energy, weighted.sum())
        return Misfit(energy, weighted, jacobian.T * model.at_point @ jacobian / (1 + 3 * tails))

    return step_profile(random, state, problem, model, misfit, tune)


def step_profile(
    random: Randomness,
    state: State,
    problem: Problem,
    model: Unevenness,
    misfit: Callable[[Float[Array, "grid"], Float[Array, "grid parameter"]], Misfit],
    forced: Array | bool,
) -> State:
    """Metropolis-Hastings for v and σ: a Newton step plus its error, over-relaxed unless `forced`.

    `misfit` takes the change in the log variance at each grid point, and that change's Jacobian.
    """
    old = jnp.append(state.noise.profile, 0)  # and then the change in log σ
    variance = variance_over_time(old[:-1], model.basis, model.at_point)
    overshoot = jnp.where(forced, 0, PROFILE_OVERSHOOT).astype(old.dtype)

    def rise(point: Array) -> Float[Array, "grid"]:
        own = variance_over_time(point[:-1], model.basis, model.at_point)
        return jnp.log(own / variance) + 2 * point[-1]

    def log_prior(point: Array) -> Array:
        return (
            log_sigma_prior(problem, state.sigma * jnp.exp(point[-1])) - (point[:-1] ** 2).sum() / 2
        )

    def expand(point: Array) -> tuple[Array, Array, Array]:
        """The log density, and the centre and the precision's root of a proposal from here."""
        change, jacobian = rise(point), jax.jacfwd(rise)(point)
        found = misfit(change, jacobian)
        prior, pull = jax.value_and_grad(log_prior)(point)
        excess = found.squares - model.at_point
        # Where the data would have less noise than the floor allows, the floor's bend is a wall.
        wall = jax.hessian(lambda x: rise(x) @ jnp.maximum(-excess, 0))(point)
        root = linalg.cholesky((found.curvature + wall) / 2 + linalg.identity(wall))
        drift = linalg.backward(root, linalg.forward(root, excess @ jacobian / 2 + pull))
        drift /= jnp.maximum(abs(jacobian @ drift).max() / _LONGEST_STEP, 1)
        log_density = prior - (change @ model.at_point + found.energy) / 2
        return log_density, point + (1 + overshoot) * drift, root * lax.rsqrt(1 - overshoot**2)

    def propose(point: Array, normal: Array) -> tuple[Array, tuple]:
        _, centre, root = found = expand(point)
        return centre + linalg.backward(root, normal), (point, *found)

    # A loop of two, so that `expand` is compiled once.
    _, (points, log_density, centres, roots) = lax.scan(
        propose, old, jnp.tile(random.normal(old.size), (2, 1))
    )
    misses = ((points[::-1] - centres)[..., None] * roots).sum(1)
    heights = log_density + jax.vmap(linalg.half_log_det)(roots) - (misses**2).sum(1) / 2
    passed = forced | (heights[1] - heights[0] + random.exponential() > 0)
    new = jnp.where(passed, points[1], old)
    return state._replace(
        noise=state.noise._replace(profile=new[:-1]), sigma=state.sigma * jnp.exp(new[-1])
    )


def walk_between(
    log_density: Callable[[Array], Array],
    start: Array,
    most: Array | float,
    steps: Array,
    thresholds: Array,
) -> Array:
    """Random-walk Metropolis between `LEAST` and `most`, reflected at both."""

    def attempt(old: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        width = most - LEAST
        point = most - abs((old[0] + step - LEAST) % (2 * width) - width)
        height = log_density(point)
        return (point, height), height - old[1]

    (end, _), _ = walk(attempt, (start, jnp.full_like(start, -jnp.inf)), steps, thresholds)
    return end


def log_sigma_prior(problem: Problem, sigma: Array) -> Array:
    """The density of log σ."""
    return -2 * problem.prior.noise_shape * jnp.log(sigma) - problem.prior.noise_rate / sigma**2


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
    tails = walk_between(log_density, jnp.clip(noise.tails, LEAST, most), most, *steps)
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

    spread = walk_between(log_density, jnp.maximum(noise.spread, LEAST), MOST_SPREAD, *steps)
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
