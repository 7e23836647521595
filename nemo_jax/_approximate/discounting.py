"""Whether it is right to discount the rows that lie far from their curves.

Heavy tails and subjects' scales take such rows for slips. If they are real, that is a bias.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.sites import PerRow
from nemo_jax._core.noise import LEAST, MOST_TAILS, log_student_constant, log_student_kernel

FAR = 4.0  # in scales of a row's error. A normal puts one row in 16,000 beyond it.
# Of the rows. Far values on one side that are commoner than the first are part of the data, unless
# they are gross; and than the second, even so. In one stretch of time, chance may double the first.
LIKELY_SLIPS, MOST_SLIPS = 0.015, 0.02
# Discounting moves a mean if it does so by this many of its own standard errors, and by this share
# of the mean's.
CLEAR, MATERIAL = 3.5, 0.3
STRETCHES = 8  # of time, each with enough rows for a flare that is confined to it to be clear
# Far subjects move the mean if they do so by this share of the plain average's standard error,
# which one alone cannot do by more than 1. With fewer rows, a slip could be a subject's median.
OF_FAR_SUBJECTS, LEAST_ROWS = 0.5, 3
# Among skewed values, a slip is so many of their sds out, and so many times as far as the next.
GROSS, APART = 10.0, 2.0
# Tails of 1/ν withstand a share of about 1/ν slips. So many times theirs is as light as is safe.
MARGIN = 3.0


class Biases(NamedTuple):
    """Which means discounting moves."""

    throughout: bool  # the overall one, its trend or an effect
    in_places: bool  # that of a stretch of time, or all of them through a few subjects


def has_bursts(sites: NoiseSites) -> bool:
    """Whether the far rows are mostly swings that a serial process can follow.

    Those come in runs on one side. Heavy tails would cut such a swing out of its curve, and chains
    would differ in where. Rows so wild as to double the errors' variance are slips.
    """
    side = np.sign(sites.errors) * (abs(sites.errors) > FAR)
    continues = (side[1:] * side[:-1] > 0) & (np.diff(sites.outcome.curve) == 0)
    in_run = np.append(continues, False) | np.append(False, continues)
    squares = (side * sites.errors) ** 2
    is_mild = squares.sum() < squares.size
    return sites.left.min() < 1 and is_mild and squares[in_run].sum() > squares[~in_run].sum()


def biases(sites: NoiseSites, design: Float[np.ndarray, "curve fixed"]) -> Biases:
    outcome = sites.outcome
    point, owner = np.asarray(outcome.nearest), sites.owner
    residual, weighted, weight = _residuals(sites)
    means = np.bincount(point, outcome.value) / np.bincount(point).clip(1)
    about_mean, is_far = outcome.value - means[point], abs(sites.errors) > FAR
    # How clear a shift is depends on how many rows agree, and not on the few that are furthest.
    most = FAR * np.sqrt(sites.variance())

    def moves(rows: np.ndarray, by_row: Float[np.ndarray, "row column"]) -> bool:
        """What the weights take from symmetric residuals sums to nothing, along any column."""
        taken = residual[rows] - weighted[rows] / weight[rows].mean()
        subject = np.unique(owner[rows], return_inverse=True)[1]
        limited = taken.clip(-most[rows], most[rows])
        is_clear = _is_clear(subject, limited[:, None] * by_row)
        # A few far rows can be lost among all the others.
        is_clear |= _is_clear(subject, (limited * is_far[rows])[:, None] * by_row)
        error = _typical_sd(about_mean[rows]) / np.sqrt(subject.max() + 1)
        return bool((is_clear & (abs(taken @ by_row) / rows.size > MATERIAL * error)).any())

    def level_moves(rows: np.ndarray, most_slips: float, with_trend: bool) -> bool:
        """Far rows are set aside if they are so few that they may be slips."""
        rows = rows[~is_far[rows]] if is_far[rows].mean() <= most_slips else rows
        by_row = np.c_[np.ones(rows.size), _standardised(point[rows])]
        return moves(rows, by_row[:, : 1 + with_trend])

    every, stretch = np.arange(point.size), _stretches(point)
    parts = (np.flatnonzero(stretch == number) for number in np.unique(stretch))
    # Slips do not go with a covariate, so for the effects all rows count.
    effects = design.shape[1] > 1 and moves(every, _standardised(design[outcome.curve, 1:]))
    return Biases(
        throughout=effects or level_moves(every, LIKELY_SLIPS, True),
        in_places=any(level_moves(rows, 2 * LIKELY_SLIPS, False) for rows in parts)
        or _leaves_out_subjects(sites, residual, about_mean),
    )


def _is_clear(subject: np.ndarray, terms: Float[np.ndarray, "row column"]) -> np.ndarray:
    """Whether each column's sum is clearly not zero, if subjects are independent."""
    sums = np.array([np.bincount(subject, column) for column in terms.T])
    return abs(sums.sum(1)) > CLEAR * np.sqrt(sums.shape[1] * sums.var(1))


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(0)) / columns.std(0).clip(1e-12)


