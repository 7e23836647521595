"""Notes on times that may mean something else than they were read as."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nemo_jax._table.cells.times import clock_digits
from nemo_jax._table.phrases import Doubt, some
from nemo_jax._table.records import Records, Schema

_BY_CHANCE = 12  # so many numbers all end in 00 to 59 by chance in 2 of 1,000 columns
_NIGHT = 18 / 24  # a step back by this much of a day is a short step forward over midnight
_BREAK = 4 / 24  # a shorter pause in a day's measurements is not the time between two nights
# Ages that start this many times further apart than a curve is long are beyond the usual designs
# with overlapping cohorts. Dates are seldom meant as an axis, so once is enough for them.
_STAGGERED = 5
_WITHIN_DAYS = 6 / 24  # with longer steps between times, an hour makes little difference


class Staggered(Doubt):
    """The note that curves start far apart. Under a period they overlap all the same."""


def time_notes(records: Records, schema: Schema) -> Iterator[str]:
    name, kind, moments = schema.time, records.coding.time_kind, np.unique(records.time)
    yield from _staggered(records, schema)
    if kind == "number":
        if records.origins is not None:
            moments = np.unique(records.time + records.origins[records.subject])
        yield from _disguised_dates(name, moments)
        if _clock_digits(moments):
            yield clock_digits(name)
    day = {"duration": 1, "number": 24}.get(kind)
    if day and schema.origin is None and moments[0] >= 0 and moments[-1] < day:
        at_both_ends = kind == "duration" and _at_both_ends(moments)
        if at_both_ends or _steps_over_midnight(records.subject, records.time / day):
            yield Doubt(
                f"{name!r} seems to wrap round midnight, but is read as times of one day, so each "
                "curve starts at midnight and ends in the evening. Add the date, or count on "
                "past 24 hours (25:00 for 01:00)."
            )


def _disguised_dates(name: str, moments: np.ndarray) -> Iterator[str]:
    low, high = moments[0], moments[-1]

    def years_then(digits: int, least: int, most: int) -> bool:
        year, rest = np.divmod(moments, 10**digits)
        valid = (rest >= least) & (rest <= most) & (rest % 1 == 0)
        return bool(year[0] >= 1900 and year[-1] <= 2100 and valid.all())

    if (low >= 19000101 and high <= 21001231) or any(years_then(n, 1, 10**n) for n in (8, 10)):
        form = "dates without separators"
    elif years_then(2, 1, 53):
        form = "years with their months or weeks, so that 202101 is 89 after 202012"
    elif years_then(1, 1, 4) or years_then(3, 1, 366):
        form = "years with their quarters or days"
    elif low >= 29221 and high <= 54789:  # 1980 to 2050
        form = "a spreadsheet's serial dates"
    else:
        return
    yield Doubt(f"{name!r} is read as numbers. If they are {form}, write them as 2024-01-31.")


def _staggered(records: Records, schema: Schema) -> Iterator[str]:
    seen = ~np.isnan(records.value)
    curves = (
        pd.Series(records.time[seen]).groupby(records.subject[seen]).agg(["min", "max", "size"])
    )
    curves = curves[curves["size"] >= 3]  # fewer may lie close together by chance
    if len(curves) < 2:
        return
    early, late = curves["min"].quantile([0.1, 0.9])
    length = (curves["max"] - curves["min"]).quantile(0.9)
    kind = records.coding.time_kind
    if not 0 < length * (1 if kind == "date" else _STAGGERED) < late - early:
        return
    share = 100 * length / np.ptp(records.time)
    if schema.origin in (schema.unit, "midnight") or schema.origin_column:
        remedy = "Check the origin, and remove any empty rows that come before a curve's start."
    else:
        remedy = (
            f"To count time from each one's start, use origin={schema.unit!r} (--origin), or name "
            "a column of starting times."
        )
    yield Staggered(
        f"A {schema.unit} covers about {share:.2g}% of the range of {schema.time!r}, and they "
        f"start far apart, so few curves overlap. {remedy}"
    )


def clock_changes(name: str, time: np.ndarray, offsets: np.ndarray) -> Iterator[str]:
    """For dates in UTC and their `offsets` from it, where the time of day seems to matter."""
    hours = np.unique(np.round(24 * offsets, 2))
    if len(hours) > 1 and np.median(np.diff(np.unique(time))) < _WITHIN_DAYS:
        yield Doubt(
            f"{name!r} has several offsets from UTC ({some(hours)} hours), as with summer time, "
            "and is modelled in UTC. So the same hour on the clock is not the same time. For a "
            "daily rhythm on the local clock, use origin='midnight' (--origin)."
        )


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
