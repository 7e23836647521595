"""Tables with a row for each time and a column for each subject."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find, key
from nemo_jax._table.cells.scales import SUMMARIES
from nemo_jax._table.cells.text import as_text, distinct, fold, is_nested
from nemo_jax._table.cells.times import look_like_times, times, to_days
from nemo_jax._table.labels import holds_numbers
from nemo_jax._table.phrases import Doubt, count, some
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Table


def upright(table: Table, schema: Schema) -> Table:
    """Turned on its side, if the name of the time heads a row of times and not a column."""
    frame, header = table.frame, list(table.frame.columns)
    if len(header) < 3 or frame.empty or key(header[0]) != key(schema.time):
        return table
    moments = pd.Index([as_text(label) for label in header[1:]], dtype="string[pyarrow]")
    if not look_like_times(moments).all():
        return table
    labels = pd.Index([as_text(label) for label in frame.iloc[:, 0]], dtype="string[pyarrow]")
    if look_like_times(labels).any() or _in_order(table, header[0]):
        return table
    turned = frame.iloc[:, 1:].T.set_axis(labels.tolist(), axis=1).reset_index(drop=True)
    turned.insert(0, header[0], moments.array, allow_duplicates=True)
    table.notes.append(f"The times are in the row {header[0]!r}, so rows are read as columns.")
    return replace(table, frame=turned.set_axis(np.arange(len(turned)) + 2))


def stack_subjects(table: Table, schema: Schema) -> Table | None:
    """The long table, if this one has the times, but neither the subjects nor the values."""
    frame, header = table.frame, list(table.frame.columns)
    clock = find(header, schema.time)
    named = any(find(header, name) is not None for name in (*schema.ids, schema.value))
    if (
        clock is None
        or named
        or len(schema.ids) > 1
        or len(schema.values) > 1
        or not frame.columns.is_unique
    ):
        return None
    reserved = set(map(key, schema.names + schema.parts))
    numeric = [
        name
        for name in header
        if key(name) not in reserved
        and fold(name) not in SUMMARIES
        and not str(name).startswith("Unnamed: ")
        and not is_nested(frame[name])
        and holds_numbers(table, name)
    ]
    numbered = [name for name in numeric if any(map(str.isdigit, as_text(name)))]
    series = len(numbered) > max(1, len(numeric) / 2)
    # One of a series is a subject even if its cells are all empty, or all below a limit.
    stems = set(map(_stem, numbered))
    subjects = (
        [x for x in header if _stem(x) in stems and key(x) not in reserved] if series else numeric
    )
    if len(subjects) < 2:
        return None
    table = _without_empty_end(table, subjects, header[clock])
    if not (table.options.wide or _is_clear(table, header[clock], numeric, series)):
        return None
    frame = table.frame
    chosen = frame.columns.isin(subjects)
    long = frame.iloc[np.tile(np.arange(len(frame)), len(subjects)), ~chosen].copy(deep=False)
    long.insert(0, schema.ids[0], pd.Index(subjects).repeat(len(frame)).array)
    long[schema.value] = pd.concat([frame[name] for name in subjects]).array
    note = (
        f"Read as a table with a column for each subject: {count(len(subjects), 'subject')} "
        f"({some(subjects, 3)}), at the times in {schema.time!r}."
    )
    if others := [name for name in frame.columns[~chosen] if name != header[clock]]:
        note += f" Not read as subjects: {some(others)}."
    if not (series or table.options.wide):
        note = Doubt(f"{note} If they are not subjects, name the columns of ids and of values.")
    return replace(table, frame=long, notes=[*table.notes, note])


def _without_empty_end(table: Table, subjects: list[str], time: str) -> Table:
    """A run that is stopped early leaves rows with one made-up time and no values."""
    filled = np.any([distinct(table.frame[name])[0] >= 0 for name in subjects], 0)
    end = len(filled) - int(filled[::-1].argmax())
    if end == len(filled) or _in_order(table, time):
        return table
    rows = count(len(filled) - end, "row")
    note = f"Left out the last {rows}, without values, from {table.row(end)}."
    return replace(table, frame=table.frame.iloc[:end], notes=[*table.notes, note])


def _stem(name: Any) -> str:
    return re.sub(r"\d+", "0", key(name))


def _is_clear(table: Table, time: str, numeric: list[str], series: bool) -> bool:
    """Times in order, each once; and more columns than a long table's ids and values."""
    if len(numeric) < 3 and not series:
        return False
    in_order = _in_order(table, time)
    return series if in_order is None else in_order


def _in_order(table: Table, time: str) -> bool | None:
    """None if the column cannot be read as times."""
    try:
        moments = to_days(times(replace(table, notes=[]), time))
    except DataError:
        return None
    steps = np.diff(moments[~np.isnan(moments)])
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())