def _typical_sd(values: np.ndarray) -> float:
    """Which slips do not widen."""
    most = np.quantile(abs(values), 1 - MOST_SLIPS)
    return float(values.clip(-most, most).std())


def _stretches(point: np.ndarray) -> np.ndarray:
    """Of about as many rows each. A grid point with that many is one by itself."""
    counts = np.bincount(point)
    return (STRETCHES * (counts.cumsum() - counts / 2) // point.size)[point]


def _leaves_out_subjects(sites: NoiseSites, residual: PerRow, about_mean: PerRow) -> bool:
    """Whether some subjects have most of their rows so far from their curves as to move the mean.

    Normal scores cannot reach a subject who is many sds out, so its rows pass for wild noise.
    """
    by_subject = pd.Series(residual).groupby(sites.owner)
    counts, medians = by_subject.size(), by_subject.median()
    is_far = (counts >= LEAST_ROWS) & (abs(medians) > FAR * sites.sigma)
    shift = abs((medians * counts)[is_far].sum()) / residual.size
    return bool(shift > OF_FAR_SUBJECTS * about_mean.std() / np.sqrt(counts.size))


def _residuals(sites: NoiseSites) -> tuple[PerRow, PerRow, PerRow]:
    """Each row's residual, that times its weight, and the weight. A limit has its t's averages."""
    (subjects, rows), side = sites.precisions(), sites.outcome.side
    residual, weight = sites.residuals.copy(), subjects[sites.owner] * rows
    weighted = residual * weight
    if side is not None:
        limits = np.flatnonzero(side)
        df, sign = 1 / sites.tails.mean if sites.parts.heavy_tails else 1 / LEAST, side[limits]
        scale = np.sqrt(sites.variance()[limits])
        z = sign * residual[limits] / scale
        log_density = log_student_constant(1 / df) + log_student_kernel(1 / df, z**2)
        hazard = np.exp(log_density) / special.stdtr(df, -z).clip(1e-300)
        residual[limits] = sign * scale * hazard * (df + z**2) / (df - 1)
        weighted[limits] = sign * scale * hazard * weight[limits]
    return residual, weighted, weight


def tails_for_slips(sites: NoiseSites) -> float:
    """The lightest that withstand any gross slips, as `Parts.heavy_tails` has them."""
    far = np.sort(abs(sites.errors))[::-1]
    most = int(np.ceil(MOST_SLIPS * far.size))
    is_last = far[:most] > np.maximum(
        GROSS * np.sqrt(np.mean(far[most:] ** 2)), APART * far[1 : most + 1]
    )
    if not is_last.any():
        return False
    share = (np.flatnonzero(is_last)[-1] + 1) / far.size
    return round(max(MARGIN * share, 2 * LEAST) / MOST_TAILS, 2)
