"""The rules that choose a run's ceilings, moves and lengths from the data, each with its reason."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from nemo_jax._chains.devices import SUBJECT
from nemo_jax._chains.progress import Size
from nemo_jax._curves.frame import Frame
from nemo_jax._curves.prepare import Prepared, configure
from nemo_jax._spec import Settings, Spec
from nemo_jax.gibbs import Problem
from nemo_jax.gibbs._moves.marginal_trajectory.density import MANY_ROWS

DRAWS = 1000  # a default run thins its draws once it has twice as many a chain
FIRST_DRAWS = 250  # a chain; they fix a 95% band
CEILINGS = (4, 6, 8, 12, 16, 24)  # a pilot's factors; few, so that data sets share programs
MOST_SWEEPS = 20_000
MOST_SCORES = 10**8  # numbers kept of the subjects' scores; beyond, they are thinned
MOST_GUIDE = 3 * 10**7  # numbers in a chain's guide; beyond, there are no trajectories
LARGE = 10**5  # observations, beyond which default lengths shrink


class Lengths(NamedTuple):
    """Sweeps of a default run, until its first verdict."""

    pilot_tune: int
    pilot_draws: int
    tune: int  # from the start
    retune: int  # from where a pilot ended
    draws: int


def room(frame: Frame) -> tuple[int, ...]:
    """At each level, the most factors that the data can hold beside the noise."""
    points = len(frame.grid) * len(frame.outcomes)
    return tuple(min(points, units) - 1 for units in (frame.subjects, frame.owners) if units)


def observations(frame: Frame) -> int:
    return sum(each.observations for each in frame.outcomes)


def is_plain(spec: Spec, frame: Frame) -> bool:
    """Whether every value is the predictor plus noise, with no link or limit in between."""
    return spec._direct and not any(each.censored for each in frame.outcomes)


def is_sparse(frame: Frame) -> bool:
    return min(each.coverage for each in frame.outcomes) < 0.6


def most_factors(spec: Spec, frame: Frame) -> tuple[int, ...]:
    """At each level, the most factors that a fit may have.

    By default no more than can be told from the noise. That is Ledermann's bound on the grid, and
    half of a curve's points: beyond, factors and noise trade places, and chains crawl.
    Nor more than a sweep can afford: trajectories, visits and many subjects all make factors dear.
    """
    size, outcomes = len(frame.grid) * len(frame.outcomes), len(frame.outcomes)
    identified = max(int(size + 0.5 - np.sqrt(2 * size + 0.25)), 3)
    points = observations(frame) // frame.subjects
    identified = min(identified, max(points // 2, 3 + 3 * outcomes))
    affordable = 12 if frame.owners else 16 if is_sparse(frame) else CEILINGS[-1]
    affordable = affordable if spec._direct or frame.others else 8
    affordable = min(affordable, max(int(8000 / np.sqrt(frame.subjects)), 8))
    limits = [min(identified, affordable)]
    if frame.owners:
        # Serial noise stands in for the visits' minor factors. The others need two subjects each.
        own = 8 if frame.noise.serial else affordable, max(frame.owners // 2, 3)
        limits = [min(identified, affordable, each) for each in own]

    def most(wanted: int | str, held: int, limit: int) -> int:
        usual = max((x for x in CEILINGS if x <= limit), default=limit)
        return min((spec.prior.max_factors or usual) if isinstance(wanted, str) else wanted, held)

    return tuple(most(*each) for each in zip(spec._wanted, room(frame), limits, strict=True))


def first_ceilings(spec: Spec, frame: Frame) -> tuple[int, ...]:
    """A little above the sketch's guess, since a pilot that proves too small is run again.

    Sparse curves show about one factor for every three points, after the first two.
    """
    ranks = [
        min(2 + own.observations // (3 * own.subjects), 6) if own.rank is None else own.rank
        for own in frame.outcomes
    ]
    wanted = sum(ranks) + 1 + max(ranks) // 4
    if spec.prior.selection == "bands":  # the paper's rule depends on the ceiling
        wanted = 8
    elif not (spec._direct or frame.others):
        wanted = 4
    return ceilings(spec, frame, [wanted] * len(spec._wanted))


def ceilings(spec: Spec, frame: Frame, least: list[int]) -> tuple[int, ...]:
    """For a pilot with at least so many factors at each level whose number is to be chosen."""
    return tuple(
        min(most, min((x for x in CEILINGS if x >= own), default=own)) if wanted == "auto" else most
        for wanted, own, most in zip(spec._wanted, least, most_factors(spec, frame), strict=True)
    )


def worth_rising(spec: Spec, size: Size, sigma: np.ndarray) -> bool:
    """Not by default once a dozen factors leave a thousandth of the values' sd.

    What remains is then the error of the grid. More factors fit it, and chains never agree on how.
    """
    return bool(spec.prior.max_factors or size.factors < 12 or np.median(sigma) > 1e-3)


def full_size(frame: Frame, counts: tuple[int, ...]) -> Size:
    """With all noise that is on offer. Visits need room for a factor at each level."""
    noise = tuple(bool(part) for each in frame.outcomes for part in each.noise)
    size = Size(factors=counts[0], capacity=counts[0], noise=noise * any(noise))
    if not frame.owners:
        return size
    return replace(
        size, capacity=max(counts[0], 1), between=counts[1], between_capacity=max(counts[1], 1)
    )


def check_sampler(spec: Spec, sampler: str) -> None:
    if sampler == "paper" and (spec.visit is not None or len(spec._outcomes) > 1):
        raise ValueError("sampler='paper' fits neither visit= nor several outcomes. Leave it out.")


def uses_hamiltonian(spec: Spec, frame: Frame) -> bool:
    """Whether Gibbs steps alone may crawl, and the data are small enough for the remedy to pay."""
    if not spec.prior.shared or observations(frame) > 5 * LARGE:
        return False
    return is_sparse(frame) or not is_plain(spec, frame)


def guide_size(frame: Frame, factors: int) -> int:
    """Its square matrices count tenfold, since each sweep factorises one."""
    whole = len(frame.grid) * (factors + 1)
    return whole * (factors * frame.subjects + 10 * whole)


def problem_for(spec: Spec, data: Prepared, sampler: str, shards: int, size: Size) -> Problem:
    frame, problem = (
        data.frame,
        configure(data.problem, sampler=sampler, axis=SUBJECT if shards > 1 else None),
    )
    hamiltonian = sampler == "blocked" and uses_hamiltonian(spec, frame)
    if is_plain(spec, frame) or frame.others:
        hamiltonian &= size.capacity > 0
    else:
        hamiltonian &= guide_size(frame, size.capacity) <= MOST_GUIDE

    def sized(number: int, own: Any) -> Problem:
        uneven = own.uneven if size.noise else None
        return replace(
            own,
            factors=size.capacity,
            active=np.int32(size.factors),
            between=own.between
            and replace(own.between, factors=size.between_capacity, active=np.int32(size.between)),
            hamiltonian=hamiltonian,
            uneven=uneven and uneven._replace(parts=jax.tree.map(np.array, size.parts(number))),
            collapsed=collapses(frame, size.capacity),
        )

    first, *others = (sized(*each) for each in enumerate(problem.outcomes))
    return replace(first, others=tuple(others))


def collapses(frame: Frame, factors: int) -> bool:
    """Whether free effects are few enough to be drawn with the scores integrated out.

    That costs the square of their number. It is worth more where subjects have few points.
    Outcomes could not then be drawn side by side.
    """
    extra = (len(frame.covariates) * frame.free_effects + 1) ** 2 - 1
    cheap = extra * len(frame.grid) ** 2 * factors < (2e5 if is_sparse(frame) else 2e4)
    return cheap and not frame.others


def keeps_program(spec: Spec, data: Prepared, pilot: Size, main: Size) -> bool:
    """Whether to go on in the pilot's program, with parts idle, and spare a compilation."""
    frame, (bands, size, _) = data.frame, data.problem.evidence.bands.shape
    # A trajectory has about ten steps, and is used where runs are three times as long.
    passes = len(frame.outcomes) * (30 if uses_hamiltonian(spec, frame) else 1)

    def flops(own: Size) -> int:
        count = own.capacity + own.between_capacity
        # Summing the rows anew in each sweep takes as long as this many flops a row and band.
        weighing = 300 * bands * observations(frame) * any(own.noise)
        return (
            passes * frame.subjects * (count + 1) ** 2 * (2 * bands * size + 10 * count) + weighing
        )

    return flops(pilot) - flops(main) < 2.5e7  # about 2 ms a sweep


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
    return observations(frame) * (5 if not is_plain(spec, frame) or spec.terms else 1)


