"""Times given as labels, such as `Week 4`, `30 min` or `month_3_arm_1`."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from nemo_jax._table.cells.dates import Fail
from nemo_jax._table.cells.numbered import conversion, is_amount, splits, unhyphenated, unit_of
from nemo_jax._table.cells.numbers import look_numeric, numbers
from nemo_jax._table.cells.text import as_text, matches
from nemo_jax._table.phrases import Doubt, quote
from nemo_jax._table.table import Table

_BASELINE = "(?i:base[ _-]?line|bl)"
_ARM = r"(?i)_arm_[0-9]+[a-z]?$| \(arm [0-9]+:.*\)$"  # as REDCap ends the names of its events

Reading = tuple[str, str]
"""A label's words, and its number."""


def labelled_times(table: Table, name: str, labels: pd.Index, fail: Fail) -> pd.Index | None:
    """The time of each label, where `Baseline` is 0. None if no label holds a time in words.

    Labels in one unit give their numbers. Amounts in several give durations, or months.
    """
    bare = labels.str.replace(_ARM, "", regex=True)
    start = matches(bare, _BASELINE)
    readings = _readings(bare[~start])
    stems = Counter(reading[0] for reading in readings if reading)
    if not (start.any() or any(stems)) or not stems:
        return None
    multiples = dict.fromkeys(stems, 1)
    base = None
    amounts = all(is_amount(x) for x, read in zip(bare[~start], readings, strict=True) if read)
    if len(stems) > 1 and amounts and (converted := _converted(list(stems))):
        base, multiples = converted
    elif len(stems) > 1:
        multiples = {stems.most_common(1)[0][0]: 1}
    odd = np.zeros(len(labels), bool)
    odd[~start] = [reading is None or reading[0] not in multiples for reading in readings]
    if odd.any():
        if not start.any() and ("" in multiples or sum(stems.values()) < len(labels) / 2):
            return None
        raise fail(
            odd,
            f"does not give a time as {quote(labels[~odd & ~start][0])} does. Name a column of "
            "numbers as the time, write them all in one unit, or choose the other rows with "
            "keep= in nemo.read (--keep).",
        )
    read = [reading for reading in readings if reading]
    cells = pd.DataFrame({name: unhyphenated(bare[~start], [x for _, x in read])}, dtype=object)
    values = np.zeros(len(labels))
    values[~start] = numbers(replace(table, frame=cells), name) * [multiples[x] for x, _ in read]
    parsed = pd.to_timedelta(values, unit="s").round("us") if base == "second" else pd.Index(values)
    if any(stems):
        last = np.flatnonzero(~start)[-1]
        shown = as_text(parsed[last]) if base == "second" else f"{values[last]:g}"
        table.notes.append(
            f"The times in {name!r} are the numbers in its labels: {quote(labels[last])} is "
            f"{shown}{' months' if base == 'month' else ''}."
        )
    if start.any():
        shared = ", like another label" if (values[~start] == 0).any() else ""
        note = f"In {name!r}, {quote(labels[start][0])} is read as time 0{shared}."
        table.notes.append(Doubt(note) if shared else note)
    return parsed


def _readings(labels: pd.Index) -> list[Reading | None]:
    """Of several numbers in the labels, the time is the one that leaves their words most alike."""
    choices = [
        [("", label)] if numeric else [] if re.search("[<>≤≥~]", label) else splits(label)
        for label, numeric in zip(labels, look_numeric(labels), strict=True)
    ]

    def at(place: int) -> list[Reading | None]:
        chosen = (options[min(place, len(options) - 1)] if options else None for options in choices)
        return [x and (re.sub(r"(?<=\w\w)s\b", "", x[0]), x[1]) for x in chosen]  # 1 week, 2 weeks

    def variety(readings: list[Reading | None]) -> int:
        return len({reading[0] for reading in readings if reading})

    return min(map(at, range(max([1, *map(len, choices)]))), key=variety)


def _converted(stems: list[str]) -> tuple[str, dict[str, int]] | None:
    """For words that differ only in their unit: the common unit, and each one's multiple of it."""
    words, units = zip(*map(unit_of, stems), strict=True)
    common = conversion(units) if len(set(words)) == 1 else None
    if common is None:
        return None
    if len(set(units)) == 1:  # one unit, spelled in several ways
        return "", dict.fromkeys(stems, 1)
    base, multiples = common
    return base, {stem: multiples[unit] for stem, unit in zip(stems, units, strict=True)}
