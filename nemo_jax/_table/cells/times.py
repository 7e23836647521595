"""The time column: numbers, dates or durations."""

from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from nemo_jax._table.cells import dates, durations
from nemo_jax._table.cells.numbered import splits, unit_of
from nemo_jax._table.cells.numbers import NO_NUMBER, look_numeric, numbers, plain_numbers
from nemo_jax._table.cells.text import distinct, is_text, matches, spread
from nemo_jax._table.cells.time_labels import labelled_times
from nemo_jax._table.phrases import Doubt, quote
from nemo_jax._table.table import Table

DAY = 86_400_000_000  # microseconds


def times(table: Table, name: str) -> pd.Index:
    """A column as floats, dates or durations, with gaps where it is missing."""
    column = table.frame[name]
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(column.dt.to_timestamp())
    if column.dtype.kind in "iuf":
        return pd.Index(numbers(table, name))
    if column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
        return pd.Index(column)
    if _padded_clock(column.iloc[:1000]):  # The top is enough to tell the form.
        table.notes.append(clock_digits(name))
    if (plain := plain_numbers(table, name)) is not None:
        return pd.Index(plain)
    if is_text(column) and (stamps := dates.plain_dates(column)) is not None:
        return stamps
    codes, labels = distinct(column, NO_NUMBER)
    fail = partial(table.label_error, name, codes, labels)
    parsed = labels
    if is_text(labels):
        numeric = look_numeric(labels).sum()
        if dates.look_like_dates(labels).sum() > numeric:
            parsed = dates.parse_dates(labels, table.options.dayfirst, fail)
            table.notes += _century_notes(name, labels, parsed)
        elif _are_durations(labels, numeric):
            parsed, short = durations.parse_durations(labels, codes, fail)
            if short is not None:
                table.notes.append(f"In {name!r}, {quote(short)} is read as minutes and seconds.")
        elif durations.look_like_iso(labels).sum() > numeric and not _in_one_unit(labels):
            parsed = durations.parse_iso(labels, fail)
        elif (
            numeric < len(labels)
            and (read := labelled_times(table, name, labels, fail)) is not None
        ):
            if read.dtype.kind == "f":
                return pd.Index(spread(read.to_numpy(), codes))
            parsed = read
    if parsed.dtype.kind in "mM":
        return parsed.take(codes, fill_value=pd.NaT)
    return pd.Index(numbers(table, name, " (times are all numbers, all dates, or all in one unit)"))


def look_like_times(labels: pd.Index) -> np.ndarray:
    """Which text labels are a number, a date or a duration, with no other words."""
    return (
        look_numeric(labels) | dates.look_like_dates(labels) | durations.look_like_durations(labels)
    )


def states_a_time(label: str) -> bool:
    """Whether a value label is a time, as `Week 4` is, and not a name such as `Visit 2`."""
    in_units = any(unit_of(stem)[1] for stem, _ in splits(label))
    return in_units or bool(look_like_times(pd.Index([label], dtype="string[pyarrow]"))[0])


def _are_durations(labels: pd.Index, numeric: int) -> bool:
    """`2 days` is a duration among its like, and beside `6 hours` a label in another unit."""
    alike = durations.look_like_durations(labels)
    if alike.sum() <= numeric:
        return False
    return bool(alike.all() or not matches(labels[alike], ".* days?").all())


def _in_one_unit(labels: pd.Index) -> bool:
    """Whether all are like `PT2H`, and so give their numbers as any labels in one unit do."""
    forms = labels.str.replace("[0-9.,]+", "0", regex=True).unique()
    return len(forms) == 1 and bool(matches(forms, "PT?0[A-Z]")[0])


def clock_digits(name: str) -> Doubt:
    return Doubt(
        f"{name!r} is read as numbers, so that 0900 is 70 after 0830. If they are clock times, "
        "write them as 08:30."
    )


def _padded_clock(column: pd.Series) -> bool:
    top = distinct(column, NO_NUMBER)[1]
    valid = is_text(top) and matches(top, "(?:[01][0-9]|2[0-4])[0-5][0-9]").all()
    return bool(valid and matches(top, "0.*").any() and top.str[:2].nunique() > 1)


def _century_notes(name: str, labels: pd.Index, parsed: pd.Index) -> list[str]:
    latest = parsed.argmax()
    year = parsed[latest].year
    if year <= date.today().year + 1 or str(year) in labels[latest]:
        return []
    return [Doubt(f"In {name!r}, {quote(labels[latest])} is read as {year}. Write years in full.")]


def kind_of(values: pd.Index) -> str:
    return {"M": "date", "m": "duration"}.get(values.dtype.kind, "number")


def zone_of(values: pd.Index) -> str | None:
    """The time zone by a name that can be saved. One with no such name becomes UTC."""
    zone = getattr(values, "tz", None)
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


def to_days(values: pd.Index) -> np.ndarray:
    """Numbers as they are, durations in days, dates in days since 1970 (in UTC if zoned)."""
    if kind_of(values) == "number":
        return values.to_numpy(np.float64, copy=True)
    return np.where(values.isna(), np.nan, values.as_unit("us").asi8 / DAY)


def from_days(days: np.ndarray, kind: str, zone: str | None) -> np.ndarray:
    """The inverse of `to_days`, to the microsecond."""
    if kind == "number":
        return days
    whole, part = np.divmod(np.nan_to_num(days), 1)
    ticks = whole.astype(np.int64) * DAY + np.rint(part * DAY).astype(np.int64)
    ticks = np.where(np.isnan(days), np.iinfo(np.int64).min, ticks)  # NaT
    values = ticks.astype("M8[us]" if kind == "date" else "m8[us]")
    if zone is None:
        return values
    zoned = pd.DatetimeIndex(values.ravel(), tz="UTC").tz_convert(zone)
    return zoned.to_numpy(object).reshape(days.shape)
