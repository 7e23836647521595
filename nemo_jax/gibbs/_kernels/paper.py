"""Algorithm 1 of Matuk, Herring and Dunson, one factor at a time: the baseline and cross-check.

It is for one outcome at one level.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Evidence
from nemo_jax._core.priors import ProcessPrior
from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.functions import Candidate, Expansion, draw_function
from nemo_jax.gibbs._kernels.hyperparameters import SharedHyperparameters
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.density import VARIANCE_RATE, VARIANCE_SHAPE
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.predictor import multipliers, net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import prior_scatter
from nemo_jax.gibbs._model.statistics import Curvature
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness

TARGET_ACCEPTANCE = 0.234  # the paper's


def kernels(problem: Problem) -> Iterator[Kernel]:
    """Those of the mean and the factors, in order."""
    yield PaperMean()
    if not problem.factors:
        return
    yield PaperFactors()
    parent = problem.outcomes[0].prior.loadings
    if problem.shared and (parent.learn_length or parent.learn_amplitude):
        yield SharedHyperparameters(0, rounds=1, resmooths=False)
    if len(problem.covariates):
        yield PaperSlopes()


def draw_one_function(
    normal: Array, position: Position, problem: Problem, evidence: Evidence, column: Array | int
) -> Position:
    """From its full conditional. `column` is the integer `MEAN`, or a loading's as an array."""
    [parameters], weights = position.outcomes, multipliers(position, problem)
    functions, variance = parameters.functions, parameters.noise.sigma**2
    residual = evidence.linear - banded.multiply(evidence.bands, functions @ weights)
    weight = weights[column]
    curvature, gradient = problem.total((evidence.bands @ weight**2, residual @ weight))
    is_itself = jnp.arange(1, problem.factors + 1)[:, None] == column
    constraints = jnp.where(is_itself, 0, functions[:, 1:].T * problem.quadrature)
    if isinstance(column, int):
        constraints = constraints[:0]
    local = Expansion(
        functions[:, column], Curvature(curvature / variance), gradient / variance, constraints
    )
    basis = parameters.basis(_process(problem, column), column)
    [function], _ = draw_function(normal, [local], [basis], problem.levels[0].nu_loadings)
    return position.with_outcome(0, functions=functions.at[:, column].set(function))


def _process(problem: Problem, column: Array | int) -> ProcessPrior:
    prior = problem.outcomes[0].prior
    return prior.mean if isinstance(column, int) else prior.loadings


def draw_hyperparameters(
    steps: Float[Array, "2"],
    thresholds: Float[Array, "2"],
    position: Position,
    problem: Problem,
    column: Array | int,
) -> tuple[Position, Float[Array, "2"]]:
    """Random walks for a function's length scale and then its amplitude, and their log ratios."""
    [parameters], process = position.outcomes, _process(problem, column)

    def scored(candidate: Candidate) -> Candidate:
        basis = process.basis(candidate.length_index, candidate.amplitude)
        log_density = basis.log_density(candidate.function)
        log_density += process.log_hyperprior(candidate.length_index, candidate.amplitude)
        if not isinstance(column, int):
            covariance = nemo.product_covariance(problem, [basis], [parameters.functions[:, 1:].T])
            constants = nemo.log_conditional_constants(covariance, problem.levels[0].nu_loadings)
            log_density += constants[column - 1]
        return candidate._replace(log_density=log_density)

    present, log_ratios = scored(Candidate.of(parameters, column)), []
    growth = jnp.exp(steps[1]) if process.learn_amplitude else 1
    changes: Any = (process.index_step(steps[0]), 1), (0, growth)
    for (places, factor), threshold in zip(changes, thresholds, strict=True):
        index, amplitude = present.length_index + places, present.amplitude * factor
        proposal = scored(present._replace(length_index=index, amplitude=amplitude))
        log_ratios.append(proposal.log_density - present.log_density)
        present = choose(log_ratios[-1] + threshold > 0, proposal, present)
    return position._replace(outcomes=(present.into(parameters, column),)), jnp.stack(log_ratios)


