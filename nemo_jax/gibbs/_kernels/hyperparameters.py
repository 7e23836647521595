"""The length scale and amplitude that a level's loadings share in each outcome, by default.

Given hyperparameters of their own, loadings gain prior density by rotating until one holds all the
roughness. That bends them away from the principal axes and splits the posterior into modes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax._core.priors import Basis
from nemo_jax.gibbs._kernels.base import Info, LevelKernel, Phase, Step, Tuning
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.statistics import Curvature, statistics
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import walk
from nemo_jax.gibbs._numerics.randomness import Randomness

Pieces = list[Float[Array, "factor grid"]]  # the loadings, by outcome


class _Candidate(NamedTuple):
    loadings: Pieces
    length_index: Int[Array, "outcome"]
    amplitude: Float[Array, "outcome"]
    squares: Float[Array, "outcome"]  # of the loadings, whitened at an amplitude of 1
    log_likelihood: Float[Array, ""]  # relative to the position's
    log_density: Float[Array, ""]


def resmooth(
    loadings: Pieces,
    bases: Sequence[Basis],
    curvatures: Sequence[Curvature],
    growth: Float[Array, "outcome"],
    weights: Sequence[float],
) -> tuple[Pieces, Float[Array, ""]]:
    """The loadings that go with amplitudes grown by these factors, and the map's log Jacobian.

    Components that the data do not inform grow with the amplitude, or they would pin it, and the
    others stay: a partially non-centred step (Papaspiliopoulos, Roberts and Sköld 2007).
    Gram-Schmidt then restores all inner products, in which the outcomes have these `weights`.
    """
    stretches, coefficients = [], []
    for piece, basis, curvature, factor in zip(loadings, bases, curvatures, growth, strict=True):
        informed = (curvature.after(basis.root) * basis.root).sum(-1)
        stretch = jnp.sqrt((1 + informed) / (factor**-2 + informed))
        stretches.append(jnp.where(basis.quadrature > 0, stretch, 1))
        coefficients.append(basis.coefficients(piece))
    before, stretch = jnp.hstack(coefficients), jnp.concatenate(stretches)
    both = jnp.stack([before, before * stretch])
    sizes = [basis.sds.size for basis in bases]
    old_root, new_root = linalg.cholesky(
        both * np.repeat(weights, sizes).astype(both.dtype) @ both.mT
    )
    change = old_root @ linalg.forward(new_root, both[1]) - before

    factors, points = len(before), sum((basis.quadrature > 0).sum() for basis in bases)
    powers = points + factors - 1 - 2 * jnp.arange(factors)
    log_jacobian = factors * jnp.log(stretch).sum()
    log_jacobian -= (powers * jnp.log(new_root.diagonal() / old_root.diagonal())).sum()
    changes = jnp.split(change, np.cumsum(sizes)[:-1], 1)
    pieces = zip(loadings, changes, bases, strict=True)
    return [piece + step @ basis.eigenfunctions for piece, step, basis in pieces], log_jacobian


@dataclass(frozen=True)
class SharedHyperparameters(LevelKernel):
    """The loadings' length scale and amplitude, by Metropolis steps.

    Two kinds alternate. One slides along the ridge of equal roughness: with a new length scale
    comes the amplitude that keeps the whitened loadings' size. The other changes the amplitude and,
    if `resmooths`, the loadings with it. All outcomes take their steps together.

    The stand-in for the NeMO prior's constant is evaluated at the loadings that the kernel began
    with. So for one outcome, as ν → 0, the amplitude's step is exact.
    """

    rounds: int
    resmooths: bool = True
    label = "hyperparameters"

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        """For the length scale, and for the amplitude."""
        return {"log_step": np.full((2, len(problem.outcomes)), -1.0)}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        columns, level = position.columns(self.level), problem.levels[self.level]
        parents = [outcome.parent(self.level) for outcome in problem.outcomes]
        first = [parameters.functions[:, columns].T for parameters in position.outcomes]
        learnt = np.array([parents[0].learn_length, parents[0].learn_amplitude])
        sums = statistics(position, problem) if self.resmooths else []
        curvatures = [outcome_sums.curvature(MEAN) for outcome_sums in sums]

        def grow(old: _Candidate, bases: list[Basis], growth: Array) -> tuple[Pieces, Array, Array]:
            weights = [outcome.weight for outcome in problem.outcomes]
            loadings, log_jacobian = resmooth(old.loadings, bases, curvatures, growth, weights)
            gain = jnp.zeros_like(log_jacobian)
            for parameters, outcome_sums, new in zip(
                position.outcomes, sums, loadings, strict=True
            ):
                functions = parameters.functions
                widths = (0, 0), (columns.start, functions.shape[1] - columns.stop)
                change = jnp.pad(new.T - functions[:, columns], widths)
                slope = outcome_sums.gradient(functions) - outcome_sums.curvature_times(change) / 2
                gain += (change * slope).sum()
            return loadings, log_jacobian, gain

        def attempt(old: _Candidate, step: tuple[Array, Array]) -> tuple[_Candidate, Array]:
            (on_length, on_amplitude), normal = step
            length_step, amplitude_step = jnp.exp(tuning["log_step"]) * normal
            length_step = jnp.where(on_length, length_step, 0)
            growth = jnp.exp(jnp.where(on_amplitude, amplitude_step, 0))
            index = old.length_index + jnp.stack(
                [parent.index_step(size) for parent, size in zip(parents, length_step, strict=True)]
            )
            bases = [parent.basis(index[i], old.amplitude[i]) for i, parent in enumerate(parents)]
            moved = unmoved = old.loadings, jnp.zeros_like(old.log_density), old.log_likelihood
            if self.resmooths and learnt[1]:
                moved = lax.cond(on_amplitude, lambda: grow(old, bases, growth), lambda: unmoved)
            loadings, log_jacobian, log_likelihood = moved

            whitened = [basis.whiten(piece) for basis, piece in zip(bases, loadings, strict=True)]
            squares = jnp.stack([(piece**2).sum() for piece in whitened]) * old.amplitude**2
            if learnt[1]:
                growth = jnp.where(on_length, jnp.sqrt(squares / old.squares), growth)
            amplitude = old.amplitude * growth
            bases = [basis._replace(sds=basis.sds * growth[i]) for i, basis in enumerate(bases)]
            covariance = nemo.product_covariance(problem, bases, first)
            log_density = log_likelihood - (squares / amplitude**2).sum() / 2
            log_density += nemo.log_conditional_constants(covariance, level.nu_loadings).sum()
            for i, (parent, basis) in enumerate(zip(parents, bases, strict=True)):
                log_density += parent.log_hyperprior(index[i], amplitude[i])
                log_density -= level.factors * basis.half_log_det
            new = _Candidate(loadings, index, amplitude, squares, log_likelihood, log_density)
            return new, log_density - old.log_density + log_jacobian

        index = jnp.stack([x.length_index[columns.start] for x in position.outcomes])
        amplitude = jnp.stack([x.amplitude[columns.start] for x in position.outcomes])
        zero = jnp.zeros((), problem.dtype)
        start = _Candidate(first, index, amplitude, jnp.ones_like(amplitude), zero, zero - jnp.inf)
        kinds = np.tile(np.eye(2, dtype=bool)[learnt], (self.rounds, 1))
        steps = kinds, random.normal(len(kinds), len(parents))
        end, log_ratios = walk(attempt, start, steps, random.exponential(len(kinds)))

        position = position.with_loadings(self.level, jnp.hstack(end.loadings).T)
        for i, parameters in enumerate(position.outcomes):
            position = position.with_outcome(
                i,
                length_index=parameters.length_index.at[columns].set(end.length_index[i]),
                amplitude=parameters.amplitude.at[columns].set(end.amplitude[i]),
            )
        rates, failures, _ = Info.of(log_ratios.reshape(self.rounds, -1))
        return position, Info(jnp.where(learnt, rates, jnp.nan)[:, None], failures)
