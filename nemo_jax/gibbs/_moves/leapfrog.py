"""What the two Hamiltonian moves share."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._target.state import State

TARGET_ACCEPTANCE = 0.75
Tree = TypeVar("Tree")


def along(point: Tree, size: Array, direction: Tree) -> Tree:
    return jax.tree.map(lambda x, d: x + size * d, point, direction)


def tune_step(state: State, log_ratio: Array, tune: Array) -> State:
    """Nudge the step size, which is at most 1, towards the target acceptance rate."""
    nudge = state.tuning.gain(tune) * (acceptance(log_ratio) - TARGET_ACCEPTANCE) / 2
    return state.with_acceptance("trajectory", acceptance(log_ratio), tune).with_tuning(
        log_leapfrog_step=jnp.minimum(state.tuning.log_leapfrog_step + nudge, 0)
    )
