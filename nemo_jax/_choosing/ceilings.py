"""How many factors a fit may have. Counts are by level, the outermost first."""

from collections.abc import Iterator, Sequence

import numpy as np

from nemo_jax._approximate.fit import Approximation, fit
from nemo_jax._approximate.iterate import Tick
from nemo_jax._choosing.size import Size, request_to_choose
from nemo_jax._choosing.traits import is_sparse, observations
from nemo_jax._curves.problem import Block
from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Spec

# Where a serial process cannot stand in for further factors, a sweep can afford so many. A link's
# trajectory costs their square.
MOST, MOST_WITH_LINK = 24, 8


def room(setups: Sequence[Setup]) -> tuple[int, ...]:
    """The most factors that the data can hold beside the noise."""
    points = sum(setup.free_points for setup in setups)
    return tuple(min(points, units) - 1 for units in setups[0].units)


def most_factors(spec: Spec, setups: Sequence[Setup]) -> tuple[int, ...]:
    """The most factors that a fit may have.

    By default no more than can be told from the noise. That is Ledermann's (1937) bound on the
    grid, and half of a curve's points: beyond, factors and noise trade places, and chains crawl.
    Nor more than a sweep can afford: a link and many subjects both make factors dear.
    """
    setup, points = setups[0], sum(setup.free_points for setup in setups)
    identified = max(int(points + 0.5 - np.sqrt(2 * points + 0.25)), 3)
    identified = min(
        identified, max(observations(setups) // setup.curves // 2, 3 + 3 * len(setups))
    )
    affordable = MOST_WITH_LINK if len(setups) == 1 and not spec._is_gaussian else MOST
    innermost = min(identified, affordable, max(int(8000 / np.sqrt(setup.curves)), 8))
    outer = [min(innermost, max(units // 2, 3)) for units in setup.units[:-1]]  # two units a factor

    def most(wanted: int | str, held: int, limit: int) -> int:
        return min((spec.prior.max_factors or limit) if isinstance(wanted, str) else wanted, held)

    return tuple(map(most, spec._wanted, room(setups), [*outer, innermost]))


def chosen(spec: Spec, setups: Sequence[Setup], block: Block, tick: Tick) -> Approximation:
    """The approximate fit that chooses the factors, within those limits, and the noise."""
    return fit(block.problem, request_to_choose(spec, setups, most_factors(spec, setups)), tick)


def notes_on_factors(spec: Spec, setups: Sequence[Setup], size: Size) -> Iterator[str]:
    """Where a number of factors was set by a limit, and not by the user or the data."""
    counts, has_process = size.factors, any(parts.serial for parts in size.noise)
    names = [f"factors between {x}s" for x in spec._levels] if counts[1:] else ["factors"]
    limits = most_factors(spec, setups), room(setups)
    for name, wanted, count, most, held in zip(names, spec._wanted, counts, *limits, strict=True):
        if not isinstance(wanted, str) and count < wanted:
            yield f"The data can hold at most {count} {name}, so {count} were fitted, not {wanted}."
        elif (
            isinstance(wanted, str)
            and most <= count < held
            and not (has_process and name == names[-1])
        ):
            yield (
                f"All {count} {name} tried are active, so there may be more. "
                "Prior(max_factors=...) raises the ceiling"
                + ", and Noise(serial=True) would follow the small wiggles"
                * (name == names[-1] and not is_sparse(setups))
                + "."
            )
