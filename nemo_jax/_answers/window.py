"""A window of time, as points so close that curves are nearly parabolas between them."""

from typing import Any

import numpy as np

from nemo_jax._curves import clock
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._posterior.posterior import Posterior

# Even steps. On the demo, halving them moves the time of a peak by under 3e-4 of the window.
STEPS = 256
_CLOSEST = 1e-6  # of the window. Between closer points, a slope would be mostly round-off.


def window(posterior: Posterior, over: Any, for_shapes: bool = False) -> np.ndarray:
    """Even steps, and the grid's own points. None is the whole grid.

    A peak early on a log clock needs even steps on that clock too, which come `for_shapes`.
    """
    grid, setup = np.array(posterior.setup.grid), posterior.setup
    if over is not None and np.shape(over) != (2,):
        raise ValueError(f"over must be a first and a last time, such as (0, 12), not {over!r}.")
    first, last = grid[[0, -1]] if over is None else posterior.times(list(over))
    if not first < last:
        raise ValueError(f"over must end after it starts, and {over!r} does not.")
    points = [np.linspace(first, last, STEPS + 1), grid]
    if for_shapes and setup.bend:
        ends = clock.reading(setup.time.standardise(np.array([first, last])), setup.bend)
        standard = clock.time_at(np.linspace(ends[0], ends[1], STEPS // 2 + 1), setup.bend)
        points.append(setup.time.centre + setup.time.spread * standard)
    inside, gap = np.unique(np.concatenate(points)), _CLOSEST * (last - first)
    inside = inside[(first + gap < inside) & (inside < last - gap)]
    return np.r_[first, inside[np.diff(inside, prepend=first) > gap], last]


def average(time: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Of curves along their last axis."""
    return curves @ trapezoid(time) / np.ptp(time)
