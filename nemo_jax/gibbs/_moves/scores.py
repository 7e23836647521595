"""The scores of all subjects and factors at once, and their regression on covariates."""

import jax.numpy as jnp

from nemo_jax.gibbs._numerics import batched, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.scores import ScoreConditional
from nemo_jax.gibbs._target.state import State


def draw_deviations(
    random: Randomness, state: State, problem: Problem, given: ScoreConditional
) -> State:
    """ξ from ∏ N(ξ_i; V_i h_i, V_i) · exp(-|Σ ξ_i|² / 2ν), with each factor's support."""
    slack = jnp.sqrt(problem.prior.nu_scores) * random.normal(problem.factors)
    deviations = given.constrain(given.mean + given.scatter, problem, slack)
    # The Savage-Dickey ratio: prior over posterior density of a factor's scores at zero.
    expected = state.slopes @ problem.covariates
    variance = jnp.diagonal(given.covariance).T + (1 - problem.counted)
    gained = jnp.log(variance) + (given.mean + expected) ** 2 / variance - expected**2
    support = problem.total(gained @ problem.counted) / 2
    return state._replace(deviations=deviations, support=support)


def draw_slopes(
    random: Randomness, state: State, problem: Problem, given: ScoreConditional
) -> tuple[State, ScoreConditional]:
    """Θ from its Gaussian conditional with the deviations integrated out; its prior is N(0, I)."""
    x, size = problem.covariates, state.slopes.size
    resolved = linalg.identity(given.sum_precision)[..., None] * problem.counted - given.covariance
    precision, leverage, linear, summed = problem.total(
        (
            jnp.einsum("kls,pqs->kplq", resolved, x[:, None] * x).reshape(size, size),
            jnp.einsum("kls,ps->kpl", resolved, x).reshape(size, -1),
            (given.mean @ x.T).ravel(),
            given.mean.sum(-1),
        )
    )
    precision += leverage @ given.sum_precision @ leverage.T + linalg.identity(precision)
    linear += leverage @ (given.sum_precision @ summed) - state.slopes.ravel()
    change = linalg.gaussian(precision, linear, random.normal(size)).reshape(state.slopes.shape)
    mean = given.mean - batched.apply(resolved, change @ x)
    return state._replace(slopes=state.slopes + change), given._replace(mean=mean)