def lengths(spec: Spec, settings: Settings, frame: Frame) -> Lengths:
    """Warm-up is as long as the slowest tuning needs."""
    if settings.sampler == "paper" or not spec.prior.shared or spec.prior.selection == "bands":
        return Lengths(200, 200, 400, 400, DRAWS)  # these mix slowly
    if not is_plain(spec, frame):  # the guide is an average, and support is known every tenth sweep
        return Lengths(150, 100, 300, 150, FIRST_DRAWS)
    if is_sparse(frame):  # a trajectory's mass and step
        many = observations(frame) > MANY_ROWS  # so that each sweep's estimates are precise
        return Lengths(*((50, 30, 100, 30) if many else (100, 60, 200, 60)), FIRST_DRAWS)
    return Lengths(
        *((30, 30, 60, 20) if sweep_cost(spec, frame) > LARGE else (80, 50, 150, 40)), FIRST_DRAWS
    )


def most_sweeps(spec: Spec, settings: Settings, frame: Frame) -> int:
    affordable = MOST_SWEEPS * LARGE / sweep_cost(spec, frame)
    return settings.max_sweeps or int(np.clip(affordable, DRAWS, MOST_SWEEPS))


def score_stride(settings: Settings, frame: Frame, factors: int) -> int:
    """Keep the scores of every so many draws; at least two a chain."""
    draws = settings.draws or DRAWS
    stride = -(-settings.chains * draws * frame.subjects * factors // MOST_SCORES)
    return int(np.clip(stride, 1, draws // 2))
