"""Each factor's support in the families that are not Gaussian.

Auxiliary variables are drawn to agree with every factor, so support given them is too large. Here
the true likelihood is integrated over each subject's scores by Laplace's method, with the factors
dropped one after another from the smallest up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid, _predictor, _scores
from nemo_jax.gibbs._families import FAMILIES
from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import State
from nemo_jax.gibbs._variates._normal_tail import patch

PERIOD = 10  # sweeps between evaluations, each of which costs as much as a few sweeps
MOST_ITERATIONS, TOLERANCE = 30, 0.05


class Iterate(NamedTuple):
    """Of Newton's method, for each subject."""

    deviations: Float[Array, "factor subject"]
    height: Float[Array, "subject"]  # log likelihood plus log prior
    log_volume: Float[Array, "subject"]
    step: Float[Array, "factor subject"]
    promise: Float[Array, "subject"]  # the gain that the step would bring


def update(state: State, problem: Problem, old: Array, tune: Array) -> State:
    """Evaluate the support now and then while selecting factors, and keep `old` between."""
    assert problem.selecting is not None
    due = ~tune & ((state.sweeps - state.tuning.sweeps) % PERIOD == 0) & problem.selecting
    return state._replace(support=patch(old, due, lambda: support(state, problem)))


def support(state: State, problem: Problem) -> Float[Array, "factor"]:
    """The log likelihood that each factor adds to the larger ones."""
    sizes = problem.prior.quadrature @ state.loadings**2
    rank = jnp.argsort(jnp.argsort(-sizes))

    def keep(deviations: Array, count: Array) -> tuple[Array, Array]:
        fewer = state.with_loadings(state.loadings * (rank < count))
        return _integrate(fewer._replace(deviations=deviations * (rank < count)[:, None]), problem)

    _, levels = lax.scan(keep, state.deviations, jnp.arange(problem.factors + 1), reverse=True)
    return problem.total(jnp.diff(levels, axis=0).sum(-1))[rank]


def _integrate(state: State, problem: Problem) -> tuple[Array, Float[Array, "subject"]]:
    """The deviations' modes, and each subject's log marginal likelihood."""
    offset = _predictor.offset(state, problem)

    def improve(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        """Take each subject's step, or shorten it if it overshoots."""
        old, count = carry
        new = _expand(state._replace(deviations=old.deviations + old.step), problem, offset)
        shorter = old._replace(step=old.step / 4, promise=old.promise / 4)
        better = new.height > old.height
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, shorter), count + 1

    def unsettled(carry: tuple[Iterate, Array]) -> Array:
        return (problem.total(carry[0].promise.sum()) > TOLERANCE) & (carry[1] < MOST_ITERATIONS)

    ones = jnp.ones_like(problem.counted)
    start = Iterate(state.deviations, -jnp.inf * ones, 0 * ones, 0 * state.deviations, ones)
    end, _ = lax.while_loop(unsettled, improve, (start, jnp.int32(0)))
    return end.deviations, end.height + end.log_volume


def _expand(state: State, problem: Problem, offset: Array | float) -> Iterate:
    rows, family, deviations = problem.rows, FAMILIES[problem.family], state.deviations
    at = rows.value, _grid.read(rows, state.curves(problem)) + offset, state.nuisance
    slope, curvature = family.secant(*at, 0.05)
    each = family.log_likelihood(*at) * rows.present
    height = (-(deviations**2).sum(0) / 2).at[rows.subject].add(each)
    gradient = state.loadings.T @ _grid.spread(problem, slope * rows.present) - deviations
    bands = _grid.weighted_bands(problem, curvature * rows.present)
    precision = _grid.grams(problem.evidence._replace(bands=bands), state.loadings)
    eye = jnp.eye(problem.factors, dtype=problem.dtype)[..., None]
    covariance, pivots, _ = _scores.invert(precision + eye, None, problem.active)
    step = _scores.apply(covariance, gradient)
    return Iterate(
        deviations, height, -jnp.log(pivots).sum(0) / 2, step, (step * gradient).sum(0) / 2
    )
