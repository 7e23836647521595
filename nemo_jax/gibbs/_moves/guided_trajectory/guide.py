"""What warm-up learns about a family that is not Gaussian, to steer its trajectories by.

It is the likelihood's curvature, averaged over the chain. The curvature at the average would not
do: a subject informs only while it is near a category's edge, and that is seldom its average.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.guided_trajectory.facing import references, towards
from nemo_jax.gibbs._numerics import banded, batched, linalg
from nemo_jax.gibbs._target.evidence import grams
from nemo_jax.gibbs._target.predictor import linear_predictor, multipliers
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import spread_rows, weighted_bands
from nemo_jax.gibbs._target.scores import absorb, score_coupling
from nemo_jax.gibbs._target.state import Guide, State
from nemo_jax.gibbs._target.statistics import statistics

_REACH = 0.5  # curvature is smoothed over this many times the noise's scale
# The information costs half a sweep. Once the means have settled, it is renewed only now and then.
_SETTLED, _RENEWAL = 30, 5  # tuning sweeps


class Spread:
    """How the deviations vary given the functions, as the guide has it, with their sum held."""

    def __init__(self, guide: Guide, problem: Problem):
        self.problem, eye = problem, jnp.eye(problem.factors, dtype=problem.dtype)
        self.roots = guide.scores  # transposed, for each subject
        if problem.factors:
            precision = guide.scores + eye[..., None]
            _, _, roots = batched.invert(precision, eye[..., None, None], problem.active)
            self.roots = roots * problem.counted
        self.covariance = batched.apply(self.roots[:, :, None], self.roots).reshape(
            self.roots.shape
        )
        summed = problem.total(self.covariance.sum(-1)) + problem.idle
        self.sum_precision = linalg.inverse(summed)[0] if problem.factors else summed

    def hold_sum(self, change: Float[Array, "factor subject"]) -> Array:
        pull = self.sum_precision @ self.problem.total(change.sum(-1))
        return change - batched.apply(self.covariance, pull[:, None])

    def without_pull(self, gradient: Float[Array, "factor subject"]) -> Array:
        """The transpose of `hold_sum`."""
        summed = self.problem.total(batched.apply(self.covariance, gradient).sum(-1))
        return gradient - (self.sum_precision @ summed)[:, None]


def learn_guide(state: State, problem: Problem, tune: Array) -> State:
    """Fold this state into running means that forget early warm-up."""
    old, weight = state.tuning.guide, state.tuning.weight
    due = (state.tuning.sweeps < _SETTLED) | (state.tuning.sweeps % _RENEWAL == _RENEWAL - 1)

    def refresh() -> Guide:
        facing = state
        if problem.factors:
            facing = state.turned(towards(references(old, problem), state.loadings, problem))
        new = jax.tree.map(lambda a, b: a + weight * (b - a), old, _here(facing, problem))
        information = lax.cond(due, lambda: _information(new, problem), lambda: old.information)
        return new._replace(information=information)

    return state.with_tuning(guide=lax.cond(tune, refresh, lambda: old))


def _here(state: State, problem: Problem) -> Guide:
    """The likelihood's Gauss-Newton curvature at this state."""
    rows, family = problem.rows, problem.family
    at = linear_predictor(state, problem), family.given(state, problem), _REACH * state.sigma
    state = state._replace(sigma=jnp.ones_like(state.sigma))  # the curvature includes it
    _, curvature = family.secant(rows.value, *at)
    evidence = problem.evidence._replace(bands=weighted_bands(problem, curvature * rows.present))
    blocks = jax.vmap(jax.vmap(banded.densify, 2), 2)(statistics(state, problem, evidence).bands)
    weights = multipliers(state, problem)
    size = state.functions.size
    functions = blocks.swapaxes(1, 2).reshape(size, size)
    coupling = weights[:, None, None] * score_coupling(state, evidence)
    coupling = coupling.reshape(size, *state.deviations.shape)
    if family.steered:
        shared, own = family.steered_curvature(*at)
        on_curves = spread_rows(problem, shared * rows.present)
        cross, own = problem.total(((weights @ on_curves.mT).reshape(-1, size), own @ rows.present))
        functions = jnp.block([[functions, cross.T], [cross, own]])
        coupling = jnp.concatenate([coupling, state.loadings.T @ on_curves])
    return Guide(
        loadings=state.loadings,
        functions=functions,
        coupling=coupling,
        scores=grams(evidence, state.functions)[1:, 1:],
        information=state.tuning.guide.information,
    )


def _information(guide: Guide, problem: Problem) -> Float[Array, "all all"]:
    """The curvature in the functions that remains once the scores have followed them."""
    spread = Spread(guide, problem)
    _, lost, regained = absorb(problem, spread, guide.coupling)
    return guide.functions - lost + regained
