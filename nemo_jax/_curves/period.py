"""A prior's lengths of time, set against the data's times."""

from dataclasses import replace

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._spec.prior import TIMES, Days, Prior
from nemo_jax._table import Records
from nemo_jax._table.notes.support import Unseen
from nemo_jax._table.notes.time_notes import Staggered
from nemo_jax._table.phrases import Doubt


def checked(prior: Prior, records: Records) -> Records:
    """The records, with a note if the period seems to be in another unit than the times."""
    if prior.period is not None:
        notes = tuple(note for note in records.notes if not isinstance(note, Staggered | Unseen))
        records = replace(records, notes=notes)
    if records.coding.time_kind == "number":
        for name in TIMES:
            if isinstance(getattr(prior, name), Days):
                raise DataError(
                    f"The prior's {name} is a duration, but the times are plain numbers. Give it "
                    "as a number in their unit."
                )
        return records
    period, span = prior.period, np.ptp(records.time)
    if period is None or isinstance(period, Days) or period <= 1:
        return records
    if period != 24 and _most_of_a_cycle(span, period):  # 24 is nearly always meant in hours.
        return records
    note = Doubt(
        f"period={period:g} is taken as {period:g} days, and the times span {span:.3g}. For "
        f"another unit, give a duration, such as period='{period:g}h'."
    )
    return replace(records, notes=(*records.notes, note))


def whole_cycle(times: np.ndarray, period: float | None) -> np.ndarray:
    """Sorted times, with the end of their cycle added if they cover most but not all of it."""
    span = times[-1] - times[0]
    if period is None or span >= period or not _most_of_a_cycle(span, period):
        return times
    return np.append(times, times[0] + period)


def _most_of_a_cycle(span: float, period: float) -> bool:
    return span >= period / 2
