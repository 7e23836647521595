"""The mean and the loadings, each from its Gaussian process conditional."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax._core.arrays import join
from nemo_jax._core.priors import Basis, ProcessPrior
from nemo_jax.gibbs._kernels.base import OVERSHOOT, Info, Kernel, LevelKernel, Phase, Step, Tuning
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import MEAN, Parameters, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.statistics import Curvature, Statistics, statistics
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.alike import map_alike
from nemo_jax.gibbs._numerics.metropolis import walk
from nemo_jax.gibbs._numerics.randomness import Randomness

_STEP_NORMALS = 6  # for a step in (l, τ): four for the proposal, and two for its threshold


class Expansion(NamedTuple):
    """One outcome's log likelihood for one function, expanded about the function's present value.

    Working with the change keeps every term of moderate size when the noise is tiny.
    """

    present: Float[Array, "grid"]
    curvature: Curvature
    gradient: Float[Array, "grid"]
    # The rows Wλ_j of the loadings that it is nearly orthogonal to, with zeros in its own place.
    constraints: Float[Array, "factor grid"]

    @classmethod
    def of_mean(cls, parameters: Parameters, sums: Statistics) -> "Expansion":
        functions = parameters.functions
        return cls(functions[:, MEAN], *sums.for_function(MEAN, functions), functions.T[:0])

    @classmethod
    def of_loading(
        cls, functions: Array, sums: Statistics, quadrature: Array, columns: slice, column: Array
    ) -> "Expansion":
        is_itself = jnp.arange(columns.start, columns.stop)[:, None] == column
        constraints = jnp.where(is_itself, 0, functions[:, columns].T * quadrature)
        return cls(functions[:, column], *sums.for_function(column, functions), constraints)


class _Whitened(NamedTuple):
    """One outcome's conditional without the penalty, in coordinates where its covariance is I."""

    cholesky: Float[Array, "component component"]
    centre: Float[Array, "component"]  # of the change
    constraints: Float[Array, "factor component"]
    prior_constraints: Float[Array, "factor component"]  # whitened by the prior alone
    log_marginal: Float[Array, ""]


def _whiten(local: Expansion, basis: Basis) -> _Whitened:
    white = basis.whiten(local.present)
    cholesky = linalg.cholesky(local.curvature.whitened_precision(basis.root))
    rows = jnp.inner(join([local.gradient[None], local.constraints]), basis.root)
    is_gradient = jnp.arange(len(rows))[:, None] == 0
    solved = linalg.forward(cholesky, jnp.where(is_gradient, rows - white, rows).T).T
    log_marginal = (solved[0] ** 2 - white**2).sum() / 2 - linalg.half_log_det(cholesky)
    return _Whitened(cholesky, solved[0], solved[1:], rows[1:], log_marginal)


def draw_function(
    normal: Float[Array, "point+factor"],
    expansions: Sequence[Expansion],
    bases: Sequence[Basis],
    nu: Array | float,
    overshoot: float = 0.0,
) -> tuple[list[Float[Array, "grid"]], Float[Array, ""]]:
    """A draw from N(P⁻¹b, P⁻¹), P = C⁻¹ + D + AᵀA/ν, with a piece for each outcome.

    The penalty enters as noisy observations that Af is zero, by Matheron's rule (Wilson et al.
    2020), which stays stable as ν → 0. The second result is the log likelihood with the function
    integrated out under its prior given the others, relative to that of the present function.
    """
    pieces = map_alike(_whiten, expansions, bases)
    centre = jnp.concatenate([piece.centre for piece in pieces])
    log_marginal = sum((piece.log_marginal for piece in pieces[1:]), pieces[0].log_marginal)
    relaxation, scatter = 1 + overshoot, (1 - overshoot**2) ** 0.5
    change = relaxation * centre + scatter * normal[: centre.size]
    if len(expansions[0].constraints):
        constraints = jnp.hstack([piece.constraints for piece in pieces])
        root = _penalised_root(constraints, nu)
        products = sum(local.constraints @ local.present for local in expansions)
        slack = scatter * jnp.sqrt(nu) * normal[centre.size :]
        miss = linalg.forward(root, relaxation * products + constraints @ change + slack)
        change -= linalg.backward(root, miss) @ constraints
        prior_root = _penalised_root(jnp.hstack([piece.prior_constraints for piece in pieces]), nu)
        log_marginal += linalg.half_log_det(prior_root) - linalg.half_log_det(root)
        log_marginal -= (linalg.forward(root, products + constraints @ centre) ** 2).sum() / 2
    ends = np.cumsum([piece.centre.size for piece in pieces])[:-1]
    return map_alike(_unwhiten, expansions, bases, pieces, jnp.split(change, ends)), log_marginal


def _penalised_root(constraints: Float[Array, "factor component"], nu: Array | float) -> Array:
    gram = jnp.inner(constraints, constraints)
    return linalg.cholesky(gram + nu * linalg.identity(gram))


def _unwhiten(local: Expansion, basis: Basis, piece: _Whitened, change: Array) -> Array:
    return local.present + linalg.backward(piece.cholesky, change) @ basis.root


