"""Sizes and lengths that follow from the data: factors, chunks, limits and memory."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from nemo_jax._chains.devices import CHAIN, PROBLEM, SUBJECT, Placement
from nemo_jax._curves.constants import RUNGS
from nemo_jax._curves.frame import Frame
from nemo_jax._curves.prepare import Prepared, configure
from nemo_jax._errors import DataError
from nemo_jax._memory import free_memory
from nemo_jax._spec import Settings, Spec
from nemo_jax.gibbs import Problem

DRAWS = 1000
MOST_SWEEPS = 20_000
MOST_SCORES = 10**8  # numbers kept of the subjects' scores; beyond, they are thinned
MOST_GUIDE = 3 * 10**7  # numbers in a chain's guide; beyond, there are no trajectories
BATCH = 64  # data sets on an accelerator at once; a CPU gains nothing from outgrowing its cache
LARGE = 10**5  # observations, beyond which default lengths shrink


class Lengths(NamedTuple):
    """Sweeps of a default run, until its first verdict."""

    pilot: int = 200  # of warm-up, and again of draws
    tune: int = 400
    draws: int = DRAWS


def room(frame: Frame) -> int:
    """The most factors that the data can hold beside the noise."""
    return min(len(frame.grid), frame.subjects) - 1


def is_sparse(frame: Frame) -> bool:
    return frame.coverage < 0.6


def usual_ceiling(spec: Spec, frame: Frame) -> int:
    """Further factors would soak up uneven noise or, in other families, cost too much."""
    if not spec._family.direct:
        return 4
    return 12 if frame.observations >= 48 * frame.subjects and not is_sparse(frame) else 8


def most_factors(spec: Spec, frame: Frame) -> int:
    wanted = spec.prior.max_factors or usual_ceiling(spec, frame)
    return min(wanted if isinstance(spec.factors, str) else spec.factors, room(frame))


def first_ceiling(spec: Spec, frame: Frame) -> int:
    return min(usual_ceiling(spec, frame), most_factors(spec, frame))


def uses_hamiltonian(spec: Spec, frame: Frame) -> bool:
    """Whether Gibbs steps alone may crawl, and the data are small enough for the remedy to pay."""
    if not spec.prior.shared or frame.observations > 5 * LARGE:
        return False
    return is_sparse(frame) or not spec._family.direct


def guide_size(frame: Frame, factors: int) -> int:
    """Its square matrices count tenfold, since each sweep factorises one."""
    whole = len(frame.grid) * (factors + 1)
    return whole * (factors * frame.subjects + 10 * whole)


def problem_for(
    spec: Spec, data: Prepared, sampler: str, shards: int, factors: int, capacity: int
) -> Problem:
    problem = configure(data.problem, sampler=sampler, axis=SUBJECT if shards > 1 else None)
    hamiltonian = sampler == "blocked" and uses_hamiltonian(spec, data.frame)
    if spec._family.direct:
        hamiltonian &= capacity > 0
    else:
        hamiltonian &= guide_size(data.frame, capacity) <= MOST_GUIDE
    return replace(
        problem, factors=capacity, active=cast(Any, np.int32(factors)), hamiltonian=hamiltonian
    )


def refit_capacity(spec: Spec, data: Prepared, factors: int, capacity: int) -> int:
    """Keep the pilot's program, with factors idle, unless they cost more than compiling anew."""
    bands, size, _ = data.problem.evidence.bands.shape
    passes = 5 if uses_hamiltonian(spec, data.frame) else 1

    def flops(count: int) -> int:
        return passes * data.frame.subjects * (count + 1) ** 2 * (2 * bands * size + 10 * count)

    return capacity if flops(capacity) - flops(factors) < 2e7 else factors


