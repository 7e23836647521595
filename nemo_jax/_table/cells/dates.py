"""Dates written as text."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from nemo_jax._table.cells.text import matches
from nemo_jax._table.phrases import quote

Fail = Callable[[np.ndarray, str], Exception]
"""Makes the error for the first of the marked labels."""

_CLOCK = r"(?:(?:T|,? +)[0-9]{1,2}:[0-9]{2}.*)?"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*[.]?"
_YEAR_FIRST = rf"[0-9]{{4}}(?:[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}{_CLOCK}|[-/][0-9]{{2}})"
_YEAR_LAST = rf"([0-9]{{1,2}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{4}}|[0-9]{{2}})({_CLOCK})"
_WORDED = (
    rf"(?:[A-Za-z]+,? )?(?:[0-9]{{1,2}}[-. /]*{_MONTH}[-, /]*(?:[0-9]{{4}}|[0-9]{{2}})"
    rf"|{_MONTH}[- ](?:[0-9]{{1,2}},? )?[0-9]{{4}}){_CLOCK}"
)
_OFFSET = r".*:[0-9]{2}(?:[.][0-9]+)?(?: ?(?i:[ap]m))? *(?:Z|UTC|GMT|[+-][0-9]{2}(?::?[0-9]{2})?)"
_ISO_OFFSET = r".*[0-9][+-][0-9]{2}:[0-9]{2}"
_NAMED_OFFSET = re.compile(
    r"(?<=[0-9Mm]) *\(?(?i:UTC|GMT)? ?([-+−–]) ?([0-9]{1,2})(?::?([0-9]{2}))?\)?(?: \(.*\))?$"
)
_UP_TO_ZONE = "^[^:]*:[0-9]{2}(?::[0-9]{2})?(?:[.,][0-9]+)?"
_SHORT_YEAR = re.compile(rf"^(.*?[0-9][-. /]*{_MONTH}[-, /]*)([0-9]{{2}})(?={_CLOCK}$)")
_REMEDY = (
    "Pass dayfirst=True or dayfirst=False to nemo.read "
    "(--dayfirst or --no-dayfirst on the command line)."
)


def look_like_dates(labels: pd.Index) -> np.ndarray:
    return matches(labels, f"{_YEAR_FIRST}|{_YEAR_LAST}|{_WORDED}")


def plain_dates(column: pd.Series) -> pd.DatetimeIndex | None:
    """A text column of ISO dates with no quirk, by a far quicker way. Otherwise None."""
    if not matches(column.iloc[:1].dropna(), _YEAR_FIRST).any():
        return None
    text = pa.array(column.mask(column == "").array)
    for zone in (None, "UTC"):  # Each cast refuses the other's text.
        kind = pa.timestamp("us", zone)
        with suppress(pa.ArrowInvalid):
            text[:1].cast(kind)  # Failing on a whole column is slow.
            return pd.DatetimeIndex(text.cast(kind).to_pandas())
    return None


def parse_dates(labels: pd.Index, dayfirst: bool | None, fail: Fail) -> pd.DatetimeIndex:
    """Dates in any usual form. Those with an offset from UTC are converted to UTC."""
    invalid = "is not a date. Correct it, for example as 2024-01-31."
    other = ~look_like_dates(labels)
    if other.any():
        raise fail(other, invalid)
    labels = _rewritten(labels, r".*:[0-9]{2}.*[-+−–].*", _plain_offset, unless=_ISO_OFFSET)
    labels = _rewritten(labels, _WORDED, _full_year)
    aware = matches(labels, _OFFSET)
    if aware.any() and not aware.all():
        rare = aware if aware.mean() < 0.5 else ~aware
        raise fail(rare, "mixes times with and without a time zone. Give all of them one.")
    text = _year_first(labels, dayfirst, fail)
    stamps = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if stamps.isna().any():
        stamps = pd.to_datetime([_parse_one(item) for item in text], utc=True)
    if stamps.isna().any():
        raise fail(stamps.isna(), invalid)
    return stamps if aware.any() else stamps.tz_localize(None)


def offset_hours(labels: pd.Index) -> np.ndarray:
    """The offset from UTC that each date states, or 0."""
    codes, endings = pd.factorize(labels.str.replace(_UP_TO_ZONE, "", regex=True))
    offsets = [_NAMED_OFFSET.search(f"0{ending}") for ending in endings]
    hours = [
        0 if x is None else (1 if x[1] == "+" else -1) * (int(x[2]) + int(x[3] or 0) / 60)
        for x in offsets
    ]
    return np.array(hours, float)[codes]


def _rewritten(
    labels: pd.Index, pattern: str, rewrite: Callable[[str], str], unless: str = ""
) -> pd.Index:
    chosen = matches(labels, pattern)
    if not chosen.any():
        return labels
    chosen = chosen & ~matches(labels, unless)
    text = np.array(labels, dtype=object)
    text[chosen] = [rewrite(item) for item in text[chosen]]
    return pd.Index(text, dtype=labels.dtype)


def _plain_offset(text: str) -> str:
    """`UTC+2` is two hours ahead, as people mean it. The general parser takes it to be behind."""
    return _NAMED_OFFSET.sub(
        lambda x: f" {'+' if x[1] == '+' else '-'}{int(x[2]):02}:{x[3] or '00'}", text
    )


def _full_year(text: str) -> str:
    """The general parser would choose the century by today's date."""
    return _SHORT_YEAR.sub(lambda found: f"{found[1]}{_year(found[2])}", text)


