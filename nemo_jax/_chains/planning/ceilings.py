"""How many factors a fit may have."""

from collections.abc import Iterator

import numpy as np

from nemo_jax._chains.planning.traits import is_sparse, observations
from nemo_jax._chains.progress import Size
from nemo_jax._curves.frame import Frame
from nemo_jax._spec import Spec

CEILINGS = (4, 6, 8, 12, 16, 24, 32)  # default limits on the factors, rounded down to one of these
PILOT_FACTORS = 8  # that the paper's rule first chooses among; its answer depends on the number


def room(frame: Frame) -> tuple[int, ...]:
    """At each level, the most factors that the data can hold beside the noise."""
    points = sum(outcome.free_points for outcome in frame.outcomes)
    return tuple(min(points, units) - 1 for units in (frame.subjects, frame.owners) if units)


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
