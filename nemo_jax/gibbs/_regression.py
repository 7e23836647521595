"""The mean and the coefficients of time-varying terms, with the scores integrated out."""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid, _kernel, _linalg, _predictor, _scores
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._state import State


def score_coupling(state: State, evidence: Evidence) -> Float[Array, "factor grid subject"]:
    """(Q_iΛ)ᵀ/σ²: the precision between each subject's scores and the mean."""
    product = _grid.multiply(evidence.bands[:, :, None], state.loadings[..., None])
    return product.swapaxes(0, 1) / state.sigma**2


def absorb(
    problem: Problem, given: _scores.Conditional, coupling: Float[Array, "factor p subject"]
) -> tuple[Float[Array, "factor p subject"], Float[Array, "p p"], Float[Array, "p p"]]:
    """How the scores' means respond to p linear parameters, and the precision that this costs.

    The last result is the precision that the sum-to-zero constraint gives back.
    """
    response = _scores.apply(given.covariance[:, :, None], coupling)
    lost, summed = problem.total((jnp.einsum("kps,kqs->pq", coupling, response), response.sum(-1)))
    return response, lost, summed.T @ given.sum_precision @ summed


def draw_coefficients(
    noise: Noise,
    state: State,
    problem: Problem,
    pseudo: _predictor.Pseudo,
    evidence: Evidence,
    given: _scores.Conditional,
) -> tuple[State, _scores.Conditional]:
    """(μ, ρ) from their joint Gaussian, given `given`'s covariances for the integrated scores."""
    size, count = len(state.mean), state.coefficients.size
    weight = pseudo.precision(state, problem)
    design = jnp.concatenate(
        [
            term.design(problem, z.values)
            for term, z in zip(problem.terms, state.imputed, strict=True)
        ],
        1,
    )
    weighted = design * weight[:, None]
    on_grid = _grid.spread(problem, weighted)
    typical = state._replace(deviations=given.constrain(given.mean, problem))
    residual = pseudo.value - _predictor.predictor(typical, problem)
    bands, cross, own, linear = problem.total(
        (
            evidence.bands.sum(-1) / state.sigma**2,
            on_grid.sum(1),
            design.T @ weighted,
            jnp.concatenate(
                [_grid.spread(problem, weight * residual).sum(-1), residual @ weighted]
            ),
        )
    )
    coupling = jnp.concatenate(
        [score_coupling(state, evidence), jnp.einsum("gk,gsc->kcs", state.loadings, on_grid)], 1
    )
    response, lost, regained = absorb(problem, given, coupling)
    precision = jnp.block([[_grid.densify(bands), cross], [cross.T, own]]) - lost + regained

    root = _kernel.current_root(state, problem, _kernel.MEAN)
    scale = problem.prior.coefficient_scale
    basis = block_diag(root.basis.T, scale * jnp.eye(count, dtype=problem.dtype))
    position = jnp.concatenate([root.whiten(state.mean), state.coefficients / scale])
    change = basis @ _linalg.gaussian(
        basis.T @ precision @ basis + _linalg.identity(basis),
        linear @ basis - position,
        noise.normal(size + count),
    )
    state = state._replace(
        functions=state.functions.at[:, 0].add(change[:size]),
        coefficients=state.coefficients + change[size:],
    )
    return state, given._replace(mean=given.mean - jnp.einsum("kps,p->ks", response, change))