class Candidate(NamedTuple):
    """One function with its hyperparameters."""

    function: Float[Array, "grid"]
    length_index: Int[Array, ""]
    amplitude: Float[Array, ""]
    log_density: Float[Array, ""]  # of the hyperparameters, once that has been computed

    @classmethod
    def of(cls, parameters: Parameters, column: Array | int) -> "Candidate":
        index, amplitude = parameters.length_index[column], parameters.amplitude[column]
        return cls(
            parameters.functions[:, column], index, amplitude, jnp.full_like(amplitude, -jnp.inf)
        )

    def into(self, parameters: Parameters, column: Array | int) -> Parameters:
        chosen = jnp.arange(parameters.amplitude.size) == column
        return parameters._replace(
            functions=jnp.where(chosen, self.function[:, None], parameters.functions),
            length_index=jnp.where(chosen, self.length_index, parameters.length_index),
            amplitude=jnp.where(chosen, self.amplitude, parameters.amplitude),
        )


def draw_with_hyperparameters(
    normals: Float[Array, "normal"],
    start: Candidate,
    process: ProcessPrior,
    local: Expansion,
    log_step: Float[Array, ""],
    nu: Array | float = 0.0,
) -> tuple[Candidate, Float[Array, "attempt"]]:
    """Metropolis steps for (l, τ) with the function integrated out, and then the function.

    A step is symmetric in (log l, log τ), and runs roughly along the ridge of equal roughness.
    """
    normal, steps = jnp.split(normals, [local.present.size + len(local.constraints)])
    steps = steps.reshape(-1, _STEP_NORMALS)

    def attempt(old: Candidate, z: Array) -> tuple[Candidate, Array]:
        size = jnp.exp(log_step + z[3] / 2)  # now and then a long step, to cross between modes
        places, amplitude = process.index_step(size * z[0]), old.amplitude
        if process.learn_amplitude:
            log_length_change = places * (process.log_lengths[1] - process.log_lengths[0])
            amplitude *= jnp.exp((1.5 + z[1] / 2) * log_length_change + size * z[2] / 2)
        index = old.length_index + places
        basis = process.basis(index, amplitude)
        [function], log_density = draw_function(normal, [local], [basis], nu)
        log_density += process.log_hyperprior(index, amplitude)
        return Candidate(function, index, amplitude, log_density), log_density - old.log_density

    start = start._replace(function=jnp.nan * start.function)  # to show, if every draw fails
    return walk(attempt, start, steps[:, :4], (steps[:, 4:] ** 2).sum(1) / 2)


@dataclass(frozen=True)
class Mean(Kernel):
    """Each outcome's mean, with its length scale and amplitude."""

    attempts: int
    label, target_acceptance, largest_log_step = "mean", 0.3, 1.0

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return {"log_step": np.full(len(problem.outcomes), -1.0)}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        outcomes, count = problem.outcomes, _STEP_NORMALS * self.attempts
        results = map_alike(
            draw_with_hyperparameters,
            [random.normal(outcome.points + count) for outcome in outcomes],
            [Candidate.of(parameters, MEAN) for parameters in position.outcomes],
            [outcome.prior.mean for outcome in outcomes],
            list(map(Expansion.of_mean, position.outcomes, statistics(position, problem))),
            list(tuning["log_step"]),
        )
        drawn, log_ratios = zip(*results, strict=True)
        moved = tuple(
            new.into(old, MEAN) for new, old in zip(drawn, position.outcomes, strict=True)
        )
        return position._replace(outcomes=moved), Info.of(jnp.stack(log_ratios, 1))


@dataclass(frozen=True)
class Loadings(LevelKernel):
    """Each loading in turn, over-relaxed, given the scores and the other loadings."""

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        level, columns = problem.levels[self.level], position.columns(self.level)
        sums = statistics(position, problem)
        bases = nemo.parent_bases(position, problem, columns.start)
        weights = position.by_outcome(problem.quadrature)
        normals = random.normal(level.factors, problem.quadrature.size + level.factors)

        def redraw(column: Array, functions: list[Array]) -> list[Array]:
            expansions = [
                Expansion.of_loading(piece, piece_sums, quadrature, columns, column)
                for piece, piece_sums, quadrature in zip(functions, sums, weights, strict=True)
            ]
            normal = normals[column - columns.start]
            drawn, _ = draw_function(normal, expansions, bases, level.nu_loadings, OVERSHOOT)
            pairs = zip(functions, drawn, strict=True)
            return [lax.dynamic_update_index_in_dim(old, new, column, 1) for old, new in pairs]

        functions = [parameters.functions for parameters in position.outcomes]
        for number, drawn in enumerate(
            lax.fori_loop(columns.start, columns.stop, redraw, functions)
        ):
            position = position.with_outcome(number, functions=drawn)
        return position, None


@dataclass(frozen=True)
class SeparateLoadings(Kernel):
    """Each loading in turn, with a length scale and an amplitude of its own."""

    label, target_acceptance, largest_log_step = "separate_loadings", 0.3, 1.0

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return {"log_step": np.full(problem.factors, -1.0)}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        [outcome], [level], [sums] = problem.outcomes, problem.levels, statistics(position, problem)
        columns, process = position.columns(0), outcome.prior.loadings

        def redraw(old: Parameters, inputs: tuple[Array, ...]) -> tuple[Parameters, Array]:
            column, normals, log_step = inputs
            local = Expansion.of_loading(old.functions, sums, process.quadrature, columns, column)
            new, log_ratios = draw_with_hyperparameters(
                normals, Candidate.of(old, column), process, local, log_step, level.nu_loadings
            )
            return new.into(old, column), log_ratios

        normals = random.normal(level.factors, outcome.points + level.factors + _STEP_NORMALS)
        inputs = jnp.arange(columns.start, columns.stop), normals, tuning["log_step"]
        drawn, log_ratios = lax.scan(redraw, position.outcomes[0], inputs)
        return position._replace(outcomes=(drawn,)), Info.of(log_ratios.T)
