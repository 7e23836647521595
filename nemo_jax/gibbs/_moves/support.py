"""Each factor's support where values are seen through a link or a limit.

Auxiliary variables are drawn to agree with every factor, so support given them is too large. Here
the true likelihood is integrated over each subject's scores by Laplace's method, with the factors
dropped one after another from the smallest up.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.between import eliminate, subject_conditional
from nemo_jax.gibbs._moves.scores import support_of
from nemo_jax.gibbs._numerics import batched, newton
from nemo_jax.gibbs._numerics.variates._normal_tail import patch
from nemo_jax.gibbs._target.evidence import Observed, grams
from nemo_jax.gibbs._target.likelihood import Pseudo
from nemo_jax.gibbs._target.outcomes import observe_with
from nemo_jax.gibbs._target.predictor import net_evidence, row_offset
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import read_rows, spread_rows, weighted_bands
from nemo_jax.gibbs._target.scores import score_conditional
from nemo_jax.gibbs._target.state import State

PERIOD = 10  # sweeps between evaluations, each of which costs as much as a few sweeps
TOLERANCE = 0.05  # of the log likelihood; support is compared with 3


def update_support(
    state: State, problem: Problem, observed: Observed, old: State, tune: Array
) -> State:
    """Evaluate the support now and then while selecting factors, and keep `old`'s between."""
    assert problem.selecting is not None
    due = ~tune & ((state.sweeps - state.tuning.sweeps) % PERIOD == 0) & problem.selecting

    def evaluate() -> Array:
        if problem.kinds or state.between or problem.family.direct:
            return linearised_support(state, problem, observed)
        return laplace_support(state, problem)

    kept = jnp.concatenate([each.support for each in (old, *old.between)])
    own, upper = jnp.split(patch(kept, due, evaluate), [problem.factors])
    between = tuple(level._replace(support=upper) for level in state.between)
    return state._replace(support=own, between=between)


def linearised_support(state: State, problem: Problem, observed: Observed) -> Array:
    """The Gaussian family's support, with the likelihood expanded about this state.

    It serves for visits, limits and several outcomes. The subjects' factors come last.
    """

    def linearise(state: State, problem: Problem) -> Pseudo:
        return problem.family.linearise(state, problem, (observed.value, observed.weight))

    evidence = net_evidence(state, problem, observe_with(linearise, state, problem))
    given = score_conditional(state, problem, evidence)
    found = [support_of(state, problem, given)]
    for level in state.between:
        upper = subject_conditional(state, problem, eliminate(state, problem, evidence, given))
        found.append(support_of(level, problem.subject_level, upper))
    return jnp.concatenate(found)


def laplace_support(state: State, problem: Problem) -> Float[Array, "factor"]:
    """The log likelihood that each factor adds to the larger ones."""
    if state.effects.size:  # a free effect stays when a factor goes
        effects = state.effects + state.loadings @ state.slopes
        state = state._replace(effects=effects, slopes=0 * state.slopes)
    sizes = problem.prior.quadrature @ state.loadings**2
    rank = jnp.argsort(jnp.argsort(-sizes))

    def keep(deviations: Array, count: Array) -> tuple[Array, Array]:
        fewer = state.with_loadings(state.loadings * (rank < count))
        return _integrate(fewer._replace(deviations=deviations * (rank < count)[:, None]), problem)

    _, levels = lax.scan(keep, state.deviations, jnp.arange(problem.factors + 1), reverse=True)
    return problem.total(jnp.diff(levels, axis=0).sum(-1))[rank]


def _integrate(state: State, problem: Problem) -> tuple[Array, Float[Array, "subject"]]:
    """The deviations' modes, and each subject's log marginal likelihood."""
    offset, ones = row_offset(state, problem), jnp.ones_like(problem.counted)
    end = newton.climb(
        lambda deviations: _expand(state._replace(deviations=deviations), problem, offset),
        newton.Iterate(state.deviations, -jnp.inf * ones, 0 * state.deviations, ones, 0 * ones),
        lambda promise: problem.total(promise.sum()) > TOLERANCE,
        lax.while_loop,
    )
    return end.position, end.height - end.curvature / 2


def _expand(state: State, problem: Problem, offset: Array | float) -> newton.Iterate:
    rows, family, deviations = problem.rows, problem.family, state.deviations
    at = rows.value, read_rows(rows, state.curves(problem)) + offset, state.nuisance
    slope, curvature = family.secant(*at, 0.05)
    each = family.log_likelihood(*at) * rows.present
    height = (-(deviations**2).sum(0) / 2).at[rows.subject].add(each)
    gradient = state.loadings.T @ spread_rows(problem, slope * rows.present) - deviations
    bands = weighted_bands(problem, curvature * rows.present)
    precision = grams(problem.evidence._replace(bands=bands), state.loadings)
    eye = jnp.eye(problem.factors, dtype=problem.dtype)[..., None]
    covariance, pivots, _ = batched.invert(precision + eye, None, problem.active)
    step = batched.apply(covariance, gradient)
    promise = (step * gradient).sum(0) / 2
    return newton.Iterate(deviations, height, step, promise, jnp.log(pivots).sum(0))
