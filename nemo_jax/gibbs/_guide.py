"""What warm-up learns about a family that is not Gaussian, to steer its trajectories by.

It is the likelihood's curvature, averaged over the chain. The curvature at the average would not
do: a subject informs only while it is near a category's edge, and that is seldom its average.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import _frames, _grid, _linalg, _predictor, _regression, _scores
from nemo_jax.gibbs._families import FAMILIES
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._state import Guide, State
from nemo_jax.gibbs._statistics import statistics

_HASTE = 8  # a trace of early warm-up would swamp the flattest directions, so forget fast
_SECANT = 0.5  # curvature is averaged over this distance to each side of the predictor


class Spread:
    """How the deviations vary given the functions, as the guide has it, with their sum held."""

    def __init__(self, guide: Guide, problem: Problem):
        self.problem, eye = problem, jnp.eye(problem.factors, dtype=problem.dtype)
        self.roots = guide.scores  # transposed, for each subject
        if problem.factors:
            precision = guide.scores + eye[..., None]
            _, _, roots = _scores.invert(precision, eye[..., None, None], problem.active)
            self.roots = roots * problem.counted
        self.covariance = _scores.apply(self.roots[:, :, None], self.roots).reshape(
            self.roots.shape
        )
        summed = problem.total(self.covariance.sum(-1)) + jnp.diag(~problem.in_use)
        self.sum_precision = _linalg.inverse(summed)[0] if problem.factors else summed

    def hold_sum(self, change: Float[Array, "factor subject"]) -> Array:
        pull = self.sum_precision @ self.problem.total(change.sum(-1))
        return change - _scores.apply(self.covariance, pull[:, None])

    def without_pull(self, gradient: Float[Array, "factor subject"]) -> Array:
        """The transpose of `hold_sum`."""
        summed = self.problem.total(_scores.apply(self.covariance, gradient).sum(-1))
        return gradient - (self.sum_precision @ summed)[:, None]


def learn(state: State, problem: Problem, tune: Array) -> State:
    """Fold this state into running means that forget early warm-up."""
    old, sweeps = state.tuning.guide, state.tuning.sweeps

    def refresh() -> Guide:
        facing = state
        if problem.factors:
            references = _frames.references(old, problem)
            facing = _frames.turn(state, _frames.towards(references, state.loadings, problem))
        weight = _HASTE / (sweeps + _HASTE)
        new = jax.tree.map(lambda a, b: a + weight * (b - a), old, _here(facing, problem))
        return new._replace(information=_information(new, problem))

    return state.with_tuning(guide=lax.cond(tune, refresh, lambda: old))


def support(state: State, problem: Problem) -> Float[Array, "factor"]:
    """Each factor's support under the averaged evidence.

    Auxiliary variables are drawn to agree with every factor, so their evidence overstates it.
    """
    arrays = state.tuning.guide.evidence
    evidence = Evidence(arrays[:-1], arrays[-1], jnp.zeros_like(problem.counted))
    return _scores.support(state, problem, _scores.conditional(state, problem, evidence))


def _here(state: State, problem: Problem) -> Guide:
    """The likelihood to second order in the curves, about this state."""
    curves = _grid.read(problem.rows, state.curves(problem))
    predictor = curves + _predictor.offset(state, problem)
    rows, family = problem.rows, FAMILIES[problem.family]
    below, above = lax.map(
        lambda shift: family.slope(rows.value, predictor + shift, state.nuisance) * rows.present,
        jnp.array([-_SECANT, _SECANT], problem.dtype),
    )
    curvature = jnp.maximum(below - above, 0) / (2 * _SECANT)
    linear = _grid.spread(problem, (below + above) / 2 + curvature * curves)
    evidence = Evidence(_grid.weighted_bands(problem, curvature), linear, 0 * problem.counted)
    blocks = jax.vmap(jax.vmap(_grid.densify, 2), 2)(statistics(state, problem, evidence).bands)
    weights = jnp.concatenate([problem.counted[None], state.scores(problem)])
    coupling = weights[:, None, None] * _regression.score_coupling(state, evidence)
    size = state.functions.size
    return Guide(
        evidence=jnp.concatenate([evidence.bands, linear[None]]),
        loadings=state.loadings,
        functions=blocks.swapaxes(1, 2).reshape(size, size),
        coupling=coupling.reshape(size, *state.deviations.shape),
        scores=_grid.grams(evidence, state.functions)[1:, 1:],
        information=state.tuning.guide.information,
    )


def _information(guide: Guide, problem: Problem) -> Float[Array, "all all"]:
    """The curvature in the functions that remains once the scores have followed them."""
    spread = Spread(guide, problem)
    _, lost, regained = _regression.absorb(problem, spread, guide.coupling)
    return guide.functions - lost + regained