def _year(digits: str) -> int:
    """Of two digits, 69 to 99 are 19xx."""
    return datetime.strptime(digits, "%y").year if len(digits) == 2 else int(digits)


def _parse_one(text: str) -> pd.Timestamp:
    # The general parser would swap an impossible month with the day.
    if (found := re.match(r"\d{4}[-/.](\d+)", text)) and int(found[1]) > 12:
        return pd.NaT
    if re.search(r":[0-9]{2}.*[A-Za-z]{3}[-+][0-9]", text):  # It would reverse the sign of CET+1.
        return pd.NaT
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # An unknown time zone only warns.
            return pd.Timestamp(text)
    except (ValueError, Warning):
        return pd.NaT


def _year_first(labels: pd.Index, dayfirst: bool | None, fail: Fail) -> np.ndarray:
    """Rewrite dates such as 31/01/2024, with one order of day and month for the whole column."""
    text = np.array(labels, dtype=object)
    found = matches(labels, _YEAR_LAST)
    if not found.any():
        return text
    parts = labels[found].str.extract(f"^{_YEAR_LAST}$")
    first, second = (parts[k].to_numpy(np.int64) for k in range(2))
    short = parts[2].str.len().to_numpy() == 2

    def among(marked: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(text)), np.flatnonzero(found)[marked])

    if dayfirst is None:
        if short.any():
            raise fail(among(short), f"has a two-digit year, so its order is unclear. {_REMEDY}")
        dayfirst = bool((first > 12).any())
        if dayfirst and (second > 12).any():
            example = quote(labels[found][(first > 12).argmax()])
            raise fail(among(second > 12), f"and {example} order day and month differently.")
        if not dayfirst and (second <= 12).all() and (first != second).any():
            raise fail(among(first != second), f"may be day/month or month/day. {_REMEDY}")
    day, month = (first, second) if dayfirst else (second, first)
    if (month > 12).any():
        raise fail(among(month > 12), f"is not a date with dayfirst={dayfirst}.")
    year = parts[2].map({digits: _year(digits) for digits in parts[2].unique()})
    text[found] = [
        f"{y:04}-{m:02}-{d:02}{clock.lstrip(',')}"
        for y, m, d, clock in zip(year, month, day, parts[3].fillna(""), strict=True)
    ]
    return text
