"""The user's own codes for a missing cell."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find, key, unknown
from nemo_jax._table.cells.far import LARGE, far_values
from nemo_jax._table.cells.numbers import each_number, numbers
from nemo_jax._table.cells.text import distinct, fold, is_nested, is_text, spread
from nemo_jax._table.phrases import count, some
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Table, codes_of


def blank_codes(table: Table, schema: Schema) -> None:
    """Empty the cells that hold a code of `missing=`, and say how many there were."""
    given, header = table.options.missing, list(table.frame.columns)
    if given == () or isinstance(given, Mapping):
        table.settled += tuple(f"missing {key(name)}" for name in given or header)
    if not given:
        return
    if isinstance(given, Mapping):
        wanted = {}
        for name, codes in given.items():
            if (position := find(header, name)) is None:
                raise unknown(header, name, "codes of missing")
            wanted[position] = codes_of(codes)
    else:
        wanted = {k: given for k, name in enumerate(header) if name not in schema.ids}
    table.frame, found = table.frame.copy(deep=False), []
    for position, codes in wanted.items():
        column = table.frame.iloc[:, position]
        hit = holds(column, codes, table.options.decimal)
        if header[position] == schema.time and not isinstance(given, Mapping):
            hit = hit & _far_times(table, schema.time)  # Day 99 may well be a day.
        if hit.any():
            table.frame.isetitem(position, _without(column, hit))
            found.append(f"{count(int(hit.sum()), 'cell')} of {header[position]!r}")
    codes = list(dict.fromkeys(code for own in wanted.values() for code in own))
    table.notes.append(f"Read {some(codes, 12)} as missing: {', '.join(found) or 'no cell'}.")


def holds(column: pd.Series, codes: Sequence[Any], decimal: str | None) -> np.ndarray:
    """The cells that equal one of `codes`: as numbers, or as text without regard to case."""
    if is_nested(column):
        return np.zeros(len(column), bool)
    spelled = pd.Index([fold(code) for code in codes], dtype="string[pyarrow]")
    values = each_number(spelled, None)
    rows, labels = distinct(column, [""], decimal)
    if labels.dtype.kind in "iuf":
        own = labels.to_numpy()
        hit = np.isin(own, values.astype(own.dtype) if own.dtype.kind == "f" else values)
    else:
        hit = spelled.unique().get_indexer([fold(label) for label in labels]) >= 0
    if is_text(labels):
        hit |= np.isin(each_number(labels, decimal), values)
    return spread(hit, rows, False)


def _far_times(table: Table, name: str) -> np.ndarray:
    with suppress(DataError):
        time = numbers(table, name)
        return np.isin(time, far_values(time, LARGE, slips=False))
    return np.ones(len(table.frame), bool)


def _without(column: pd.Series, hit: np.ndarray) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[hit].unique().tolist()).array
    return column.mask(hit).array
