"""Times at which all values are equal, as at the start of a change from baseline.

Such a time says nothing of the noise or of how curves differ, and a likelihood that included it
would grow without bound as the noise shrank. So its rows are left out, and its value is known.
"""

import numpy as np

from nemo_jax._curves.setup import Gather, Scale
from nemo_jax._table import Records

LEAST_SHARE, LEAST_CURVES = 0.25, 3  # that must have a value at the time
CHANCE = 0.01  # that any time would be tied by luck, were values as coarse there as elsewhere
ROUND_OFF = 1e-9  # of the values' range, as is left by 100 × value / first value


def tied_times(records: Records, scale: Scale, gather: Gather) -> tuple[np.ndarray, np.ndarray]:
    """Their standardised times, and their values."""
    seen = ~np.isnan(records.value)
    time, value = scale.standardise(records.time[seen]), records.value[seen]
    times, counts = np.unique(time, return_counts=True)
    common = np.unique(np.concatenate(gather(times[counts >= LEAST_SHARE * len(records.subjects)])))
    rows = np.flatnonzero(np.isin(time, common))
    place = np.searchsorted(common, time[rows])
    ends = np.full((2, common.size + 1), np.inf)  # The last column is for all times together.
    np.minimum.at(ends[0], place, value[rows])
    np.minimum.at(ends[1], place, -value[rows])
    ends[:, -1] = value.min(initial=np.inf), -value.max(initial=-np.inf)
    if records.censored is not None:  # Limits may be equal where the truths are not.
        ends[1, place[records.censored[seen][rows] != 0]] = -np.inf
    ends = np.min(gather(ends.ravel()), 0).reshape(2, -1)
    ranges = -ends.sum(0)
    equal = ranges[:-1] <= ROUND_OFF * ranges[-1]
    if equal.any():
        tied = rows[equal[place]]
        pairs = np.unique(records.subject[seen][tied] * common.size + place[equal[place]])
        curves = np.sum(gather(np.bincount(pairs % common.size, minlength=common.size)), 0)
        subjects = np.sum(gather(np.array([len(records.subjects)])))
        chance = _chance_of_a_tie(np.delete(value, tied), gather)
        luck = common.size * chance ** np.maximum(curves - 1, 0)
        equal &= (curves >= max(LEAST_SHARE * subjects, LEAST_CURVES)) & (luck < CHANCE)
    return common[equal], ends[0, :-1][equal]


def _chance_of_a_tie(values: np.ndarray, gather: Gather) -> float:
    """That two of these values are equal; 1 if there are not two."""
    repeats = np.unique(values, return_counts=True)[1]
    tally = np.array([repeats @ (repeats - 1.0), values.size * (values.size - 1.0)])
    equal, pairs = np.sum(gather(tally), 0)
    return equal / pairs if pairs else 1.0


def with_times(points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A grid that has these times too. Inner points give way if they would be very near one."""
    new = np.setdiff1d(times, points)
    if not new.size:
        return points
    near = np.abs(points[:, None] - new).min(1) < np.gradient(points) / 2
    near[[0, -1]] = False
    return np.union1d(points[~near], times)
