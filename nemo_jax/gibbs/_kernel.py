"""The Gaussian process priors of the mean and the loadings, and their hyperpriors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import State


class Root(NamedTuple):
    """A prior covariance as BBᵀ with B = vectors · diag(spreads).

    The columns of B fall off in size, so I + BᵀDB factorises accurately even in float32.
    """

    vectors: Float[Array, "grid grid"]
    spreads: Float[Array, "grid"]

    @property
    def matrix(self) -> Float[Array, "grid grid"]:
        return self.vectors * self.spreads[..., None, :]

    def whiten(self, function: Float[Array, "grid"]) -> Float[Array, "grid"]:
        return (function @ self.vectors) / self.spreads


def kind(k: Array) -> Array:
    """0 for the mean, 1 for a loading."""
    return jnp.minimum(k, 1)


def root(problem: Problem, k: Array, rung: Array, amplitude: Array) -> Root:
    ladder = problem.prior.ladder
    return Root(ladder.vectors[kind(k), rung], amplitude * ladder.spreads[kind(k), rung])


def roots(state: State, problem: Problem) -> Root:
    """The roots of all functions, stacked."""
    index = jnp.arange(problem.factors + 1)
    return jax.vmap(root, (None, 0, 0, 0))(problem, index, state.rung, state.amplitude)


def constraints(state: State, problem: Problem, k: Array) -> Float[Array, "grid factor"]:
    """Columns Wλ_j whose products with function k are penalised; zero where there is none."""
    others = (jnp.arange(1, problem.factors + 1) != k) & (k > 0)
    return problem.prior.quadrature[:, None] * state.loadings * others


def log_hyperprior(
    state: State, problem: Problem, k: Array, rung: Array, amplitude: Array
) -> Float[Array, ""]:
    """The log prior density of function k's rung and log amplitude, given the other rungs.

    Pooled loadings share one factor of the length scale's prior, which then describes their mean.
    """
    prior, ladder = problem.prior, problem.prior.ladder
    count = jnp.maximum(problem.active, 1).astype(problem.dtype)
    others = problem.in_use & (jnp.arange(1, problem.factors + 1) != k)
    gaps = ladder.log_length[1, rung] - ladder.log_length[1, state.rung[1:]]
    pooled = (k > 0) & (prior.pooling > 0)
    log_mass = ladder.log_mass[kind(k), rung]
    log_mass = jnp.where(
        pooled, (log_mass - prior.pooling * (gaps**2 * others).sum() / 2) / count, log_mass
    )
    on_ladder = (rung >= 0) & (rung < ladder.log_mass.shape[1])
    return jnp.where(on_ladder, log_mass, -jnp.inf) + log_amplitude_prior(problem, k, amplitude)


def log_amplitude_prior(problem: Problem, k: Array, amplitude: Array) -> Array:
    """The density of log τ when τ is half-normal."""
    return jnp.log(amplitude) - (amplitude / problem.prior.amplitude[kind(k)]) ** 2 / 2
