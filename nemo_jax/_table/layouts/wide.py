"""Wide tables, with a row for each subject and a column for each time."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find, key, unknown
from nemo_jax._table.cells.numbered import stem_of, unit_of
from nemo_jax._table.files.grid import HEAD
from nemo_jax._table.layouts.series import Series, find_series
from nemo_jax._table.layouts.transposed import stack_subjects
from nemo_jax._table.phrases import Doubt, count, some
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Table

_TIME_WORD = re.compile(
    r"\b(?:t|time|date|age|sec|min|(?:second|minute|hour|hr|day|week|month|year)s?)\b"
)
_MOST_TRIED = 8  # columns, up to three at a time, in the search for those that tell rows apart


def lengthen(table: Table, schema: Schema) -> Table:
    """The table in long form. Unless `wide` is given, only a clearly wide table is reshaped."""
    header, wide = list(table.frame.columns), table.options.wide
    if wide is False:
        return table
    if (stacked := stack_subjects(table, schema)) is not None:
        return stacked
    if wide is None and find(header, schema.time) is not None:
        return table
    series = find_series(header, schema, table.options.decimal)
    has_value = any(find(header, name) is not None for name in schema.values)
    named = any(stem_of(name) in series for name in schema.values)
    if wide is None and has_value and not named:
        return table
    timed = {position for columns in series.values() for position in columns}
    fixed = [position for position in range(len(header)) if position not in timed]
    if not series:
        if wide:
            raise DataError(
                f"A wide table needs times in its column names (1, 2 or week_1, week_2), but "
                f"these are {some(header)}. Rename them."
            )
        return table
    for name in schema.visit_ids:
        if find(header, name) is None:
            raise unknown(header, name, "visit")
    ids, source = _ids(table, schema, fixed)
    outer = [p for name in schema.ids[:-1] if (p := find(header, name)) is not None]
    pairs = pd.MultiIndex.from_arrays([ids.array, *(table.frame.iloc[:, p].array for p in outer)])
    with_unit = any(unit_of(stem)[1] for stem in series)
    clear = pairs.is_unique and (len(timed) > len(fixed) or named or with_unit)
    if wide is None and not clear and ("" not in series or has_value):
        return table
    doubts = _check_unnumbered(table, schema, series)
    if (
        source is not None
        and key(header[source]) != key(schema.ids[-1])
        and _TIME_WORD.search(key(header[source]))
    ):
        doubts.append(
            Doubt(
                f"The subjects were taken from {header[source]!r}. If it holds the times, and each "
                f"other column is a subject, pass time={header[source]!r} (--time)."
            )
        )
    if wide is None and source == 0 and key(header[0]) != key(schema.ids[-1]):
        _refuse_row_of_times(ids)
    series = _named(series, schema)
    long = _stack(table, schema, series, ids, [p for p in fixed if p != source])
    values = [name for name in schema.values if name in series]
    used = [header[position] for position in series[values[0]]]
    origin = "the row numbers or labels" if source is None else f"column {source + 1}"
    note = (
        f"Read as a wide table: {'visits' if schema.visit else 'subjects'} from {origin}, and "
        f"{values[0]!r} at "
        f"{count(len(used), 'time')} from the columns {some(used, 3)}."
    )
    if values[1:]:
        note += f" Likewise {some(values[1:])}."
    if others := [header[position] for position in fixed if position != source]:
        note += f" Not read as times: {some(others)}."
    return replace(table, frame=long, notes=[*table.notes, note, *doubts])


def _refuse_row_of_times(ids: pd.Series) -> None:
    for label in ids.iloc[:HEAD]:
        if isinstance(label, str) and re.fullmatch(r"time(?: ?[(\[].*)?", key(label)):
            raise DataError(
                f"The times seem to be in the row {label!r}. Pass time={label!r} (--time); or, if "
                "that row is a subject, wide=True to nemo.read (--wide)."
            )


def refuse_unread(table: Table, schema: Schema, lacking: str) -> None:
    """If the time or the value is `lacking` because a wide table was left as it is, say why."""
    if lacking not in (schema.time, *schema.values) or table.options.wide is False:
        return
    header = list(table.frame.columns)
    series = find_series(header, schema, table.options.decimal)
    timed = {position for columns in series.values() for position in columns}
    named = [series[stem] for name in schema.values if (stem := stem_of(name)) in series]
    if not (named or len(timed) > len(header) / 2):
        return
    example = some([header[position] for position in (named or list(series.values()))[0]], 2)
    if lacking != schema.time:
        if named:
            raise DataError(
                f"The table is wide in {example}, but has a column {schema.time!r} as well. Give "
                "time= a new name, for the numbers in those columns' names."
            )
        return
    ids = [position for name in schema.ids if (position := find(header, name)) is not None]
    if not ids or not table.frame.iloc[:, ids].duplicated().any():
        return
    others = [position for position in range(len(header)) if position not in {*timed, *ids}]
    tried = (list(x) for size in (1, 2, 3) for x in combinations(others[:_MOST_TRIED], size))
    apart = next((x for x in tried if not table.frame.iloc[:, ids + x].duplicated().any()), [])
    visit = [*schema.visit_ids, *(header[position] for position in apart)]
    remedy = f"visit={visit}" if apart else "visit= with the columns that tell them apart"
    raise DataError(
        f"There is no column {schema.time!r}. The table looks wide ({example}), but a "
        f"{schema.unit} has several rows. If each is a curve, pass {remedy}; or pass wide=True "
        "to nemo.read (--wide) to pool them."
    )


def _check_unnumbered(table: Table, schema: Schema, series: dict[str, Series]) -> list[str]:
    """A column named like a series but for the number, as `cesd` is beside `cesd1`, `cesd2`."""
    header = list(table.frame.columns)
    notes: list[str] = []
    for name in header:
        if (stem := stem_of(name)) and stem in series:
            problem = (
                f"Column {name!r} needs a time in its name, as "
                f"{some([header[position] for position in series[stem]], 2)} have. Rename it, "
                f"for example to '{name}0' if it is the baseline"
            )
            if stem in map(stem_of, (*schema.values, *schema.varying)):
                raise DataError(f"{problem}.")
            if stem not in map(stem_of, schema.parts):
                notes.append(Doubt(f"{problem}. As it is, it is not part of the curves."))
    return notes


def _named(series: dict[str, Series], schema: Schema) -> dict[str, Series]:
    """The groups under their names in the long table."""
    if len(schema.values) > 1:  # only its name can say which outcome a group is
        names = {stem_of(name): name for name in schema.values}
        if not names.keys() & series.keys():
            raise DataError(
                f"No columns of the wide table are named for {some(schema.values)}. Name them "
                f"like '{schema.value}_1', '{schema.value}_2'."
            )
        return {names.get(stem, stem or "unnamed"): group for stem, group in series.items()}
    stem = next((s for s in (stem_of(schema.value), "") if s in series), None)
    if stem is None and len(series) > 1:
        raise DataError(
            f"The wide table has several sets of columns ({some(list(series))}). "
            "Name the one to model as the value."
        )
    stem = next(iter(series)) if stem is None else stem
    others = {name or "unnamed": group for name, group in series.items() if name != stem}
    return {schema.value: series[stem], **others}


def _ids(table: Table, schema: Schema, fixed: list[int]) -> tuple[pd.Series, int | None]:
    """The subject of each row, and the column that it came from, if any."""
    frame = table.frame
    position = find(list(frame.columns), schema.ids[-1])
    labelled = not table.untyped and frame.index.dtype.kind not in "iu"
    if position is None and not labelled and 0 in fixed:
        first = frame.iloc[:, 0]
        covariate = key(frame.columns[0]) in map(key, schema.ids + schema.parts)
        position = 0 if first.is_unique and not covariate else None
    if position is not None:
        return frame.iloc[:, position], position
    return pd.Series(frame.index.to_flat_index()), None


def _stack(
    table: Table, schema: Schema, series: dict[str, Series], ids: pd.Series, fixed: list[int]
) -> pd.DataFrame:
    frame = table.frame
    moments = list(dict.fromkeys(time for group in series.values() for time in group.values()))
    rows = np.repeat(np.arange(len(frame)), len(moments))
    slots = np.tile(np.arange(len(moments)), len(frame))
    long = {
        schema.ids[-1]: ids.array.take(rows),
        schema.time: pd.array(moments, dtype="string[pyarrow]").take(slots),
    }
    for name, group in series.items():
        block = {time: slot for slot, time in enumerate(group.values())}
        if len(block) < len(group):
            raise DataError(f"Two columns of {name!r} name the same time. Rename or remove one.")
        cells = pd.concat([frame.iloc[:, position] for position in group], ignore_index=True)
        start = np.array([block.get(time, -1) for time in moments])[slots] * len(frame)
        long[name] = cells.array.take(np.where(start < 0, -1, start + rows), allow_fill=True)
    rest = frame.iloc[rows, fixed].reset_index(drop=True)
    return pd.concat([pd.DataFrame(long), rest], axis=1).set_axis(frame.index[rows])
