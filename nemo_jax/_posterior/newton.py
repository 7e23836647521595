"""Newton's method for many small problems at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MOST_ITERATIONS = 30


class Iterate(NamedTuple):
    """The last axis runs over the problems."""

    position: Any
    height: Any  # the log density there
    step: Any
    promise: Any  # the gain that the step would bring
    curvature: Any  # in whatever form the caller needs at the mode


def climb(
    expand: Callable[[Any], Iterate],
    start: Iterate,
    unsettled: Callable[[Any], Any],
) -> Iterate:
    """Take each problem's step, or shorten it if it overshoots, while promises are `unsettled`."""
    best = start
    for _ in range(MOST_ITERATIONS):
        if not unsettled(best.promise):
            break
        new = expand(best.position + best.step)
        shorter = best._replace(step=best.step / 4, promise=best.promise / 4)
        better = new.height > best.height
        best = Iterate(*(np.where(better, a, b) for a, b in zip(new, shorter, strict=True)))
    return best
