"""The mean and the coefficients of time-varying terms, with the scores integrated out."""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from nemo_jax.gibbs._numerics import banded, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.evidence import Pseudo
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.rows import spread_rows
from nemo_jax.gibbs._target.scores import ScoreConditional, absorb, score_coupling
from nemo_jax.gibbs._target.state import State


def draw_coefficients(
    random: Randomness,
    state: State,
    problem: Problem,
    pseudo: Pseudo,
    evidence: Evidence,
    given: ScoreConditional,
) -> tuple[State, ScoreConditional]:
    """(μ, ρ) from their joint Gaussian, given `given`'s covariances for the integrated scores."""
    size, count = len(state.mean), state.coefficients.size
    weight = pseudo.precision(state, problem)
    terms = zip(problem.terms, state.imputed, strict=True)
    design = jnp.concatenate([term.design(problem, z.values) for term, z in terms])
    weighted = design * weight
    on_grid = spread_rows(problem, weighted)
    typical = state._replace(deviations=given.constrain(given.mean, problem))
    residual = pseudo.value - linear_predictor(typical, problem)
    bands, cross, own, linear = problem.total(
        (
            evidence.bands.sum(-1) / state.sigma**2,
            (on_grid @ problem.counted).T,
            jnp.inner(design, weighted),
            jnp.concatenate([spread_rows(problem, weight * residual).sum(-1), weighted @ residual]),
        )
    )
    loadings = jnp.broadcast_to(state.loadings.T, (count, *state.loadings.T.shape))
    coupling = jnp.concatenate([score_coupling(state, evidence), loadings @ on_grid])
    response, lost, regained = absorb(problem, given, coupling)
    precision = jnp.block([[banded.densify(bands), cross], [cross.T, own]]) - lost + regained

    root = priors.current_root(state, problem, priors.MEAN)
    scale = problem.prior.coefficient_scale
    basis = block_diag(root.basis.T, scale * jnp.eye(count, dtype=problem.dtype))
    position = jnp.concatenate([root.whiten(state.mean), state.coefficients / scale])
    change = basis @ linalg.gaussian(
        basis.T @ precision @ basis + linalg.identity(basis),
        linear @ basis - position,
        random.normal(size + count),
    )
    state = state._replace(
        functions=state.functions.at[:, 0].add(change[:size]),
        coefficients=state.coefficients + change[size:],
    )
    return state, given._replace(mean=given.mean - jnp.tensordot(change, response, 1))
