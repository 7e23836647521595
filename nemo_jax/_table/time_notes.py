"""Notes on times that may mean something else than they were read as."""

from collections.abc import Iterator

import numpy as np

from nemo_jax._table.phrases import Doubt
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.times import clock_digits

_BY_CHANCE = 12  # so many numbers all end in 00 to 59 by chance in 2 of 1,000 columns
_NIGHT = 18 / 24  # a step back by this much of a day is a short step forward over midnight
_BREAK = 4 / 24  # a shorter pause in a day's measurements is not the time between two nights


def time_notes(records: Records, schema: Schema) -> Iterator[str]:
    name, kind, moments = schema.time, records.coding.time_kind, np.unique(records.time)
    if kind == "number":
        yield from _disguised_dates(name, moments)
        if _clock_digits(moments):
            yield clock_digits(name)
    day = {"duration": 1, "number": 24}.get(kind)
    if day and moments[0] >= 0 and moments[-1] < day:
        at_both_ends = kind == "duration" and _at_both_ends(moments)
        if at_both_ends or _steps_over_midnight(records.subject, records.time / day):
            yield Doubt(
                f"{name!r} seems to wrap round midnight, but is read as times of one day, so each "
                "curve starts at midnight and ends in the evening. Add the date, or count on "
                "past 24 hours (25:00 for 01:00)."
            )


def _disguised_dates(name: str, moments: np.ndarray) -> Iterator[str]:
    low, high = moments[0], moments[-1]
    if low >= 19000101 and high <= 21001231:
        form = "dates without separators"
    elif low >= 29221 and high <= 54789:  # 1980 to 2050
        form = "a spreadsheet's serial dates"
    else:
        return
    yield Doubt(f"{name!r} is read as numbers. If they are {form}, write them as 2024-01-31.")


def _clock_digits(moments: np.ndarray) -> bool:
    """Whether numbers such as 830 are all valid clock times, and not just by chance."""
    hours, minutes = np.divmod(moments, 100)
    if moments[0] < 0 or moments[-1] > 2400 or (moments % 1).any() or minutes.max() >= 60:
        return False
    if hours[0] == hours[-1] or not (minutes % 50).any():
        return False
    steps = [len(np.unique(np.diff(each))) for each in (60 * hours + minutes, moments)]
    return steps[0] < steps[1] or (hours > 0).sum() >= _BY_CHANCE


def _at_both_ends(moments: np.ndarray) -> bool:
    """Whether the times leave a far longer pause by day than over midnight."""
    return bool(np.diff(moments).max() > max(_BREAK, 2 * (1 + moments[0] - moments[-1])))


def _steps_over_midnight(subject: np.ndarray, days: np.ndarray) -> bool:
    """Whether a subject's rows go forward, but for one step from late evening to early morning."""
    order = np.argsort(subject, kind="stable")
    subject, days = subject[order], days[order]
    back = np.flatnonzero((np.diff(subject) == 0) & (np.diff(days) < 0))
    if not len(back) or (days[back] - days[back + 1] < _NIGHT).any():
        return False
    # A second curve of the same subject would go over the same times again.
    first, last = (np.searchsorted(subject, subject[back], side) for side in ("left", "right"))
    return bool((days[last - 1] <= days[first]).mean() > 0.5)