def draw_factor(
    normal: Float[Array, "curve"],
    slack: Array,
    position: Position,
    problem: Problem,
    evidence: Evidence,
    j: Array,
) -> Position:
    """Factor j's deviations from N(P⁻¹b, P⁻¹), P = diag(λᵀQ_iλ/σ²) + (I + 11ᵀ/ν)/ψ."""
    [parameters], [scores] = position.outcomes, position.levels
    loading, psi = parameters.functions[:, j + 1], scores.variance[j]
    curves = parameters.functions @ multipliers(position, problem)
    coupling = banded.multiply(evidence.bands, loading[:, None]) / parameters.noise.sigma**2
    curvature = loading @ coupling
    linear = loading @ evidence.linear / parameters.noise.sigma**2 - (coupling * curves).sum(0)
    variance = problem.counted / (curvature + 1 / psi)
    free = variance * (linear + curvature * scores.deviations[j]) + jnp.sqrt(variance) * normal
    summed, spread = problem.total((free.sum(), variance.sum()))
    nu = psi * problem.levels[0].nu_scores
    drawn = free - variance * (summed + jnp.sqrt(nu) * slack) / (spread + nu)
    return position.with_scores(0, deviations=scores.deviations.at[j].set(drawn))


@dataclass(frozen=True)
class PaperMean(Kernel):
    """The mean, and then its length scale and amplitude given it."""

    label, target_acceptance = "paper_mean", TARGET_ACCEPTANCE

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return {"log_step": np.full(2, -1.0)}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        [evidence], normal = net_evidence(position, problem), random.normal(problem.quadrature.size)
        position = draw_one_function(normal, position, problem, evidence, MEAN)
        walks = jnp.exp(tuning["log_step"]) * random.normal(2), random.exponential(2)
        position, log_ratios = draw_hyperparameters(*walks, position, problem, MEAN)
        return position, Info.of(log_ratios[None])


@dataclass(frozen=True)
class PaperFactors(Kernel):
    """For each factor in turn: its loading, any hyperparameters of its own, and its scores."""

    label, target_acceptance = "paper_factors", TARGET_ACCEPTANCE

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return {"log_step": np.full((problem.factors, 2), -1.0)}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        [evidence], factors = net_evidence(position, problem), problem.factors
        normals = random.normal(factors, problem.quadrature.size + factors)
        steps = jnp.exp(tuning["log_step"]) * random.normal(factors, 2)
        thresholds, slacks = random.exponential(factors, 2), random.normal(factors)
        score_normals = random.shard_normal(factors, problem.counted.size)
        dimension = problem.total(problem.counted.sum()) + len(problem.covariates)
        gammas, valid = random.gamma(VARIANCE_SHAPE + dimension / 2, factors)
        # ψ only expands a loading's own amplitude. With any other, it would change the prior.
        expands = problem.outcomes[0].prior.loadings.learn_amplitude and not problem.shared

        def redraw(position: Position, j: Array) -> tuple[Position, Array]:
            position = draw_one_function(normals[j], position, problem, evidence, j + 1)
            log_ratios = jnp.zeros(2, problem.dtype)
            if not problem.shared:
                position, log_ratios = draw_hyperparameters(
                    steps[j], thresholds[j], position, problem, j + 1
                )
            position = draw_factor(score_normals[j], slacks[j], position, problem, evidence, j)
            if expands:
                old = position.levels[0].variance
                psi = (VARIANCE_RATE + prior_scatter(position, problem, 0)[j, j] / 2) / gammas[j]
                variance = old.at[j].set(jnp.where(valid[j], psi, old[j]))
                position = position.with_scores(0, variance=variance)
            return position, log_ratios

        end, log_ratios = lax.scan(redraw, position, jnp.arange(factors))
        return end, Info.of(log_ratios[None])


@dataclass(frozen=True)
class PaperSlopes(Kernel):
    """The slopes Θ, given the scores."""

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        [(deviations, slopes, variance)] = position.levels
        x, nu = problem.covariates, problem.levels[0].nu_scores
        gram, cross, x_sum, summed = problem.total(
            (x @ x.T, x @ deviations.T, x.sum(-1), deviations.sum(-1))
        )
        root = linalg.cholesky(gram + jnp.outer(x_sum, x_sum) / nu + linalg.identity(gram))
        linear = cross + jnp.outer(x_sum, summed) / nu - slopes.T
        scatter = random.normal(*linear.shape) * jnp.sqrt(variance)
        change = linalg.backward(root, linalg.forward(root, linear) + scatter).T
        moved = position.with_scores(0, slopes=slopes + change, deviations=deviations - change @ x)
        return moved, None
