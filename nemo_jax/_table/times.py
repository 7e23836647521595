"""The time column: numbers, dates or durations."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from nemo_jax._table import dates
from nemo_jax._table.cells import distinct, first_row, is_text, matches, spread
from nemo_jax._table.numbered import splits, unhyphenated
from nemo_jax._table.numbers import NO_NUMBER, look_numeric, numbers, plain_numbers
from nemo_jax._table.phrases import Doubt, quote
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
    if is_text(column) and _padded_clock(column):
        table.notes.append(clock_digits(name))
    if (plain := plain_numbers(table, name)) is not None:
        return pd.Index(plain)
    if is_text(column) and (stamps := dates.plain_dates(column)) is not None:
        return stamps
    codes, labels = distinct(column, NO_NUMBER)

    def fail(marked: np.ndarray, problem: str) -> Exception:
        row = first_row(codes, marked)
        return table.error(name, row, f"{quote(labels[codes[row]])} {problem}")

    parsed = labels
    if is_text(labels):
        numeric = look_numeric(labels).sum()
        if dates.look_like_dates(labels).sum() > numeric:
            parsed = dates.parse_dates(labels, table.options.dayfirst, fail)
            table.notes += _century_notes(name, labels, parsed)
        elif dates.look_like_durations(labels).sum() > numeric:
            parsed = dates.parse_durations(labels, fail)
        elif numeric < len(labels) and (visits := _visits(table, name, labels)) is not None:
            return pd.Index(spread(visits, codes))
    if parsed.dtype.kind in "mM":
        return parsed.take(codes, fill_value=pd.NaT)
    return pd.Index(numbers(table, name, " (times are all numbers, all dates, or all in one unit)"))


def clock_digits(name: str) -> Doubt:
    return Doubt(
        f"{name!r} is read as numbers, so that 0900 is 70 after 0830. If they are clock times, "
        "write them as 08:30."
    )


def _padded_clock(column: pd.Series) -> bool:
    top = column.iloc[:1000].dropna().str.strip()  # The top is enough to tell the form.
    top = top[~top.str.lower().isin(list(NO_NUMBER))]
    valid = matches(top, "(?:[01][0-9]|2[0-4])[0-5][0-9]").all()
    return bool(valid and matches(top, "0.*").any() and top.str[:2].nunique() > 1)


def _century_notes(name: str, labels: pd.Index, parsed: pd.Index) -> list[str]:
    latest = parsed.argmax()
    year = parsed[latest].year
    if year <= date.today().year + 1 or str(year) in labels[latest]:
        return []
    return [Doubt(f"In {name!r}, {quote(labels[latest])} is read as {year}. Write years in full.")]


def _visits(table: Table, name: str, labels: pd.Index) -> np.ndarray | None:
    """The times in labels such as `Week 4`, if all have the same words. `Baseline` is 0."""
    start = matches(labels, "(?i:base[ -]?line|bl)")
    rest = labels[~start]
    if look_numeric(rest).all():
        found = [("", label) for label in rest]
    elif matches(rest, r"[^0-9]*[0-9]+(?:[.,][0-9]+)?[^0-9]*").all():
        found = [splits(label)[0] for label in rest]
    else:
        return None
    stems = {re.sub(r"(?<=\w\w)s\b", "", stem) for stem, _ in found}  # 1 week, 2 weeks
    if len(stems) > 1 or any(re.search("[<>≤≥~]", stem) for stem in stems):
        return None
    cells = pd.DataFrame({name: unhyphenated(rest, [number for _, number in found])}, dtype=object)
    values = np.zeros(len(labels))
    values[~start] = numbers(replace(table, frame=cells), name)
    if any(stems):
        last = np.flatnonzero(~start)[-1]
        table.notes.append(
            f"The times in {name!r} are the numbers in its labels: {quote(labels[last])} is "
            f"{values[last]:g}."
        )
    if start.any():
        shared = ", like another label" if (values[~start] == 0).any() else ""
        note = f"In {name!r}, {quote(labels[start][0])} is read as time 0{shared}."
        table.notes.append(Doubt(note) if shared else note)
    return values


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
