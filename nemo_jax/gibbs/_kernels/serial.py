"""The serial processes' parameters with their paths integrated out, and then the paths."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nemo_jax._core import banded
from nemo_jax._core.data import Rows
from nemo_jax._core.noise import row_weights, variance_over_time
from nemo_jax._core.priors import SigmaPrior
from nemo_jax._core.serial import LENGTH, SIZE, SerialPrior
from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.position import Parameters, Position
from nemo_jax.gibbs._model.predictor import grid_curves, paths_following, term_offset
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import add_rows, read_rows, row_variances
from nemo_jax.gibbs._model.serial import Held, conditional_root
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.alike import map_alike
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness

STEPS = 2  # of a trajectory. With a good mass they make a quarter turn, which forgets the start.
TRUSTED = 5.0  # the factor by which one trajectory may change the mass
QUICK_LEARNING = 40  # warm-up sweeps, after which the mass averages what it learns

Coordinates = Float[Array, " coordinate"]
"""The process's parameters, and then the noise's: log σ and its profile."""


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Remainders:
    """All that is read of one outcome: what the rest of the predictor leaves of its rows."""

    rows: Rows  # with those as their values
    weight: Float[Array, "row"]  # the precisions, apart from σ and the profile
    nearest: Int[Array, "row"]  # grid point
    prior: SerialPrior
    sigma_prior: SigmaPrior
    is_free: Coordinates  # 0 for the noise's, where it has no such part
    counted: Float[Array, "curve"]
    total: Callable[[Any], Any] = field(metadata={"static": True})  # `Problem.total`

    @classmethod
    def of(cls, position: Position, problem: Problem, number: int) -> "Remainders":
        outcome, observed = problem.outcomes[number], position.augmented[number]
        rows, prior, weight = outcome.rows, outcome.serial, observed.weight
        assert prior is not None
        rest = read_rows(rows, grid_curves(position, problem, number))
        value = observed.value - rest - term_offset(position, problem, number)
        if outcome.family.is_gaussian:
            parts = outcome.parts._replace(over_time=False)
            weight = row_weights(position.outcomes[number].noise, outcome.noise, parts)
        free = [True] * prior.size + [outcome.family.is_gaussian]
        free[LENGTH] = outcome.prior.loadings.learn_length
        return cls(
            rows._replace(value=value),
            rows.present * (1 if weight is None else weight),
            0 * rows.start if outcome.noise is None else outcome.noise.nearest,
            prior,
            outcome.prior.sigma,
            jnp.array(free + [outcome.parts.over_time] * len(prior.basis), problem.dtype),
            problem.counted,
            problem.total,
        )

    def split(self, point: Coordinates) -> tuple[Array, Array, Array]:
        size = self.prior.size
        return point[:size], point[size], point[size + 1 :]

    def arrays(self, point: Coordinates) -> tuple[Array, Array, Array]:
        """The paths' precision, the noise's log variance, and the terms that need no paths.

        Those are of the priors and of the normalising constants.
        """
        (serial, log_sigma, profile), prior = self.split(point), self.prior
        whitener = prior.whitener(serial)
        variance = variance_over_time(profile, prior.basis, prior.rows_at_point)
        log_variance = 2 * log_sigma + jnp.log(variance)
        curves = self.total(jnp.asarray(self.counted.size, point.dtype))
        log_density = curves * jnp.log(whitener[0]).sum() - prior.rows_at_point @ log_variance / 2
        log_density += prior.log_density(serial) - (profile**2).sum() / 2
        log_density += self.sigma_prior.log_density(jnp.exp(log_sigma))
        return banded.gram(whitener), log_variance, log_density


class Conditional(NamedTuple):
    """Of the paths, at some coordinates."""

    point: Coordinates
    force: Coordinates
    root: banded.Root
    mean: Float[Array, "grid curve"]


def evaluate(data: Remainders, point: Coordinates) -> tuple[Conditional, Float[Array, ""]]:
    """With the log density of the coordinates. Its gradient is by Fisher's identity.

    The squares are summed at the paths' mean, so that nothing cancels where the noise is tiny.
    """
    (precision, log_variance, log_density), pull_back = jax.vjp(data.arrays, point)
    rows, weight = data.rows, data.weight * jnp.exp(-log_variance)[data.nearest]
    bands, linear = add_rows(rows, (log_variance.size, data.counted.size), weight)
    root = conditional_root(precision, bands)
    mean = banded.backward(root, banded.forward(root, linear))
    covariance, ones = banded.inverse_bands(root), jnp.ones_like(data.counted)
    products = jnp.stack([mean * banded.shift(mean, b, 0) for b in range(len(root))])
    squares = weight * (rows.value - read_rows(rows, mean)) ** 2
    expected = squares + weight * row_variances(rows, covariance)
    of_mean, of_variance, by_point, energy = data.total(
        (
            products @ ones,
            covariance @ ones,
            jnp.zeros_like(log_variance).at[data.nearest].add(expected),
            squares.sum() / 2 + jnp.log(root[0]).sum(),
        )
    )
    halves = np.array([0.5, 1, 1, 1], point.dtype)[:, None]  # A band is twice in its matrix.
    on_arrays = -halves * (of_mean + of_variance), by_point / 2, jnp.ones_like(log_density)
    [force] = pull_back(on_arrays)
    log_density -= energy + (halves * precision * of_mean).sum()
    return Conditional(point, force * data.is_free, root, mean), log_density


def _draw(
    random: Randomness, data: Remainders, start: Coordinates, mass: Array, log_step: Array
) -> tuple[Coordinates, Array, Info]:
    """The new coordinates and paths. The steps are exact for a normal, as `MarginalHMC`'s are."""
    free, size = data.is_free, jnp.exp(log_step + random.normal() / 5)
    root = linalg.cholesky(mass * free * free[:, None] + jnp.diag(1 - free))

    def at(point: Coordinates, is_end: Array) -> tuple[Conditional, Array, tuple]:
        here, log_density = evaluate(data, point)
        return here, -log_density, (linalg.forward(root, here.force),)

    def drift(point: Coordinates, momentum: tuple, force: tuple) -> tuple:
        return point + jnp.sin(size) * linalg.backward(root, momentum[0]), momentum

    blank = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, data, start)
    )
    momentum, steps = (free * random.normal(start.size),), jnp.int32(STEPS)
    (first, last), log_ratio = hamiltonian.leapfrog(
        at, drift, (start, momentum), blank, jnp.tan(size / 2), steps, both_ends=True
    )
    end = choose(log_ratio + random.exponential() > 0, last, first)
    paths = end.mean + banded.backward(end.root, random.shard_normal(*end.mean.shape))
    seen = last.point - first.point, first.force - last.force
    paths = jnp.where(data.prior.shares[:, None] > 0, paths * data.counted, 0)
    return end.point, paths, hamiltonian.report(log_ratio)._replace(seen=seen)


