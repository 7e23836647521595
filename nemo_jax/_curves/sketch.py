"""A rough estimate of the mean and the main ways of varying, to choose a clock and a grid by."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

MOST_BINS = 512
LEAST_AT_A_TIME, ROWS_A_BIN = 8, 25  # for a time to be a bin of its own, and for bins of several
FEW_BINS = 12  # Small tables have smaller bins, since with fewer an early peak cannot be seen.
DENSE = 0.5  # the share of bins that subjects must fill for their curves to be interpolated
LEADING = 3  # components that the sketch keeps
# Curves whose second differences are this small have no noise to speak of, so the threshold
# would count the errors of interpolation. They are guessed to have so many components at most.
AMPLE, NEGLIGIBLE = 9, 5e-3
ROUNDS = 4  # of filling gaps. A bin's first mean is jagged, as it depends on who is missing.
FENCE = 6  # robust sds from a bin's median, beyond which a value is pulled in


class Sketch(NamedTuple):
    """Functions at the centres of bins of standardised time, as if with independent errors."""

    time: Float[np.ndarray, "bin"]
    functions: Float[np.ndarray, "bin function"]  # the mean, then any leading components
    variance: Float[np.ndarray, "bin"]  # of one observation about them
    rows: Float[np.ndarray, "bin"]
    dense: bool  # whether the curves are complete enough to have components


def sketch(subject: np.ndarray, time: np.ndarray, value: np.ndarray, robust: bool) -> Sketch:
    """With `robust`, values far from the others at their time count for no more than the fence."""
    place = bins(time, LEAST_AT_A_TIME, MOST_BINS)
    count = np.bincount(place)
    centres = np.bincount(place, time) / count
    if robust:
        groups = pd.Series(value).groupby(place)
        median = groups.median().to_numpy()[place]
        spread = 1.48 * pd.Series(abs(value - median)).groupby(place).median().to_numpy()
        fence = FENCE * np.maximum(spread, np.median(spread))[place]
        value = np.where(fence > 0, value.clip(median - fence, median + fence), value)
    mean = np.bincount(place, value) / count
    residual, functions = value - mean[place], mean[:, None]
    subject = np.unique(subject, return_inverse=True)[1]
    shape = subject.max() + 1, count.size
    filled = np.unique(subject * count.size + place).size
    dense = bool(filled >= DENSE * shape[0] * shape[1] and min(shape) > 2 * LEADING)
    if dense:
        centre = np.zeros_like(mean)
        for _ in range(ROUNDS):
            mean, residual = mean + centre, residual - centre[place]
            curves = _curves(subject, place, residual, centres)
            centre = curves.mean(0)
        left, sizes, right = np.linalg.svd(curves - centre, full_matrices=False)
        rank = _rank(sizes, shape)
        if np.quantile(abs(np.diff(curves - centre, 2)), 0.75) < NEGLIGIBLE:
            rank = min(rank, AMPLE)
        residual -= (centre + left[:, :rank] * sizes[:rank] @ right[:rank])[subject, place]
        components = (right.T * sizes)[:, : min(rank, LEADING)] / np.sqrt(shape[0])
        functions = np.column_stack([mean + centre, components])
    squares = np.bincount(place, residual**2)
    # Two rows' worth of the typical variance keep a bin of few or equal values from seeming exact.
    typical = max(np.median(squares / count), 1e-4 * squares.sum() / count.sum(), 1e-12)
    return Sketch(centres, functions, (squares + 2 * typical) / (count + 1), count, dense)


def bins(time: np.ndarray, least: int, most: int) -> np.ndarray:
    """Each row's bin: its own time, if times have so many rows on average."""
    distinct, place = np.unique(time, return_inverse=True)
    if distinct.size <= min(most, time.size / least):
        return place
    count = max(time.size // ROWS_A_BIN, min(time.size // LEAST_AT_A_TIME, FEW_BINS))
    count = int(np.clip(count, 2, most))
    edges = np.quantile(time, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, time), return_inverse=True)[1]


def _curves(
    subject: np.ndarray, place: np.ndarray, value: np.ndarray, centres: np.ndarray
) -> Float[np.ndarray, "subject bin"]:
    """Each subject's means by bin, with the empty bins interpolated."""
    cell, size = subject * centres.size + place, (subject.max() + 1) * centres.size
    sums, counts = (np.bincount(cell, x, size).reshape(-1, centres.size) for x in (value, None))
    return np.stack(
        [
            np.interp(centres, centres[count > 0], total[count > 0] / count[count > 0])
            for total, count in zip(sums, counts, strict=True)
        ]
    )


def _rank(sizes: np.ndarray, shape: tuple[int, int]) -> int:
    """Singular values above the threshold of Gavish and Donoho (2014) for an unknown noise."""
    ratio = min(shape) / max(shape)
    return int((sizes > np.polyval([0.56, -0.95, 1.82, 1.43], ratio) * np.median(sizes)).sum())
