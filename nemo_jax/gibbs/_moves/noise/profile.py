"""The noise's scale over time, with σ, by Metropolis-Hastings proposals from Fisher scoring."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.likelihood import single
from nemo_jax.gibbs._target.noise import (
    Squares,
    at_rows,
    log_sigma_prior,
    variance_over_time,
)
from nemo_jax.gibbs._target.problem import Problem, Unevenness
from nemo_jax.gibbs._target.state import State

PROFILE_OVERSHOOT = 0.5  # of a proposal's centre. With more, errors of scoring cost acceptance.
_LONGEST_STEP = 1.0  # of the log variance at any time, in one proposal's drift


class Misfit(NamedTuple):
    """Minus twice a log likelihood of the noise's variance, apart from the rows' normalisers."""

    energy: Float[Array, ""]
    squares: Float[Array, "grid"]  # minus the gradient in the log variance
    curvature: Float[Array, "parameter parameter"]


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
        scaled = bare * at_rows(jnp.exp(-change), model)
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
