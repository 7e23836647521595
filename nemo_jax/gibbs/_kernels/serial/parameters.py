"""The serial processes' parameters and the noise's scale, with the paths integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Outcome, Rows
from nemo_jax._core.noise import variance_over_time
from nemo_jax._core.priors import SigmaPrior
from nemo_jax._core.serial import LENGTH, SIZE, SerialPrior
from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.base import Info, Phase, Step, Tuning
from nemo_jax.gibbs._model.position import Parameters, Position
from nemo_jax.gibbs._model.predictor import predictor_without_paths
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import read_rows, spread_rows
from nemo_jax.gibbs._model.serial import conditional_root
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.alike import map_alike
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_by

STEPS = 2  # of a trajectory. With a good mass they make a quarter turn, which forgets the start.
TRUSTED = 5.0  # the factor by which one trajectory may change the mass
QUICK_LEARNING = 40  # warm-up sweeps, after which the mass averages what it learns

Coordinates = Float[Array, " coordinate"]
"""The process's parameters, and then the noise's: log σ and its profile."""


def moves_profile(outcome: Outcome) -> bool:
    """Whether the noise's profile moves too. It can if each row reads one grid point."""
    return outcome.parts.serial and outcome.parts.over_time and len(outcome.rows.stencil) == 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Remainders:
    """All that is read of one outcome: the evidence in what the rest of the predictor leaves."""

    bands: banded.Bands
    linear: Float[Array, "grid curve"]
    rows: Rows  # whose values are what is left, and whose `present` are their weights
    profile: Float[Array, "wave"]  # of the noise, which the evidence has in it already
    prior: SerialPrior
    sigma_prior: SigmaPrior
    is_free: Coordinates  # 0 for the noise's, where it has no such part
    counted: Float[Array, "curve"]
    total: Callable[[Any], Any] = field(metadata={"static": True})  # `Problem.total`

    @classmethod
    def of(cls, position: Position, problem: Problem, number: int) -> "Remainders":
        outcome, observed = problem.outcomes[number], position.augmented[number]
        prior = outcome.serial
        assert prior is not None
        rest = observed.value - predictor_without_paths(position, problem, number)
        weight, waves = observed.precision(outcome, 1.0), len(prior.basis)
        free = [True] * prior.size + [outcome.family.is_gaussian] + [moves_profile(outcome)] * waves
        free[LENGTH] = outcome.prior.loadings.learn_length
        profile = position.outcomes[number].noise.profile
        return cls(
            observed.evidence.bands,
            spread_rows(outcome, weight * rest),
            outcome.rows._replace(value=rest, present=weight),
            profile if moves_profile(outcome) else jnp.zeros(waves, problem.dtype),
            prior,
            outcome.prior.sigma,
            jnp.array(free, problem.dtype),
            problem.counted,
            problem.total,
        )

    def split(self, point: Coordinates) -> tuple[Array, Array, Array]:
        size = self.prior.size
        return point[:size], point[size], point[size + 1 :]

    def arrays(self, point: Coordinates) -> tuple[Array, Array, Array]:
        """The paths' precision, the evidence's log variance, and the terms that need no paths.

        Those are of the priors and of the normalising constants.
        """
        (serial, log_sigma, profile), prior = self.split(point), self.prior
        whitener = prior.whitener(serial)
        new, old = variance_over_time(
            jnp.stack([profile, self.profile]), prior.basis, prior.rows_at_point
        )
        log_variance = 2 * log_sigma + jnp.log(new / old)
        curves = self.total(jnp.asarray(self.counted.size, point.dtype))
        log_density = curves * jnp.log(whitener[0]).sum() - prior.rows_at_point @ log_variance / 2
        log_density += prior.log_density(serial) - (profile**2).sum() / 2
        wall = prior.wall(serial) * self.is_free[prior.size]  # A link has none.
        log_density += self.sigma_prior._replace(wall=wall).log_density(jnp.exp(log_sigma))
        return banded.gram(whitener), log_variance, log_density

    def start(self, parameters: Parameters) -> Coordinates:
        log_sigma = jnp.log(parameters.noise.sigma)
        return jnp.concatenate([parameters.serial, log_sigma[None], self.profile])


class Evaluated(NamedTuple):
    point: Coordinates
    force: Coordinates


