"""The rules that choose a run's ceilings, moves and lengths from the data, each with its reason."""

from collections.abc import Iterator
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
CEILINGS = (4, 6, 8, 12, 16, 24, 32)  # default limits on the factors, rounded down to one of these
PILOT_FACTORS = 8  # that the paper's rule first chooses among; its answer depends on the number
MOST_SWEEPS = 20_000
MOST_SCORES = 10**8  # numbers kept of the subjects' scores; beyond, they are thinned
SINGLE_PRECISION_BEYOND = 10**7  # numbers kept of the scores
MOST_GUIDE = 3 * 10**7  # numbers in a chain's guide; beyond, there are no trajectories
LARGE = 10**5  # observations, beyond which default lengths shrink


class Lengths(NamedTuple):
    """Sweeps of a default run, until its first verdict."""

    tune: int
    draws: int


def room(frame: Frame) -> tuple[int, ...]:
    """At each level, the most factors that the data can hold beside the noise."""
    points = sum(outcome.free_points for outcome in frame.outcomes)
    return tuple(min(points, units) - 1 for units in (frame.subjects, frame.owners) if units)


def observations(frame: Frame) -> int:
    return sum(each.observations for each in frame.outcomes)


def is_plain(spec: Spec, frame: Frame) -> bool:
    """Whether every value is the predictor plus noise, with no link or limit in between."""
    return spec._direct and not any(each.censored for each in frame.outcomes)


def is_sparse(frame: Frame) -> bool:
    return min(each.coverage for each in frame.outcomes) < 0.6


def most_factors(spec: Spec, frame: Frame, approximate: bool = False) -> tuple[int, ...]:
    """At each level, the most factors that a fit may have.

    By default no more than can be told from the noise. That is Ledermann's bound on the grid, and
    half of a curve's points: beyond, factors and noise trade places, and chains crawl.
    Nor more than a sweep can afford: trajectories, visits and many subjects all make factors dear.
    """
    size, outcomes = sum(outcome.free_points for outcome in frame.outcomes), len(frame.outcomes)
    identified = max(int(size + 0.5 - np.sqrt(2 * size + 0.25)), 3)
    points = observations(frame) // frame.subjects
    identified = min(identified, max(points // 2, 3 + 3 * outcomes))
    dense = 32 if approximate else 24
    affordable = 12 if frame.owners else 16 if is_sparse(frame) else dense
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


def notes_on_factors(
    spec: Spec, frame: Frame, counts: tuple[int, ...], approximate: bool = False
) -> Iterator[str]:
    """Where a number of factors was set by a limit, and not by the user or the data."""
    names = ("factors between visits", "factors between subjects") if frame.owners else ("factors",)
    limits = zip(most_factors(spec, frame, approximate), room(frame), strict=True)
    for name, wanted, count, (most, held) in zip(names, spec._wanted, counts, limits, strict=False):
        if not isinstance(wanted, str) and count < wanted:
            yield f"The data can hold at most {count} {name}, so {count} were fitted, not {wanted}."
        elif isinstance(wanted, str) and most <= count < held:
            yield (
                f"All {count} {name} tried are active, so there may be more. "
                "Prior(max_factors=...) raises the ceiling."
            )


def pilot_counts(spec: Spec, frame: Frame, least: int = PILOT_FACTORS) -> tuple[int, ...]:
    """For the paper's rule, which has one level: a round number of factors, within the ceiling."""
    [most] = most_factors(spec, frame)
    return (min(most, min((x for x in CEILINGS if x >= least), default=least)),)


def size_for(frame: Frame, counts: tuple[int, ...], noise: tuple[bool, ...]) -> Size:
    """The sweep of visits needs room for a factor at each level, even if it stays zero."""
    if not frame.owners:
        return Size(factors=counts[0], capacity=counts[0], noise=noise)
    within, between = counts
    return Size(
        factors=within,
        capacity=max(within, 1),
        between=between,
        between_capacity=max(between, 1),
        noise=noise,
    )


def noise_on_offer(frame: Frame) -> tuple[bool, ...]:
    """As `Size.noise` has it."""
    parts = tuple(bool(part) for outcome in frame.outcomes for part in outcome.noise)
    return parts if any(parts) else ()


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
        return Lengths(400, DRAWS)  # These mix slowly.
    if not is_plain(spec, frame):  # The trajectory's curvature is an average over warm-up.
        return Lengths(300, FIRST_DRAWS)
    if is_sparse(frame):  # A trajectory learns its mass and step, and sooner from many rows.
        return Lengths(60 if observations(frame) > MANY_ROWS else 150, FIRST_DRAWS)
    return Lengths(40 if sweep_cost(spec, frame) > LARGE else 100, FIRST_DRAWS)


def most_sweeps(spec: Spec, settings: Settings, frame: Frame) -> int:
    affordable = MOST_SWEEPS * LARGE / sweep_cost(spec, frame)
    return settings.max_sweeps or int(np.clip(affordable, DRAWS, MOST_SWEEPS))


def score_stride(settings: Settings, frame: Frame, factors: int) -> int:
    """Keep the scores of every so many draws; at least two a chain."""
    draws = settings.draws or DRAWS
    stride = -(-settings.chains * draws * frame.subjects * factors // MOST_SCORES)
    return int(np.clip(stride, 1, draws // 2))
