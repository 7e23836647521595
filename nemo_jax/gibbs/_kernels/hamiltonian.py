"""What the Hamiltonian kernels have in common (Neal 2011)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Tuning
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.metropolis import acceptance, choose
from nemo_jax.gibbs._numerics.randomness import Randomness

DIVERGENCE = 1000.0  # an error in the energy beyond which a trajectory has diverged, as in Stan
MANY_ROWS = 50_000  # With more, the target is close to normal.
Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Hamiltonian(Kernel):
    """Its step size is in units of the mass, so 1 is the most that it needs."""

    label, target_acceptance, largest_log_step = "trajectory", 0.75, 0.0

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return {"log_step": np.array(-2.0)}

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """At half the usual gain, since one trajectory's acceptance is noisy."""
        halfway = info._replace(acceptance=(info.acceptance + self.target_acceptance) / 2)
        return super().adapt(tuning, halfway, position, problem, phase)


def random_steps(random: Randomness, wanted: Array, most: int) -> Int[Array, ""]:
    """Up to half more or fewer than usual, so that no direction always comes back to its start."""
    usual, uniform = jnp.minimum(wanted, most), jnp.exp(-random.exponential())
    return jnp.round(usual * (0.5 + uniform)).clip(1).astype(jnp.int32)


def report(log_ratio: Array) -> Info:
    diverged = ~(log_ratio > -DIVERGENCE)  # true of NaN too
    return Info(acceptance(log_ratio), diverged.astype(log_ratio.dtype))


def along(point: Tree, size: Array, direction: Tree) -> Tree:
    return jax.tree.map(lambda x, d: x + size * d, point, direction)


def _half_squares(momentum: Any) -> Array:
    return jnp.sum(jnp.stack([(part**2).sum() for part in momentum])) / 2


def leapfrog(
    evaluate: Callable[[Any, Array], tuple[Tree, Array, Any]],
    drift: Callable[[Any, Any, Any], tuple[Any, Any]],
    start: tuple[Any, Any],
    blank: tuple[Tree, Array],
    half_step: Array,
    steps: Array,
    kick: Callable[[Any, Array, Any], Any] = along,
    kinetic: Callable[[Any], Array] = _half_squares,
    both_ends: bool = False,
) -> tuple[Any, Array]:
    """The point that so many steps reach, and the fall in the energy on the way.

    The start is evaluated inside the loop, so that the density is compiled once.

    Args:
        evaluate: From coordinates, and whether they are at an end, to the point that they stand
            for, its potential energy and the force there. The energy is read only at the ends.
        drift: From coordinates, momentum and that force, to the next coordinates and momentum.
        start: The first coordinates and momentum.
        blank: A point and an energy, for their shapes.
        half_step: The length of the kick on either side of a drift.
        kick: From a momentum, a length and a force, to the next momentum.
        kinetic: The energy of a momentum.
        both_ends: Whether the first point is wanted too, before the last.
    """

    def leap(i: Array, carry: tuple) -> tuple:
        """Finish the last step's kick, note the energy, and take a kick and a drift."""
        (coordinates, momentum), first, _ = carry
        point, potential, force = evaluate(coordinates, (i == 0) | (i == steps))
        momentum = kick(momentum, jnp.where(i > 0, half_step, 0), force)
        energy = potential + kinetic(momentum)
        following = drift(coordinates, kick(momentum, half_step, force), force)
        return (
            following,
            choose(i == 0, (point if both_ends else (), energy), first),
            (point, energy),
        )

    carry = start, (blank[0] if both_ends else (), blank[1]), blank
    _, (first, first_energy), (end, energy) = jax.lax.fori_loop(0, steps + 1, leap, carry)
    return (first, end) if both_ends else end, first_energy - energy
