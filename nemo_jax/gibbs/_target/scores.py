"""The scores given everything else, and what integrating them out leaves."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import banded, batched, linalg
from nemo_jax.gibbs._target.evidence import grams
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.state import State


class ScoreConditional(NamedTuple):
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
        return free - batched.apply(self.covariance, pull[:, None])


def score_conditional(
    state: State, problem: Problem, evidence: Evidence, normal: Array | None = None
) -> ScoreConditional:
    """N(V_i h_i, V_i) for each subject, with V_i⁻¹ = I + ΛᵀQ_iΛ/σ²."""
    gram = grams(evidence, state.functions) / state.sigma**2
    projection = state.functions.T @ evidence.linear / state.sigma**2
    misfit = evidence.squares / state.sigma**2 - 2 * projection[0] + gram[0, 0]
    gram, projection, misfit = problem.across((gram, projection, misfit))
    data_precision, linear = gram[1:, 1:], projection[1:] - gram[0, 1:]
    if not problem.factors:
        log_likelihood = -problem.total(misfit.sum()) / 2
        return ScoreConditional(linear, data_precision, linear, gram[1:, 1:, 0], log_likelihood)
    if len(problem.covariates):
        expected = state.slopes @ problem.covariates
        shift = batched.apply(data_precision, expected)
        misfit += (expected * (shift - 2 * linear)).sum(0)
        linear -= shift
    return conditional_of(problem, data_precision, linear, misfit, normal)


def conditional_of(
    problem: Problem,
    data_precision: Float[Array, "factor factor subject"],
    linear: Float[Array, "factor subject"],
    misfit: Float[Array, "subject"] | float,
    normal: Array | None,
) -> ScoreConditional:
    """From each subject's log likelihood for its deviations, ξ·linear - (ξ·Pξ + misfit)/2."""
    eye = linalg.identity(data_precision[..., 0])
    covariance, pivots, scatter = batched.invert(
        data_precision + eye[..., None], normal, problem.active
    )
    covariance *= problem.counted
    mean = batched.apply(covariance, linear)
    energy = (jnp.log(pivots) - linear * mean).sum(0) + misfit
    summed, energy = problem.total((covariance @ problem.counted, energy.sum()))
    sum_precision, half_log_det = linalg.inverse(summed + problem.prior.nu_scores * eye)
    scatter *= problem.counted
    return ScoreConditional(mean, covariance, scatter, sum_precision, -energy / 2 - half_log_det)


def prior_scatter(state: State, problem: Problem) -> Float[Array, "factor factor"]:
    """The matrix whose trace is twice the prior energy of the deviations and the slopes."""
    deviations = state.deviations
    products, summed = problem.total((deviations @ deviations.T, deviations @ problem.counted))
    products += jnp.outer(summed, summed) / problem.prior.nu_scores
    return products + state.slopes @ state.slopes.T


class Scatter(Protocol):
    """The scores' covariances, and the precision of their sum."""

    @property
    def covariance(self) -> Float[Array, "factor factor subject"]: ...

    @property
    def sum_precision(self) -> Float[Array, "factor factor"]: ...


def score_coupling(state: State, evidence: Evidence) -> Float[Array, "grid factor subject"]:
    """Q_iΛ/σ²: the precision between each subject's scores and the mean."""
    product = banded.multiply(evidence.bands[:, :, None], state.loadings[..., None])
    return product / state.sigma**2


def absorb(
    problem: Problem, given: Scatter, coupling: Float[Array, "p factor subject"]
) -> tuple[Float[Array, "p factor subject"], Float[Array, "p p"], Float[Array, "p p"]]:
    """How the scores' means respond to p linear parameters, and the precision that this costs.

    The last result is the precision that the sum-to-zero constraint gives back.
    """
    terms = (row * coupling[:, k, None] for k, row in enumerate(given.covariance))
    # The barrier keeps XLA from recomputing the sum for each use.
    response = lax.optimization_barrier(sum(terms, jnp.zeros_like(coupling)))
    # A product over two axes at once would have XLA transpose one side, which takes the longer.
    products = jnp.inner(*(lax.collapse(each, 1) for each in (coupling, response)))
    lost, summed = problem.total((products, response @ problem.counted))
    return response, lost, summed @ given.sum_precision @ summed.T
