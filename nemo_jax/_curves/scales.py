"""The sizes by which values and effects are standardised."""

from contextlib import suppress

import numpy as np
import pandas as pd

from nemo_jax._curves.setup import Gather, Scale, snap
from nemo_jax._curves.sketch import LEAST_AT_A_TIME, MOST_BINS, bins
from nemo_jax._errors import DataError
from nemo_jax._table import Records

FEW_SUBJECTS = 20  # With so many, the effects' prior is twice as wide as it is with thousands.
LEAST_EFFECT_SCALE = 0.01  # for curves that are all but equal
FENCE = 8  # sds from the mean, beyond which a value does not widen the scale of heavy-tailed data


def scale_of(name: str, values: np.ndarray, gather: Gather, fenced: bool = False) -> Scale:
    """The mean and sd; with `fenced`, of the values that are not gross outliers."""
    values = np.sort(values[~np.isnan(values)])  # sums then do not depend on the order of rows
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        count, total = np.sum(gather(np.array([values.size, values.sum()])), 0)
        squares = np.sum(gather(np.array([((values - total / count) ** 2).sum()])))
    if not 0 < squares < np.inf:
        raise DataError(f"{name!r} varies too little or too much to standardise. Change its units.")
    scale = Scale(float(total / count), float(np.sqrt(squares / count)))
    inside = abs(values - scale.centre) < FENCE * scale.spread if fenced else None
    if inside is not None and not np.all(gather(np.array([inside.all()], int))):
        with suppress(DataError):  # nothing varies but the outliers
            return scale_of(name, values[inside], gather, fenced)
    return scale


def without_loose_limits(records: Records, gather: Gather) -> np.ndarray:
    """The values, less limits such as `<1000000` among values near 12, which say nothing of them.

    A limit that puts the truth out in a tail stays, since the truth is at least that far out.
    """
    if records.censored is None:
        return records.value
    exact = np.sort(records.value[(records.censored == 0) & ~np.isnan(records.value)])
    count, total = np.sum(gather(np.array([exact.size, exact.sum()])), 0)
    ends = gather(np.array([exact.min(initial=np.inf), -exact.max(initial=-np.inf)]))
    if np.min(ends, 0).sum() >= 0:  # The exact values are all equal, and give no scale.
        return records.value
    loose = records.censored * (records.value - total / count) < 0
    return np.where(loose, np.nan, records.value)


def scale_of_effects(time: np.ndarray, value: np.ndarray, subjects: int) -> float:
    """The sd of standardised values about their mean curve, which includes the effects.

    Where the mean's rise is most of the values' spread, a prior as wide as that would let effects
    follow the noise. With few subjects the sd is little known and the prior counts for more, so
    it is widened.
    """
    by_time = pd.Series(value).groupby(bins(time, LEAST_AT_A_TIME, MOST_BINS))
    sd = (value - by_time.transform("mean")).std()
    return float(snap(np.clip(sd * (1 + FEW_SUBJECTS / subjects), LEAST_EFFECT_SCALE, 1)))
