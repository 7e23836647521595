"""The time column: numbers, dates or durations."""

import numpy as np
import pandas as pd

from nemo_jax._table import dates
from nemo_jax._table.cells import distinct, first_row, is_text
from nemo_jax._table.numbers import NO_NUMBER, look_numeric, numbers
from nemo_jax._table.phrases import quote
from nemo_jax._table.table import Table

_DAY = 86_400_000_000  # microseconds


def times(table: Table, name: str) -> pd.Index:
    """A column as floats, dates or durations, with gaps where it is missing."""
    column = table.frame[name]
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(column.dt.to_timestamp())
    if column.dtype.kind in "iuf":
        return pd.Index(numbers(table, name))
    if column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
        return pd.Index(column)
    codes, labels = distinct(column, NO_NUMBER)

    def fail(marked: np.ndarray, problem: str) -> Exception:
        row = first_row(codes, marked)
        return table.error(name, row, f"{quote(labels[codes[row]])} {problem}")

    parsed = labels
    if is_text(labels):
        numeric = look_numeric(labels).sum()
        if dates.look_like_dates(labels).sum() > numeric:
            parsed = dates.parse_dates(labels, table.options.dayfirst, fail)
        elif dates.look_like_durations(labels).sum() > numeric:
            parsed = dates.parse_durations(labels, fail)
    if parsed.dtype.kind in "mM":
        return parsed.take(codes, fill_value=pd.NaT)
    return pd.Index(numbers(table, name, " (times are all numbers or all dates)"))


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
    return np.where(values.isna(), np.nan, values.as_unit("us").asi8 / _DAY)


def from_days(days: np.ndarray, kind: str, zone: str | None) -> np.ndarray:
    """The inverse of `to_days`, to the microsecond."""
    if kind == "number":
        return days
    whole, part = np.divmod(np.nan_to_num(days), 1)
    ticks = whole.astype(np.int64) * _DAY + np.rint(part * _DAY).astype(np.int64)
    ticks = np.where(np.isnan(days), np.iinfo(np.int64).min, ticks)  # NaT
    values = ticks.astype("M8[us]" if kind == "date" else "m8[us]")
    if zone is None:
        return values
    zoned = pd.DatetimeIndex(values.ravel(), tz="UTC").tz_convert(zone)
    return zoned.to_numpy(object).reshape(days.shape)