@dataclass(frozen=True)
class SerialHMC(hamiltonian.Hamiltonian):
    """The serial processes' parameters and the noise's scale by a trajectory, and then the paths."""

    label, target_acceptance, largest_log_step = "trajectory_serial", 0.7, -0.15

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        """Each curve says something of all parameters, and each row of the noise and the roughness."""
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
        numbers, augmented = problem.with_processes, list(position.augmented)
        data = [Remainders.of(position, problem, number) for number in numbers]
        starts = [_coordinates(position.outcomes[i], x) for i, x in zip(numbers, data, strict=True)]
        results = map_alike(
            _draw,
            [random.fork(start.size + 3) for start in starts],
            data,
            starts,
            [tuning[f"mass_{number}"] for number in numbers],
            list(tuning["log_step"]),
        )
        for number, own, (point, paths, _) in zip(numbers, data, results, strict=True):
            serial, log_sigma, profile = own.split(point)
            noise = position.outcomes[number].noise
            noise = noise._replace(sigma=jnp.exp(log_sigma), profile=profile[: noise.profile.size])
            position = position.with_outcome(number, serial=serial, paths=paths, noise=noise)
            augmented[number] = augmented[number]._replace(held=None)
        acceptance, failures, seen = zip(*(info for *_, info in results), strict=True)
        info = Info(jnp.stack(acceptance), jnp.stack(failures).sum(), seen)
        return position._replace(augmented=tuple(augmented)), info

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
            # A curvature far from the mass's is believed in part, which keeps it definite (Powell 1978).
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


def _coordinates(parameters: Parameters, data: Remainders) -> Coordinates:
    noise, waves = parameters.noise, len(data.prior.basis)
    profile = jnp.pad(noise.profile, (0, waves - noise.profile.size)) * data.split(data.is_free)[2]
    return jnp.concatenate([parameters.serial, jnp.log(noise.sigma)[None], profile])
