"""The memory that a run needs, and how many data sets fit in it at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_jax._chains.devices import CHAIN, PROBLEM, SUBJECT, Placement
from nemo_jax._chains.planning.lengths import slots_for
from nemo_jax._chains.planning.moves import MOST_CURVATURE, curvature_size
from nemo_jax._choosing.ceilings import most_factors
from nemo_jax._choosing.traits import is_plain, observations
from nemo_jax._curves.processes import LENGTHS
from nemo_jax._curves.setup import Setup
from nemo_jax._draws.kept import DRAWS, score_stride
from nemo_jax._memory import free_memory, require_memory
from nemo_jax._spec import Settings, Spec

PATH_ARRAYS = 24  # of a serial process's size, that a sweep holds at once: mostly bands
# Data sets on an accelerator at once. An H100 sweeps so many small ones as fast as it does 64, and
# with more the calls for the last few to converge would be slower.
BATCH = 256


class Need(NamedTuple):
    """Rough bytes for one data set."""

    host: float  # for the data, and on a CPU for the sweeps' work
    kept: float  # on the host too, for the draws
    device: float  # on each accelerator, for its share of the data and the work


def memory(spec: Spec, settings: Settings, setups: Sequence[Setup], placement: Placement) -> Need:
    processes, setup = placement.processes, setups[0]
    factors, size = sum(most_factors(spec, setups)), sum(len(setup.grid) for setup in setups)
    subjects, rows = setup.curves / processes, observations(setups) / processes
    bands, draws = 1 if setup.merged else 4, settings.chains * (settings.draws or 2 * DRAWS)
    data = (subjects * size * (bands + 1) + rows * (bands + 3) + 4 * LENGTHS * size**2) * (
        1 + len(spec.terms)
    )
    work = subjects * (3 * (factors + 1) ** 2 + size * (1 + 10 * len(spec.terms)))
    if any(any(setup.noise) for setup in setups):  # the rows are summed anew in each sweep
        work = max(work, bands * (2 * subjects * size + bands * rows))
    paths = sum(len(setup.grid) for setup in setups if setup.noise.serial is True)
    work += subjects * paths * (PATH_ARRAYS + 3 * factors)
    mass = 0 if is_plain(spec, setups) else 2 * min(curvature_size(setup, factors), MOST_CURVATURE)
    at_once = min(placement.together * placement.threads, settings.chains)
    functions = 5 * 8 * draws * size * (factors + 1)
    scores = (
        8 * draws * subjects * (factors + paths) / score_stride(settings, setup, factors + paths)
    )
    # A call returns a buffer of draws for each chain, and the next is queued before that is read.
    of_subjects = subjects * (factors + paths + 1) + subjects * size * len(spec.terms)
    of_functions = size * (factors + 1 + setup.sources.size)
    buffers = 2 * slots_for(of_subjects) * (of_subjects + of_functions)
    item, host = np.dtype(settings.precision).itemsize, data + settings.chains * (mass + buffers)
    if placement.on_cpu:
        return Need(item * (host + at_once * work), functions + scores, 0)
    on_device = data + at_once / placement.along(CHAIN) * (work + mass + buffers)
    return Need(
        item * host, functions + scores, item * on_device * processes / placement.along(SUBJECT)
    )


def _free_on_devices(placement: Placement) -> float:
    """On the fullest. A CPU, and some accelerators, report no limit."""
    stats = [device.memory_stats() or {} for device in placement.devices]
    return min(x.get("bytes_limit", np.inf) - x.get("bytes_in_use", 0) for x in stats)


def check_memory(
    spec: Spec, settings: Settings, setups: Sequence[Setup], placement: Placement
) -> None:
    """Refuse a run that cannot fit, before it starts."""
    need, smaller = memory(spec, settings, setups, placement), "a smaller grid, precision='float32'"
    on_host = (
        "fewer draws (with thin=) or chains"
        if need.kept > need.host
        else f"{smaller} or shards on more machines"
    )
    require_memory("This run needs", need.host + need.kept, f"Use fewer factors, {on_host}.")
    remedy = f"Use fewer factors, {smaller}, chain_method='sequential' or more shards."
    free = _free_on_devices(placement)
    require_memory("On each accelerator, this run needs", need.device, remedy, free)


def batch_sizes(
    spec: Spec,
    settings: Settings,
    data_sets: list[tuple[Setup, ...]],
    placement: Placement,
    width: int | None,
) -> tuple[int, int]:
    """Data sets in one call of the program, and data sets in memory at once.

    They take at most half of what is free, since the estimates are rough.
    """
    needs = [memory(spec, settings, setups, placement) for setups in data_sets]
    largest, across = max(need.host + need.kept for need in needs), placement.along(PROBLEM)
    at_once = int(np.clip(free_memory() / 2 / largest, 1, len(data_sets)))
    if width is None and not placement.on_cpu:
        fitting = _free_on_devices(placement) / 2 / max(need.device for need in needs)
        width = across * int(np.clip(fitting, 1, BATCH))
    return across * -(-min(width or across, at_once) // across), at_once
