"""Tables with a row for each subject, whose cells hold lists of times and of values."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find, key
from nemo_jax._table.cells.text import first_cell, is_list, is_nested
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Table


def unnest(table: Table, schema: Schema) -> Table:
    """A row for each time, where the times are in lists, or in records such as {time, value}."""
    position = find(list(table.frame.columns), schema.time)
    if position is None:
        return _from_records(table, schema)
    has_lists = is_list(first_cell(table.frame.iloc[:, position]))
    return _explode(table, position, schema) if has_lists else table


def _from_records(table: Table, schema: Schema) -> Table:
    for position, (name, column) in enumerate(table.frame.items()):
        first = first_cell(column)
        record = first[0] if is_list(first) else first
        if isinstance(record, Mapping) and find(list(record), schema.time) is not None:
            frame = (table if record is first else _explode(table, position, schema)).frame
            fields = [x if isinstance(x, Mapping) else {} for x in frame.iloc[:, position]]
            rest = frame.loc[:, frame.columns != name].reset_index(drop=True)
            wider = pd.concat([rest, pd.DataFrame(fields)], axis=1).set_axis(frame.index)
            return unnest(replace(table, frame=wider), schema)
    return table


def _explode(table: Table, leader: int, schema: Schema) -> Table:
    """Lists as long as those of the leading column are unpacked with it. Other cells repeat."""
    frame, sizes = table.frame, _sizes(table.frame.iloc[:, leader])
    long = frame.iloc[np.repeat(np.arange(len(frame)), sizes)].copy(deep=False)
    used = {find(list(frame.columns), name) for name in schema.names}
    for position, (name, column) in enumerate(frame.items()):
        if not is_list(first_cell(column)) or key(name) in map(key, schema.ids):
            continue
        unequal = _sizes(column) != sizes
        if not unequal.any():
            long.isetitem(position, column.astype(object).explode().infer_objects().array)
        elif position in used:
            problem = f"the list is not as long as that of {frame.columns[leader]!r}."
            raise table.error(name, int(unequal.argmax()), f"{problem} Give each time one entry.")
    return replace(table, frame=long)


def refuse_nested(table: Table, name: str, schema: Schema) -> None:
    if is_nested(table.frame[name]):
        raise DataError(
            f"Column {name!r} holds lists or records. Give it one value a cell, or give "
            f"{schema.time!r} lists of the same lengths."
        )


def _sizes(column: pd.Series) -> np.ndarray:
    """An empty list takes one row, so that its subject is kept."""
    return np.array([max(len(cell), 1) if is_list(cell) else 1 for cell in column], np.int64)
