"""The paths of the serial processes: how they follow other moves, and their own draws."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.noise import row_weights
from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.evidence import gather_evidence
from nemo_jax.gibbs._model.likelihood import likelihood_parameters, row_curvatures
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import (
    grid_curves,
    paths_following,
    paths_precision,
    predictor_without_paths,
)
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import read_rows, spread_rows, weighted_bands
from nemo_jax.gibbs._model.serial import Held, PerCurve, conditional_root
from nemo_jax.gibbs._numerics.alike import map_alike
from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_by

LENGTH, MOST_STEPS = 1.6, 8  # of a trajectory: a quarter turn, after which a normal has forgotten


@dataclass(frozen=True)
class Follow(Kernel):
    """No move. From here on the serial processes follow the curves, until they are drawn anew."""

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        augmented = list(position.augmented)
        for number in problem.with_processes:
            paths, curves = position.outcomes[number].paths, grid_curves(position, problem, number)
            following, pushed = paths_following(position, problem, number)
            sums = paths + (curves - following.kept @ curves) * problem.counted
            augmented[number] = augmented[number]._replace(
                held=Held(following, sums, pushed.T @ sums)
            )
        return position._replace(augmented=tuple(augmented)), None


@dataclass(frozen=True)
class Paths(Kernel):
    """The paths of the serial processes, from their normal conditional."""

    reweighs: bool  # whether the rows' precisions may have changed since `Augment`

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        numbers = problem.with_processes
        inputs = [self._inputs(random, position, problem, number) for number in numbers]
        for number, paths in zip(
            numbers, map_alike(_draw, *zip(*inputs, strict=True)), strict=True
        ):
            position = position.with_outcome(number, paths=paths * _is_real(problem, number))
        return position, None

    def _inputs(
        self, random: Randomness, position: Position, problem: Problem, number: int
    ) -> tuple:
        outcome, observed = problem.outcomes[number], position.augmented[number]
        noise, weight, known = (
            position.outcomes[number].noise,
            observed.weight,
            observed.evidence.bands,
        )
        rest = observed.value - predictor_without_paths(position, problem, number)
        if self.reweighs and outcome.noise is not None:
            evidence = gather_evidence(
                outcome, rest, row_weights(noise, outcome.noise, outcome.parts)
            )
        else:
            evidence = gather_evidence(outcome, rest, weight, known)
        return (
            random.shard_normal(*evidence.linear.shape),
            paths_precision(position, problem, number),
            evidence.bands / noise.sigma**2,
            evidence.linear / noise.sigma**2,
        )


def _draw(normals: PerCurve, precision: Array, bands: banded.Bands, linear: PerCurve) -> PerCurve:
    root = conditional_root(precision, bands)
    return banded.backward(root, banded.forward(root, linear) + normals)


def _is_real(problem: Problem, number: int) -> PerCurve:
    """0 for padding, where the paths stay at zero."""
    return jnp.where(problem.outcomes[number].prior.quadrature[:, None] > 0, problem.counted, 0)


@dataclass(frozen=True)
class PathsHMC(Kernel):
    """A Hamiltonian trajectory of each curve's path by itself, without auxiliary variables.

    Where values are rare or beyond a limit, those would let a path move by little in a sweep. The
    mass is the prior's precision plus the likelihood's curvature, averaged over warm-up.
    """

    outcome: int
    label, target_acceptance, largest_log_step = "paths", 0.75, 0.0

    @property
    def name(self) -> str:
        return f"{self.label}_{self.outcome}"

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        shape = problem.outcomes[self.outcome].evidence.bands.shape
        return {"log_step": np.array(-1.0), "curvature_by_curve": np.zeros(shape)}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        number, outcome = self.outcome, problem.outcomes[self.outcome]
        rows, family, start = outcome.rows, outcome.family, position.outcomes[number].paths
        given = likelihood_parameters(position.outcomes[number], outcome)
        rest = predictor_without_paths(position, problem, number)
        precision, is_real = paths_precision(position, problem, number), _is_real(problem, number)
        root = conditional_root(precision, tuning["curvature_by_curve"])
        size = jnp.exp(tuning["log_step"] + random.normal() / 5)

        def evaluate(paths: PerCurve, is_end: Array) -> tuple[PerCurve, Array, PerCurve]:
            where = rows.value, rest + read_rows(rows, paths), given
            pull = banded.multiply(precision[..., None], paths)
            log_likelihood = lax.cond(
                is_end,
                lambda: sum_by(
                    rows.curve, family.log_likelihood(*where) * rows.present, len(start.T)
                ),
                lambda: jnp.zeros_like(problem.counted),
            )
            force = spread_rows(outcome, family.slope(*where) * rows.present) - pull
            return paths, (paths * pull).sum(0) / 2 - log_likelihood, banded.forward(root, force)

        def drift(paths: PerCurve, momentum: PerCurve, force: PerCurve) -> tuple:
            return paths + jnp.sin(size) * banded.backward(root, momentum) * is_real, momentum

        def kinetic(momentum: PerCurve) -> Float[Array, "curve"]:
            return (momentum**2).sum(0) / 2

        steps = (
            jnp.ceil(LENGTH / jnp.exp(tuning["log_step"])).clip(max=MOST_STEPS).astype(jnp.int32)
        )
        origin, blank = (start, random.shard_normal(*start.shape)), (start, 0 * problem.counted)
        end, log_ratios = hamiltonian.leapfrog(
            evaluate, drift, origin, blank, jnp.tan(size / 2), steps, kinetic=kinetic
        )
        thresholds = (random.shard_normal(2, log_ratios.size) ** 2).sum(0) / 2  # exponential
        accepted, failures, curves = problem.total(
            (
                acceptance(log_ratios) @ problem.counted,
                jnp.isnan(log_ratios).sum(dtype=problem.dtype),
                problem.counted.sum(),
            )
        )
        paths = jnp.where(log_ratios + thresholds > 0, end, start)
        return position.with_outcome(number, paths=paths), Info(accepted / curves, failures)

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        outcome, old = problem.outcomes[self.outcome], tuning["curvature_by_curve"]

        def updated() -> Array:
            here = weighted_bands(outcome, row_curvatures(position, problem, self.outcome))
            return old + phase.weight * (here - old)

        tuning = super().adapt(tuning, info, position, problem, phase)
        return tuning | {"curvature_by_curve": lax.cond(phase.tune, updated, lambda: old)}
