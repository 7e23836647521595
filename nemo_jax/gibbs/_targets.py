"""The two densities that the Hamiltonian move explores, besides the functions' own prior.

Gibbs steps crawl when two blocks pin each other: scores and functions, if subjects have few precise
points, or auxiliary variables and everything else, if outcomes are rare. Each target here
integrates out the block that does the pinning.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs import _grid, _predictor, _regression, _scores
from nemo_jax.gibbs._families import FAMILIES
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._state import State
from nemo_jax.gibbs._statistics import statistics


class Target(Protocol):
    """A log density of the functions and of some extra coordinates, scaled to unit mass."""

    def steps(self, state: State) -> Int[Array, ""]:
        """The trajectory's length. It may depend on the state's tuning only."""

    def momentum(self, noise: Noise) -> Array: ...

    def kinetic(self, momentum: Array) -> Float[Array, ""]: ...

    def displace(self, state: State, extra: Array) -> State: ...

    def evaluate(self, state: State) -> tuple[Array, Float[Array, "grid function"], Array]:
        """The log density, and its gradients in the functions and the extra coordinates.

        The gradients only steer, so they may be approximate; the density decides acceptance.
        """

    def information(self, state: State) -> tuple[Float[Array, "2 grid grid"], Array]:
        """Estimates, at this state, of `Tuning.information` and `Tuning.score_information`."""


def _pinning(state: State, problem: Problem) -> Float[Array, ""]:
    """How many times more precisely than the prior the data fix an average subject's scores."""
    known, subjects = problem.total((state.tuning.score_information.sum(), problem.counted.sum()))
    return known / subjects


class Marginal:
    """Gaussian curves with the scores integrated out. The extra coordinate is log σ."""

    def __init__(self, state: State, problem: Problem, evidence: Evidence):
        self.problem, self.evidence = problem, evidence
        known = state.tuning.score_information
        self.count, self.squares, spent = problem.total(
            (problem.rows.present.sum(), evidence.squares.sum(), (known / (1 + known)).sum())
        )
        self.scale = (2 * jnp.maximum(self.count - spent, self.count / 10)) ** -0.5

    def steps(self, state: State) -> Array:
        """None when the scores are loose enough for Gibbs steps to do as well for less."""
        pinning = _pinning(state, self.problem)
        return jnp.where(pinning < 30, 0, jnp.clip(jnp.sqrt(pinning) / 2, 4, 6)).astype(jnp.int32)

    def momentum(self, noise: Noise) -> Array:
        return noise.normal()

    def kinetic(self, momentum: Array) -> Array:
        return momentum**2 / 2

    def displace(self, state: State, extra: Array) -> State:
        return state._replace(sigma=state.sigma * jnp.exp(self.scale * extra))

    def evaluate(self, state: State) -> tuple[Array, Array, Array]:
        problem, prior = self.problem, self.problem.prior
        given = _scores.conditional(state, problem, self.evidence)
        summed = problem.total(given.mean.sum(-1))
        power, rate = self.count + 2 * prior.noise_shape, prior.noise_rate / state.sigma**2
        log_density = given.log_likelihood - summed @ given.sum_precision @ summed / 2
        log_density -= power * jnp.log(state.sigma) + rate
        typical = state._replace(deviations=given.constrain(given.mean, problem))
        sums = statistics(typical, problem, self.evidence, given.covariance)
        gradient = sums.gradient(state.functions)
        misfit = self.squares / state.sigma**2 - (state.functions * (sums.linear + gradient)).sum()
        return log_density, gradient, self.scale * (misfit + 2 * rate - power)

    def information(self, state: State) -> tuple[Array, Array]:
        problem = self.problem
        given = _scores.conditional(state, problem, self.evidence)
        coupling = _regression.score_coupling(state, self.evidence)
        _, lost, regained = _regression.absorb(problem, given, coupling)
        free = _grid.densify(problem.total(self.evidence.bands.sum(-1))) / state.sigma**2 - lost
        known = _grid.pairings(self.evidence.bands, state.loadings.T, state.loadings.T)
        return jnp.stack([free + regained, free]), known / state.sigma**2


class Unaugmented:
    """Any other family, without its auxiliary variables. The extra coordinates are the deviations.

    Their sums over subjects, which the prior pins, stay where they are.
    """

    def __init__(self, state: State, problem: Problem):
        self.problem, self.offset = problem, _predictor.offset(state, problem)
        moving = problem.in_use[:, None] * problem.counted
        self.scale = moving * (1 + state.tuning.score_information) ** -0.5

    def steps(self, state: State) -> Array:
        """Longer the more tightly scores and functions pin each other, as far as cost allows."""
        affordable = jnp.clip(1e5 / self.problem.total(self.problem.rows.present.sum()), 4, 24)
        return jnp.clip(5 * jnp.sqrt(_pinning(state, self.problem)), 4, affordable).astype(
            jnp.int32
        )

    def momentum(self, noise: Noise) -> Array:
        return self._keep_sums(noise.shard_normal(*self.scale.shape) * (self.scale > 0))

    def kinetic(self, momentum: Array) -> Array:
        return self.problem.total((momentum**2).sum()) / 2

    def displace(self, state: State, extra: Array) -> State:
        return state._replace(deviations=state.deviations + self.scale * extra)

    def evaluate(self, state: State) -> tuple[Array, Array, Array]:
        problem = self.problem
        log_likelihood, slope = self._derivatives(state)
        pull = _grid.spread(problem, slope)
        weights = jnp.concatenate([problem.counted[None], state.scores(problem)])
        log_density, gradient = problem.total(
            (log_likelihood.sum() - (state.deviations**2).sum() / 2, pull @ weights.T)
        )
        force = self.scale * (state.loadings.T @ pull - state.deviations)
        return log_density, gradient, self._keep_sums(force)

    def information(self, state: State) -> tuple[Array, Array]:
        problem, step = self.problem, 0.5
        curvature = self._derivatives(state, -step)[1] - self._derivatives(state, step)[1]
        bands = _grid.weighted_bands(problem, curvature / (2 * step))
        summed = _grid.densify(problem.total(bands.sum(-1)))
        return jnp.stack([summed, summed]), _grid.pairings(
            bands, state.loadings.T, state.loadings.T
        )

    def _derivatives(self, state: State, shift: float = 0.0) -> tuple[Array, Array]:
        rows, family = self.problem.rows, FAMILIES[self.problem.family]
        predictor = _grid.read(rows, state.curves(self.problem)) + self.offset + shift
        return jax.jvp(
            lambda f: family.log_likelihood(rows.value, f, state.nuisance) * rows.present,
            (predictor,),
            (jnp.ones_like(predictor),),
        )

    def _keep_sums(self, x: Array) -> Array:
        along, norm = self.problem.total(((self.scale * x).sum(-1), (self.scale**2).sum(-1)))
        return x - self.scale * (along / jnp.where(norm > 0, norm, 1))[:, None]
