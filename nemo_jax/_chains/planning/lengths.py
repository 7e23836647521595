"""How long a run is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_jax import _paper
from nemo_jax._choosing.traits import LARGE, is_plain, is_sparse, observations
from nemo_jax._curves.setup import Setup
from nemo_jax._draws.kept import DRAWS, FIRST_DRAWS
from nemo_jax._spec import Settings, Spec
from nemo_jax.gibbs import Problem
from nemo_jax.gibbs._kernels.hamiltonian import MANY_ROWS

MOST_SWEEPS = 20_000


class Lengths(NamedTuple):
    """Sweeps of a default run, until its first verdict."""

    tune: int
    draws: int


def slots(problem: Problem) -> int:
    """Draws returned by one call of the program."""
    numbers = problem.counted.size * (problem.factors + 1)
    numbers += problem.counted.size * sum(
        problem.outcomes[i].points for i in problem.with_processes
    )
    numbers += sum(covariate.missing.size for covariate in problem.varying)
    return slots_for(numbers)


def slots_for(numbers: float) -> int:
    """If a draw has so many numbers for its subjects."""
    return int(np.clip(4e6 // numbers, 1, 100))


def chunk_sweeps(problem: Problem) -> int:
    """Sweeps in one call: few enough for a live progress bar and a prompt Ctrl-C."""
    rows = sum(outcome.rows.value.size for outcome in problem.outcomes)
    return int(np.clip(4e6 // rows, 1, 200))


def sweep_cost(spec: Spec, setups: Sequence[Setup]) -> int:
    """In Gaussian observations. A sweep costs more with other families and with terms."""
    return observations(setups) * (5 if not is_plain(spec, setups) or spec.terms else 1)


def default_lengths(spec: Spec, settings: Settings, setups: Sequence[Setup]) -> Lengths:
    """Warm-up is as long as the slowest tuning needs."""
    if _paper.is_followed(spec, settings.sampler) or not spec.prior.shared:
        return Lengths(400, DRAWS)  # These mix slowly.
    if not is_plain(spec, setups):  # The trajectory's curvature is an average over warm-up.
        return Lengths(300, FIRST_DRAWS)
    if is_sparse(setups):  # A trajectory learns its mass and step, and sooner from many rows.
        return Lengths(60 if observations(setups) > MANY_ROWS else 150, FIRST_DRAWS)
    return Lengths(40 if sweep_cost(spec, setups) > LARGE else 100, FIRST_DRAWS)


def most_sweeps(spec: Spec, settings: Settings, setups: Sequence[Setup]) -> int:
    affordable = MOST_SWEEPS * LARGE / sweep_cost(spec, setups)
    return settings.max_sweeps or int(np.clip(affordable, DRAWS, MOST_SWEEPS))
