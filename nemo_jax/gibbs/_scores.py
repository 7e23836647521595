"""The scores of all subjects and factors at once, and their regression on covariates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import _grid, _linalg
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._state import State


class Conditional(NamedTuple):
    """Independent Gaussians for the subjects' deviations, before they are made to sum to zero."""

    mean: Float[Array, "factor subject"]
    covariance: Float[Array, "factor factor subject"]  # zero for padding
    scatter: Float[Array, "factor subject"]  # a zero-mean draw, if normals were supplied
    sum_precision: Float[Array, "factor factor"]  # (Σ covariance + ν I)⁻¹
    log_likelihood: Float[Array, ""]  # without the constraint's pull on the means, or σ's power

    def constrain(
        self, free: Float[Array, "factor subject"], problem: Problem, slack: Array | float = 0.0
    ) -> Float[Array, "factor subject"]:
        """Condition on the sum being zero but for `slack`: a rank-K Woodbury correction."""
        pull = self.sum_precision @ (problem.total(free.sum(-1)) + slack)
        return free - apply(self.covariance, pull[:, None])


def apply(matrices: Float[Array, "k k subject"], vectors: Float[Array, "k *rest"]) -> Array:
    """Each subject's symmetric matrix times its vector, in a form that vectorises on a CPU."""
    terms = [row * entry for row, entry in zip(matrices, vectors, strict=True)]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(matrices.shape[1:], matrices.dtype)


def invert(
    precision: Float[Array, "k k subject"], normal: Float[Array, "k subject"] | None, count: Array
) -> tuple[Float[Array, "k k subject"], Float[Array, "k subject"], Float[Array, "k subject"]]:
    """Inverses, elimination pivots and zero-mean draws, by Gauss-Jordan across subjects.

    Only the first `count` pivots are eliminated; the rest of each matrix is taken to be I. Normals
    of shape (k, draw, 1, subject) give several draws.
    """
    index = jnp.arange(len(precision))[:, None]

    def pivot_row(matrix: Array, k: Array) -> tuple[Array, Array, Array]:
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row = jnp.where(index == k, -1, row)
        return row, row / pivot, pivot

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, pivots, scatter, row, scaled, pivot = carry
        others = ((index != k) & (k != index.T))[..., None]
        matrix = matrix * others - row[:, None] * scaled
        if normal is not None:  # the eliminated part of the row is a row of the inverse root
            scatter += (index <= k) * row * (normal[k] * lax.rsqrt(pivot))
        pivots = lax.dynamic_update_index_in_dim(pivots, pivot, k, 0)
        return matrix, pivots, scatter, *pivot_row(matrix, k + 1)

    ones = jnp.ones_like(precision[0])
    scatter = 0 * ones if normal is None else 0 * ones * normal[0]
    carry = (precision, ones, scatter, *pivot_row(precision, jnp.int32(0)))
    matrix, pivots, scatter, *_ = lax.fori_loop(0, count, eliminate, carry)
    return matrix * jnp.where(index < count, -1, 1)[..., None], pivots, scatter


def conditional(
    state: State, problem: Problem, evidence: Evidence, normal: Array | None = None
) -> Conditional:
    """N(V_i h_i, V_i) for each subject, with V_i⁻¹ = I + ΛᵀQ_iΛ/σ²."""
    gram = _grid.grams(evidence, state.functions) / state.sigma**2
    projection = state.functions.T @ evidence.linear / state.sigma**2
    misfit = evidence.squares / state.sigma**2 - 2 * projection[0] + gram[0, 0]
    data_precision, linear = gram[1:, 1:], projection[1:] - gram[0, 1:]
    if not problem.factors:
        log_likelihood = -problem.total(misfit.sum()) / 2
        return Conditional(linear, data_precision, linear, gram[1:, 1:, 0], log_likelihood)
    if len(problem.covariates):
        expected = state.slopes @ problem.covariates
        shift = apply(data_precision, expected)
        misfit += (expected * (shift - 2 * linear)).sum(0)
        linear -= shift
    eye = _linalg.identity(gram[1:, 1:, 0])
    covariance, pivots, scatter = invert(data_precision + eye[..., None], normal, problem.active)
    covariance *= problem.counted
    mean = apply(covariance, linear)
    energy = (jnp.log(pivots) - linear * mean).sum(0) + misfit
    summed, energy = problem.total((covariance @ problem.counted, energy.sum()))
    sum_precision, half_log_det = _linalg.inverse(summed + problem.prior.nu_scores * eye)
    scatter *= problem.counted
    return Conditional(mean, covariance, scatter, sum_precision, -energy / 2 - half_log_det)


def draw_deviations(noise: Noise, state: State, problem: Problem, given: Conditional) -> State:
    """ξ from ∏ N(ξ_i; V_i h_i, V_i) · exp(-|Σ ξ_i|² / 2ν), with each factor's support."""
    slack = jnp.sqrt(problem.prior.nu_scores) * noise.normal(problem.factors)
    deviations = given.constrain(given.mean + given.scatter, problem, slack)
    # The Savage-Dickey ratio: prior over posterior density of a factor's scores at zero.
    expected = state.slopes @ problem.covariates
    variance = jnp.diagonal(given.covariance).T + (1 - problem.counted)
    gained = jnp.log(variance) + (given.mean + expected) ** 2 / variance - expected**2
    support = problem.total(gained @ problem.counted) / 2
    return state._replace(deviations=deviations, support=support)


def draw_slopes(
    noise: Noise, state: State, problem: Problem, given: Conditional
) -> tuple[State, Conditional]:
    """Θ from its Gaussian conditional with the deviations integrated out; its prior is N(0, I)."""
    x, size = problem.covariates, state.slopes.size
    resolved = _linalg.identity(given.sum_precision)[..., None] * problem.counted - given.covariance
    precision, leverage, linear, summed = problem.total(
        (
            jnp.einsum("kls,pqs->kplq", resolved, x[:, None] * x).reshape(size, size),
            jnp.einsum("kls,ps->kpl", resolved, x).reshape(size, -1),
            (given.mean @ x.T).ravel(),
            given.mean.sum(-1),
        )
    )
    precision += leverage @ given.sum_precision @ leverage.T + _linalg.identity(precision)
    linear += leverage @ (given.sum_precision @ summed) - state.slopes.ravel()
    change = _linalg.gaussian(precision, linear, noise.normal(size)).reshape(state.slopes.shape)
    mean = given.mean - apply(resolved, change @ x)
    return state._replace(slopes=state.slopes + change), given._replace(mean=mean)


def prior_scatter(state: State, problem: Problem) -> Float[Array, "factor factor"]:
    """The matrix whose trace is twice the prior energy of the deviations and the slopes."""
    deviations = state.deviations
    products, summed = problem.total((deviations @ deviations.T, deviations @ problem.counted))
    products += jnp.outer(summed, summed) / problem.prior.nu_scores
    return products + state.slopes @ state.slopes.T
