"""The mean and the coefficients of time-varying terms, with the scores integrated out."""

from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid, _kernel, _linalg, _predictor, _scores
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._state import State


class Scatter(Protocol):
    """The scores' covariances, and the precision of their sum."""

    @property
    def covariance(self) -> Float[Array, "factor factor subject"]: ...

    @property
    def sum_precision(self) -> Float[Array, "factor factor"]: ...


def score_coupling(state: State, evidence: Evidence) -> Float[Array, "grid factor subject"]:
    """Q_iΛ/σ²: the precision between each subject's scores and the mean."""
    product = _grid.multiply(evidence.bands[:, :, None], state.loadings[..., None])
    return product / state.sigma**2


def absorb(
    problem: Problem, given: Scatter, coupling: Float[Array, "p factor subject"]
) -> tuple[Float[Array, "p factor subject"], Float[Array, "p p"], Float[Array, "p p"]]:
    """How the scores' means respond to p linear parameters, and the precision that this costs.

    The last result is the precision that the sum-to-zero constraint gives back.
    """
    terms = (row * coupling[:, k, None] for k, row in enumerate(given.covariance))
    # The barrier keeps XLA from recomputing the sum inside the transpose that follows.
    response = lax.optimization_barrier(sum(terms, jnp.zeros_like(coupling)))
    products = jnp.tensordot(coupling, response, ((1, 2), (1, 2)))
    lost, summed = problem.total((products, response @ problem.counted))
    return response, lost, summed @ given.sum_precision @ summed.T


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
    terms = zip(problem.terms, state.imputed, strict=True)
    design = jnp.concatenate([term.design(problem, z.values) for term, z in terms])
    weighted = design * weight
    on_grid = _grid.spread(problem, weighted)
    typical = state._replace(deviations=given.constrain(given.mean, problem))
    residual = pseudo.value - _predictor.predictor(typical, problem)
    bands, cross, own, linear = problem.total(
        (
            evidence.bands.sum(-1) / state.sigma**2,
            (on_grid @ problem.counted).T,
            jnp.inner(design, weighted),
            jnp.concatenate(
                [_grid.spread(problem, weight * residual).sum(-1), weighted @ residual]
            ),
        )
    )
    loadings = jnp.broadcast_to(state.loadings.T, (count, *state.loadings.T.shape))
    coupling = jnp.concatenate([score_coupling(state, evidence), loadings @ on_grid])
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
    return state, given._replace(mean=given.mean - jnp.tensordot(change, response, 1))
