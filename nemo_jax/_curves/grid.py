"""The points at which functions are kept."""

import numpy as np

from nemo_jax._curves import clock
from nemo_jax._errors import DataError

MOST_MERGED = 64
LARGEST = 512


def choose_grid(
    distinct: np.ndarray, points_per_curve: float, wanted: int | np.ndarray | None, bend: float = 0
) -> np.ndarray:
    """The distinct times themselves while they are few, and a working grid beyond that."""
    if wanted is None and distinct.size <= MOST_MERGED:
        return _fill_gaps(distinct)
    if wanted is None:
        wanted = int(np.clip(8 * np.ceil(points_per_curve / 4), 32, MOST_MERGED))
    points = (
        follow(distinct, min(wanted, LARGEST + 1), bend)
        if isinstance(wanted, int)
        else np.unique(wanted)
    )
    if points.size > LARGEST:
        raise DataError(
            f"grid has more than {LARGEST} points, and cost grows as their cube. Use fewer."
        )
    if not np.isfinite(points).all() or points[0] > distinct[0] or points[-1] < distinct[-1]:
        raise DataError("grid must be finite and reach from the data's first time to their last.")
    return points


def follow(distinct: np.ndarray, size: int, bend: float = 0) -> np.ndarray:
    """Points spaced halfway between evenly on the clock and at the distinct times' quantiles."""
    even = clock.reading((distinct - distinct[0]) / (distinct[-1] - distinct[0]), bend)
    return np.interp(np.linspace(0, 2, size), even + np.linspace(0, 1, distinct.size), distinct)


def _fill_gaps(times: np.ndarray) -> np.ndarray:
    """Add points inside wide gaps, so that the prior and not the interpolation fills them."""
    steps = np.diff(times)
    widest = max(4 * np.median(steps), (times[-1] - times[0]) / 8)
    pieces = np.where(steps > 1.001 * widest, np.ceil(2 * steps / widest - 1e-6), 1).astype(int)
    filled = [
        np.linspace(a, b, n, endpoint=False)
        for a, b, n in zip(times, times[1:], pieces, strict=False)
    ]
    return np.concatenate([*filled, times[-1:]])
