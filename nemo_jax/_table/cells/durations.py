"""Durations and clock times written as text."""

import re

import isodate
import numpy as np
import pandas as pd

from nemo_jax._table.cells.dates import Fail
from nemo_jax._table.cells.text import matches
from nemo_jax._table.phrases import quote

_TWO_PARTS = "[0-9]+:[0-5][0-9]"
_THREE_PARTS = f"{_TWO_PARTS}:[0-5][0-9](?:[.][0-9]+)?"
_HOURS = f"(?:{_TWO_PARTS}|{_THREE_PARTS})"
_HALF_DAY = "(0?[0-9]|1[0-2])((?:[:.][0-5][0-9]){0,2})[ \u00a0\u202f]*([AaPp])[.]? ?[Mm][.]?"
_DURATION = rf"{_HOURS}|{_HALF_DAY}|-?[0-9]+ days?(?:,? [+]?{_HOURS})?"

# ISO 8601, without months and years, which have no fixed length.
_ISO = "-?P(?:#W)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?".replace("#", "[0-9]+(?:[.,][0-9]+)?")

# A stopwatch that shows minutes and seconds is seen again within this long of passing the hour.
_ROLLS_OVER = pd.Timedelta(hours=4)
# Rows in order step back once for each curve, and twice or more under the wrong reading.
_CLEARLY_FEWER = 2 / 3


def look_like_durations(labels: pd.Index) -> np.ndarray:
    return matches(labels, _DURATION)


def look_like_iso(labels: pd.Index) -> np.ndarray:
    return matches(labels, _ISO) & matches(labels, ".*[0-9].*")


def parse_iso(labels: pd.Index, fail: Fail) -> pd.TimedeltaIndex:
    """`PT1H30M` is an hour and a half."""
    if (other := ~look_like_iso(labels)).any():
        raise fail(other, "is not a duration like the other times. Write it as PT1H30M or P2D.")
    return pd.to_timedelta([isodate.parse_duration(label) for label in labels])


def parse_durations(
    labels: pd.Index, codes: np.ndarray, fail: Fail
) -> tuple[pd.TimedeltaIndex, str | None]:
    """`8:30` is eight and a half hours, and `8:30 PM` twelve more.

    A stopwatch writes `50:00` and then `1:00:00`. If the order of the rows, given by `codes`,
    shows that, the short labels are minutes and seconds, and one of them is returned to say so.
    """
    if (other := ~look_like_durations(labels)).any():
        raise fail(other, "is not a duration like the other times. Write it as hh:mm:ss.")
    clock = (re.sub(f"^{_HALF_DAY}$", _whole_day, text) for text in labels)
    hours = pd.to_timedelta([re.sub(r"(^| [+]?)(\d+:\d\d)$", r"\1\2:00", text) for text in clock])
    short, full = matches(labels, _TWO_PARTS), matches(labels, _THREE_PARTS)
    if not (short.any() and full.any() and _may_be_stopwatch(hours[short], hours[full])):
        return hours, None
    minutes = hours.where(~short, hours / 60)
    as_hours, as_minutes = (_steps_back(reading, codes) for reading in (hours, minutes))
    if as_hours < _CLEARLY_FEWER * as_minutes:
        return hours, None
    longest = short & (hours == hours[short].max())
    if as_minutes < _CLEARLY_FEWER * as_hours:
        return minutes, labels[longest][0]
    raise fail(
        longest,
        f"may be hours and minutes, or minutes and seconds, beside {quote(labels[full][0])}. "
        "Two forms are mixed: write every time as hh:mm:ss.",
    )


def _may_be_stopwatch(short: pd.TimedeltaIndex, full: pd.TimedeltaIndex) -> bool:
    """`short` are the labels of two parts, read as hours. As minutes they would all come first."""
    hour = pd.Timedelta(hours=1)
    return hour <= full.min() <= min(_ROLLS_OVER, short.max()) and short.max() < 60 * hour


def _steps_back(durations: pd.TimedeltaIndex, codes: np.ndarray) -> int:
    return int((np.diff(durations.asi8[codes[codes >= 0]]) < 0).sum())


def _whole_day(found: re.Match[str]) -> str:
    hour = int(found[1]) % 12 + 12 * (found[3] in "Pp")
    return f"{hour}{found[2].replace('.', ':') or ':00'}"