def evaluate(data: Remainders, point: Coordinates) -> tuple[Evaluated, Float[Array, ""]]:
    """With the log density of the coordinates. Its gradient is by Fisher's identity.

    The misfit is summed from the rows' residuals. From sums of squares it would be a small
    difference of large numbers, which float32 loses where there is little noise.
    """
    (precision, log_variance, log_density), pull_back = jax.vjp(data.arrays, point)
    weight, ones = jnp.exp(-log_variance)[:, None], jnp.ones_like(data.counted)
    bands, linear = data.bands * weight, data.linear * weight
    root = conditional_root(precision, bands)
    mean = banded.backward(root, banded.forward(root, linear))
    rows, covariances = data.rows, banded.inverse_bands(root)
    squares = rows.present * (rows.value - read_rows(rows, mean)) ** 2
    misfit = weight[:, 0] * sum_by(rows.start, squares, len(weight))
    halves = np.array([0.5, 1, 1, 1], point.dtype)[:, None]  # A band is twice in its matrix.
    doubt = (2 * halves[: len(bands), None] * bands * covariances[: len(bands)]).sum(0)
    products = jnp.stack([mean * banded.shift(mean, b, 0) for b in range(len(root))]) + covariances
    roughness = mean * banded.multiply(precision[..., None], mean)
    energy = misfit.sum() / 2 + (roughness / 2 + jnp.log(root[0])).sum()
    summed, by_point, energy = data.total((products @ ones, misfit + doubt @ ones, energy))
    [force] = pull_back((-halves * summed, by_point / 2, jnp.ones_like(log_density)))
    return Evaluated(point, force * data.is_free), log_density - energy


def _draw(
    random: Randomness, data: Remainders, start: Coordinates, mass: Array, log_step: Array
) -> tuple[Coordinates, Info]:
    """The steps are exact for a normal, as `MarginalHMC`'s are."""
    free, size = data.is_free, jnp.exp(log_step + random.normal() / 5)
    root = linalg.cholesky(mass * free * free[:, None] + jnp.diag(1 - free))

    def at(point: Coordinates, is_end: Array) -> tuple[Evaluated, Array, tuple]:
        here, log_density = evaluate(data, point)
        return here, -log_density, (linalg.forward(root, here.force),)

    def drift(point: Coordinates, momentum: tuple, force: tuple) -> tuple:
        return point + jnp.sin(size) * linalg.backward(root, momentum[0]), momentum

    blank = Evaluated(start, start), jnp.zeros_like(size)
    momentum, steps = (free * random.normal(start.size),), jnp.int32(STEPS)
    (first, last), log_ratio = hamiltonian.leapfrog(
        at, drift, (start, momentum), blank, jnp.tan(size / 2), steps, both_ends=True
    )
    end = choose(log_ratio + random.exponential() > 0, last.point, start)
    return end, hamiltonian.report(log_ratio)._replace(
        seen=(last.point - start, first.force - last.force)
    )


@dataclass(frozen=True)
class SerialHMC(hamiltonian.Hamiltonian):
    """The serial processes' parameters and the noise's scale by a trajectory, without the paths."""

    label, target_acceptance, largest_log_step = "trajectory_serial", 0.7, -0.15

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        """A first mass. Rows inform the roughness and the noise, but only curves the size."""
        tuning = {"log_step": np.full(len(problem.with_processes), -1.0)}
        for number in problem.with_processes:
            outcome: Any = problem.outcomes[number]
            size, rows = outcome.serial.size, outcome.rows.value.size
            roughness = np.zeros(2 * size - 1)
            roughness[[SIZE, LENGTH]] = 1, -1.5
            diagonal = np.full(roughness.size, rows / 4)
            diagonal[[SIZE, LENGTH]] = problem.counted.size
            tuning[f"mass_{number}"] = np.diag(diagonal) + rows / 4 * np.outer(roughness, roughness)
        return tuning

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        numbers = problem.with_processes
        data = [Remainders.of(position, problem, number) for number in numbers]
        starts = [x.start(position.outcomes[i]) for i, x in zip(numbers, data, strict=True)]
        results = map_alike(
            _draw,
            [random.fork(start.size + 3) for start in starts],
            data,
            starts,
            [tuning[f"mass_{number}"] for number in numbers],
            list(tuning["log_step"]),
        )
        for number, own, (point, _) in zip(numbers, data, results, strict=True):
            serial, log_sigma, profile = own.split(point)
            noise = position.outcomes[number].noise
            noise = noise._replace(sigma=jnp.exp(log_sigma))
            if moves_profile(problem.outcomes[number]):
                noise = noise._replace(profile=profile)
            position = position.with_outcome(number, serial=serial, noise=noise)
        acceptance, failures, seen = zip(*(info for *_, info in results), strict=True)
        info = Info(jnp.stack(acceptance), jnp.stack(failures).sum(), seen)
        return position, info

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """A trajectory's change of force shows the curvature along it, as in the BFGS method."""
        tuning = super().adapt(tuning, info, position, problem, phase)
        share = phase.tune * jnp.minimum(QUICK_LEARNING / (phase.tuned + 1), 1)
        for number, (step, change) in zip(problem.with_processes, info.seen, strict=True):
            mass = tuning[f"mass_{number}"]
            expected = mass @ step
            ratio = (change @ step) / (expected @ step)
            # A far other curvature is believed in part, so the mass stays definite (Powell 1978).
            believed = jnp.where(
                ratio == 1, 1, (ratio.clip(1 / TRUSTED, TRUSTED) - 1) / (ratio - 1)
            )
            change = expected + believed * (change - expected)
            update = jnp.outer(change, change) / (change @ step)
            update -= jnp.outer(expected, expected) / (expected @ step)
            tuning[f"mass_{number}"] = mass + share * jnp.where(
                jnp.isfinite(update).all(), update, 0
            )
        return tuning
