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

DRAWS = 1000  # a default run keeps at most twice as many a chain, and thins beyond
CEILINGS = (4, 6, 8, 12, 16, 24, 32)  # a pilot's factors; few, so that data sets share programs
MOST_SWEEPS = 20_000
MOST_SCORES = 10**8  # numbers kept of the subjects' scores; beyond, they are thinned
MOST_GUIDE = 3 * 10**7  # numbers in a chain's guide; beyond, there are no trajectories
BATCH = 64  # data sets on an accelerator at once; a CPU gains nothing from outgrowing its cache
LARGE = 10**5  # observations, beyond which default lengths shrink


class Lengths(NamedTuple):
    """Sweeps of a default run, until its first verdict."""

    pilot_tune: int
    pilot_draws: int
    tune: int  # from the start
    retune: int  # from where a pilot ended
    draws: int


def room(frame: Frame) -> int:
    """The most factors that the data can hold beside the noise."""
    return min(len(frame.grid), frame.subjects) - 1


def is_sparse(frame: Frame) -> bool:
    return frame.coverage < 0.6


def most_factors(spec: Spec, frame: Frame) -> int:
    """The most factors that a fit may have.

    By default no more than can be told from the noise. That is Ledermann's bound on the grid, and
    half of a curve's points: beyond, factors fit some times exactly and the noise there collapses.
    Nor more than a sweep can afford: trajectories and many subjects both make factors dear.
    """
    if not isinstance(spec.factors, str):
        return min(spec.factors, room(frame))
    size = len(frame.grid)
    identified = max(int(size + 0.5 - np.sqrt(2 * size + 0.25)), 3)
    identified = min(identified, max(frame.observations // (2 * frame.subjects), 6))
    affordable = 8 if not spec._family.direct else 16 if is_sparse(frame) else CEILINGS[-1]
    affordable = min(affordable, max(int(8000 / np.sqrt(frame.subjects)), 8))
    return min(spec.prior.max_factors or min(identified, affordable), room(frame))


def first_ceiling(spec: Spec, frame: Frame) -> int:
    """A little above the sketch's guess, since a pilot that proves too small is run again."""
    if spec.prior.selection == "bands":  # the paper's rule depends on the ceiling
        wanted = 8
    elif not spec._family.direct:
        wanted = 4
    else:
        wanted = 6 if frame.rank is None else frame.rank + 1 + frame.rank // 3
    return ceiling(spec, frame, wanted)


def ceiling(spec: Spec, frame: Frame, wanted: int) -> int:
    rounded = min((each for each in CEILINGS if each >= wanted), default=wanted)
    return min(rounded, most_factors(spec, frame))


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
    spec: Spec,
    data: Prepared,
    sampler: str,
    shards: int,
    factors: int,
    capacity: int,
    noise: tuple[bool, ...],
) -> Problem:
    """With `factors` of `capacity` in use, and these parts of the noise; none if they are ()."""
    problem = configure(data.problem, sampler=sampler, axis=SUBJECT if shards > 1 else None)
    hamiltonian = sampler == "blocked" and uses_hamiltonian(spec, data.frame)
    if spec._family.direct:
        hamiltonian &= capacity > 0
    else:
        hamiltonian &= guide_size(data.frame, capacity) <= MOST_GUIDE
    uneven = problem.uneven if noise else None
    return replace(
        problem,
        factors=capacity,
        active=cast(Any, np.int32(factors)),
        hamiltonian=hamiltonian,
        uneven=uneven and uneven._replace(parts=cast(Any, np.array(noise))),
        collapsed=collapses(data.frame, capacity),
    )


def collapses(frame: Frame, factors: int) -> bool:
    """Whether free effects are few enough to be drawn with the scores integrated out.

    That costs the square of their number. It is worth more where subjects have few points.
    """
    extra = (len(frame.covariates) * frame.free_effects + 1) ** 2 - 1
    return extra * len(frame.grid) ** 2 * factors < (2e5 if is_sparse(frame) else 2e4)


def keeps_program(spec: Spec, data: Prepared, factors: int, capacity: int, uneven: bool) -> bool:
    """Whether to go on in the pilot's program, with parts idle, and spare a compilation."""
    bands, size, _ = data.problem.evidence.bands.shape
    passes = 5 if uses_hamiltonian(spec, data.frame) else 1

    def flops(count: int) -> int:
        return passes * data.frame.subjects * (count + 1) ** 2 * (2 * bands * size + 10 * count)

    # Summing the rows anew in each sweep takes as long as this many flops a row and band.
    weighing = 300 * bands * data.frame.observations * (any(data.frame.noise) and not uneven)
    return flops(capacity) - flops(factors) + weighing < 4e6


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
    """Warm-up is as long as the slowest tuning needs, and 250 draws a chain fix a 95% band."""
    if settings.sampler == "paper" or not spec.prior.shared or spec.prior.selection == "bands":
        return Lengths(200, 200, 400, 400, DRAWS)  # these mix slowly
    if not spec._family.direct:  # the guide is an average, and support is known every tenth sweep
        return Lengths(150, 100, 300, 150, 250)
    if is_sparse(frame):  # a trajectory's mass and step
        return Lengths(100, 60, 200, 60, 250)
    return Lengths(
        *((30, 30, 60, 20) if sweep_cost(spec, frame) > LARGE else (80, 50, 150, 40)), 250
    )


def more_draws(drawn: int, shortfall: float) -> int:
    """After a failed verdict. The shortfall is a noisy guess, so growth is between 20 and 50%."""
    return int(min(drawn * np.clip(np.nan_to_num(shortfall, nan=2) - 1, 0.2, 0.5), DRAWS // 2))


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
