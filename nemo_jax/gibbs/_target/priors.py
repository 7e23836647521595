"""The Gaussian process priors of the mean and the loadings, and their hyperpriors."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State

MEAN, LOADING = 0, 1
Index = Array | int


class Root(NamedTuple):
    """A prior as f = Σ z_j spreads_j shapes_j, with z standard normal and the shapes orthonormal.

    The spreads fall off, so with B = `basis`, I + BDBᵀ factorises accurately even in float32.
    """

    shapes: Float[Array, "component grid"]
    spreads: Float[Array, "component"]
    quadrature: Float[Array, "grid"]

    @property
    def basis(self) -> Float[Array, "component grid"]:
        return self.spreads[:, None] * self.shapes

    def coefficients(self, functions: Float[Array, "*k grid"]) -> Float[Array, "*k component"]:
        return jnp.inner(functions * self.quadrature, self.shapes)

    def whiten(self, functions: Float[Array, "*k grid"]) -> Float[Array, "*k component"]:
        return self.coefficients(functions) / self.spreads


def kind(k: Index) -> Index:
    return min(k, LOADING) if isinstance(k, int) else jnp.minimum(k, LOADING)


def root(problem: Problem, k: Index, rung: Array, amplitude: Array | float) -> Root:
    ladder = problem.prior.ladder
    spreads = amplitude * ladder.spreads[kind(k), rung]
    return Root(ladder.shapes[kind(k), rung], spreads, problem.prior.quadrature)


def current_root(state: State, problem: Problem, k: Index) -> Root:
    return root(problem, k, state.rung[k], state.amplitude[k])


def effect_root(problem: Problem) -> Root:
    prior = problem.prior
    return Root(prior.effect_shapes, prior.effect_spreads, prior.quadrature)


def constraints(state: State, problem: Problem, k: Index) -> Float[Array, "factor grid"]:
    """Rows Wλ_j whose products with loading k are penalised; zero in its own place."""
    others = jnp.arange(1, problem.factors + 1) != k
    return others[:, None] * state.loadings.T * problem.prior.quadrature


def inner_products(loadings: Float[Array, "grid factor"], problem: Problem) -> Array:
    return problem.across((loadings.T * problem.prior.quadrature) @ loadings)


def spacing(problem: Problem, k: Index) -> Float[Array, ""]:
    """The step in log length scale from one rung to the next."""
    log_length = problem.prior.ladder.log_length
    return log_length[kind(k), 1] - log_length[kind(k), 0]


def log_hyperprior(problem: Problem, k: Index, rung: Array, amplitude: Array) -> Float[Array, ""]:
    """The log prior density of function k's rung and log amplitude."""
    log_mass = problem.prior.ladder.log_mass
    on_ladder = (rung >= 0) & (rung < log_mass.shape[1])
    log_mass = jnp.where(on_ladder, log_mass[kind(k), rung], -jnp.inf)
    return log_mass + log_amplitude_prior(problem, k, amplitude)


def log_amplitude_prior(problem: Problem, k: Index, amplitude: Array) -> Array:
    """The density of log τ when τ is half-normal."""
    return jnp.log(amplitude) - (amplitude / problem.prior.amplitude[kind(k)]) ** 2 / 2
