"""What the Hamiltonian kernels have in common (Neal 2011)."""

from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Tuning
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._numerics.randomness import Randomness

TRAJECTORIES = "trajectory", "endpoint"  # the labels of the kernels whose failures are divergences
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


def moving_functions(position: Position) -> Float[Array, "point function"]:
    """The means and the last level's loadings, over all outcomes' grids."""
    means = jnp.concatenate([parameters.functions[:, :1] for parameters in position.outcomes])
    return linalg.join([means, position.loadings(len(position.levels) - 1)], 1)


def with_moving_functions(
    position: Position, functions: Float[Array, "point function"]
) -> Position:
    held = slice(1, position.columns(len(position.levels) - 1).start)
    for number, piece in enumerate(position.by_outcome(functions)):
        outer = position.outcomes[number].functions[:, held]
        whole = linalg.join([piece[:, :1], outer, piece[:, 1:]], 1)
        position = position.with_outcome(number, functions=whole)
    return position