def slots(problem: Problem) -> int:
    """Draws returned by one call of the program."""
    numbers = problem.counted.size * (problem.factors + 1) + sum(
        term.missing.size for term in problem.terms
    )
    return int(np.clip(4e6 // numbers, 1, 100))


def chunk_sweeps(problem: Problem) -> int:
    """Sweeps in one call: few enough for a live progress bar and a prompt Ctrl-C."""
    return int(np.clip(4e6 // problem.rows.value.size, 1, 200))


def sweep_cost(spec: Spec, frame: Frame) -> int:
    """In Gaussian observations. A sweep costs more with other families and with terms."""
    return frame.observations * (5 if not spec._family.direct or spec.terms else 1)


def lengths(spec: Spec, settings: Settings, frame: Frame) -> Lengths:
    """Shorter where sweeps are costly, and the data so rich that Gibbs steps mix at once."""
    rich = spec._family.direct and not is_sparse(frame) and sweep_cost(spec, frame) > LARGE
    usual = spec.prior.shared and spec.prior.selection == "support"
    if rich and usual and settings.sampler == "blocked":
        return Lengths(pilot=30, tune=80, draws=400)
    return Lengths()


def most_sweeps(spec: Spec, settings: Settings, frame: Frame) -> int:
    affordable = MOST_SWEEPS * LARGE / sweep_cost(spec, frame)
    return settings.max_sweeps or int(np.clip(affordable, DRAWS, MOST_SWEEPS))


def score_stride(settings: Settings, frame: Frame, factors: int) -> int:
    """Keep the scores of every so many draws; at least two a chain."""
    draws = settings.draws or DRAWS
    stride = -(-settings.chains * draws * frame.subjects * factors // MOST_SCORES)
    return int(np.clip(stride, 1, draws // 2))


class Need(NamedTuple):
    """Rough bytes for one data set."""

    host: float  # for the data, and on a CPU for the sweeps' work
    kept: float  # on the host too, for the draws
    device: float  # on each accelerator, for its share of the data and the work


def memory(spec: Spec, settings: Settings, frame: Frame, placement: Placement) -> Need:
    processes = placement.processes
    factors, size = most_factors(spec, frame), len(frame.grid)
    subjects, rows = frame.subjects / processes, frame.observations / processes
    bands, draws = 1 if frame.merged else 4, settings.chains * (settings.draws or 2 * DRAWS)
    data = (subjects * size * (bands + 1) + rows * (bands + 3) + 4 * RUNGS * size**2) * (
        1 + len(spec.terms)
    )
    work = subjects * (3 * (factors + 1) ** 2 + size * (1 + 10 * len(spec.terms)))
    guide = 0 if spec._family.direct else 2 * min(guide_size(frame, factors), MOST_GUIDE)
    at_once = min(placement.together * placement.threads, settings.chains)
    functions = 5 * 8 * draws * size * (factors + 1)
    scores = 8 * draws * subjects * factors / score_stride(settings, frame, factors)
    item, host = np.dtype(settings.precision).itemsize, data + settings.chains * guide
    if placement.on_cpu:
        return Need(item * (host + at_once * work), functions + scores, 0)
    own = data + at_once / placement.along(CHAIN) * (work + guide)
    return Need(item * host, functions + scores, item * own * processes / placement.along(SUBJECT))


def _free_on_devices(placement: Placement) -> float:
    """On the fullest. A CPU, and some accelerators, report no limit."""
    stats = [device.memory_stats() or {} for device in placement.devices]
    return min(own.get("bytes_limit", np.inf) - own.get("bytes_in_use", 0) for own in stats)


def check_memory(spec: Spec, settings: Settings, frame: Frame, placement: Placement) -> None:
    """Refuse a run that cannot fit, before it starts."""
    need, smaller = memory(spec, settings, frame, placement), "a smaller grid, precision='float32'"
    on_host = (
        "fewer draws (with thin=) or chains"
        if need.kept > need.host
        else f"{smaller} or shards on more machines"
    )
    on_device = f"{smaller}, chain_method='sequential' or more shards"
    for where, needed, free, remedy in (
        ("memory", need.host + need.kept, free_memory(), on_host),
        ("memory on each accelerator", need.device, _free_on_devices(placement), on_device),
    ):
        if needed > free:
            raise DataError(
                f"This run needs about {needed / 1e9:.1f} GB of {where} and {free / 1e9:.1f} GB "
                f"is free. Use fewer factors, {remedy}."
            )


def batch_sizes(
    spec: Spec, settings: Settings, frames: list[Frame], placement: Placement, width: int | None
) -> tuple[int, int]:
    """Data sets in one call of the program, and data sets in memory at once.

    They take at most half of what is free, since the estimates are rough.
    """
    needs, across = (
        [memory(spec, settings, own, placement) for own in frames],
        placement.along(PROBLEM),
    )
    largest = max(own.host + own.kept for own in needs)
    at_once = int(np.clip(free_memory() / 2 / largest, 1, len(frames)))
    if width is None and not placement.on_cpu:
        fitting = _free_on_devices(placement) / 2 / max(own.device for own in needs)
        width = across * int(np.clip(fitting, 1, BATCH))
    return across * -(-min(width or across, at_once) // across), at_once
