"""The scores of all subjects and factors at once, and what can stand in for them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.overshoot import OVERSHOOT, SCATTER
from nemo_jax.gibbs._numerics import batched, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.scores import ScoreConditional
from nemo_jax.gibbs._target.state import State


def departure(state: State, problem: Problem, given: ScoreConditional) -> Array:
    """Of the deviations from their mean. Moves that only shift that mean leave its law alone."""
    return state.deviations - given.constrain(given.mean, problem)


def draw_deviations(
    random: Randomness,
    state: State,
    problem: Problem,
    given: ScoreConditional,
    last: Float[Array, "factor subject"] | None = None,
) -> State:
    """ξ from ∏ N(ξ_i; V_i h_i, V_i) · exp(-|Σ ξ_i|² / 2ν).

    Given the `last` departure, the draw is over-relaxed: it leans to the other side of the mean.
    """
    fresh = 1 if last is None else SCATTER
    slack = fresh * jnp.sqrt(problem.prior.nu_scores) * random.normal(problem.factors)
    deviations = given.constrain(given.mean + fresh * given.scatter, problem, slack)
    deviations -= 0 if last is None else OVERSHOOT * last
    return state._replace(deviations=deviations)


def draw_along_loadings(
    random: Randomness, state: State, problem: Problem, given: ScoreConditional
) -> tuple[State, ScoreConditional]:
    """Θ, and the parts of the mean and the free effects that lie along the loadings.

    Scores can stand in for all of these, so they come from their joint Gaussian with the deviations
    integrated out. The move adds Λa to the mean, δ to Θ and ΛB to the effects.
    """
    x = jnp.concatenate([problem.counted[None], problem.covariates])
    eye = linalg.identity(given.sum_precision)
    resolved = eye[..., None] * problem.counted - given.covariance
    products, linear = problem.total(
        (jnp.einsum("kls,pqs->pkql", resolved, x[:, None] * x), x @ given.mean.T)
    )
    leverage = products[:, :, 0]
    products += jnp.tensordot(leverage @ given.sum_precision, leverage, (2, 2))
    linear += leverage @ (given.sum_precision @ linear[0])
    state, slopes, steps = step_along(random, state, state, problem, products, linear)
    mean = given.mean - batched.apply(resolved, steps @ x)
    return state._replace(slopes=slopes), given._replace(mean=mean)


def step_along(
    random: Randomness,
    state: State,
    level: State,
    problem: Problem,
    products: Float[Array, "column factor column factor"],
    linear: Float[Array, "column factor"],
) -> tuple[State, Float[Array, "factor covariate"], Float[Array, "factor column"]]:
    """Move the mean, the effects and a level's slopes, along that level's loadings.

    The log likelihood's curvature and gradient are in the whole steps for a column of ones and for
    each covariate. The results are the state, the level's slopes and those whole steps.
    """
    count, free = len(problem.covariates), state.effects.shape[1]
    eye = jnp.eye(problem.factors, dtype=problem.dtype)

    def prior_along(root: priors.Root, functions: Array) -> tuple[Array, Array]:
        """The precision and the gradient that each function's prior gives its step."""
        white = root.whiten(level.loadings.T)
        precision = problem.across(jnp.inner(white, white)) + problem.idle
        gradient = -problem.across(jnp.inner(root.whiten(functions.T), white))
        return jnp.broadcast_to(precision, (len(gradient), *eye.shape)), gradient

    parts = [
        prior_along(priors.current_root(state, problem, priors.MEAN), state.functions[:, :1]),
        (jnp.broadcast_to(eye, (count, *eye.shape)), -level.slopes.T),
        prior_along(priors.effect_root(problem), state.effects),
    ]
    own, gradient = (jnp.concatenate(each) for each in zip(*parts, strict=True))
    column = np.r_[: 1 + count, 1 : 1 + free]  # of x, that each step is multiplied by
    diagonal = np.eye(column.size, dtype=bool)[:, None, :, None]
    precision = products[column][:, :, column] + diagonal * own[:, :, None]
    linear = (linear[column] + gradient).ravel()
    steps = linalg.gaussian(precision.reshape(linear.size, -1), linear, random.normal(linear.size))
    # In float32 a rough loading can defeat the factorisation, whatever the steps' present values.
    steps = jnp.where(jnp.isfinite(steps).all(), steps, 0).reshape(column.size, -1).T
    on_mean, on_slopes, on_effects = jnp.split(steps, [1, 1 + count], 1)
    state = state._replace(
        functions=state.functions.at[:, :1].add(level.loadings @ on_mean),
        effects=state.effects + level.loadings @ on_effects,
    )
    return state, level.slopes + on_slopes, steps @ np.eye(1 + count, dtype=bool)[column]
