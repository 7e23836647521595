"""`read`: the long, typed table that a model would see."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from nemo_jax._errors import DataError
from nemo_jax._table.cells.numbers import OR_A_LIMIT, numbers, plain_numbers
from nemo_jax._table.cells.offsets import offset_column, utc_offsets
from nemo_jax._table.cells.text import distinct, is_nested, is_text
from nemo_jax._table.cells.times import times, zone_of
from nemo_jax._table.censoring import censored_text
from nemo_jax._table.labels import holds_codes, holds_numbers
from nemo_jax._table.layouts.long import long_table
from nemo_jax._table.records import Schema
from nemo_jax._table.roles.subjects import subjects
from nemo_jax._table.size import within_memory
from nemo_jax._table.table import OURS, Options, Table


def read(
    data: Any,
    *,
    subject: str | Sequence[str] = "id",
    time: str = "time",
    value: str | Sequence[str] = "value",
    visit: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    wide: bool | None = None,
    missing: Sequence[float | str] | Mapping[str, Sequence[float | str]] | None = None,
    keep: Mapping[str, Any] | None = None,
    drop: str | Sequence[str] | None = None,
    limits: Mapping[Any, str] | None = None,
) -> pd.DataFrame:
    """Read a file or a table into a long DataFrame, with one row for each measurement.

    `Model.fit` reads its data in the same way. Call this to look at the result first, or to
    settle what a file leaves ambiguous.

    Args:
        data: A path to a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file; or a pandas, polars
            or xarray table. It may be long or wide. A list of paths, or a folder, is stacked, and
            a file without the subject column is the subject of its name.
        subject: The column of ids, or several that together name a subject. Names match without
            regard to case and padding.
        time: The column of times; for a wide table, the name to give it.
        value: The column of responses, which rows to predict may lack; for a wide table, the
            name to give it, or the stem of its columns. A list names several outcomes.
        visit: The column that tells a subject's curves apart, or several that do so together.
            A wide table has a row for each curve.
        sheet: A workbook's sheet, by name or by position from 0.
        encoding: The encoding of a file's text, such as `"cp1252"`.
        decimal: The decimal mark, `"."` or `","`.
        dayfirst: Whether 01/02/2024 is the first of February.
        wide: Whether there is a row for each subject and a column for each time, or the reverse.
        missing: Codes that mean missing, such as `[-99, 999]`, in every column but the ids; or
            all the codes of some columns, such as `{"age": [999]}`. `[]` says that there are none.
        keep: Only rows with this value, or one of a list, in each column named, as in
            `{"param": "SYSBP"}`. None is an empty cell.
        drop: Columns to leave out.
        limits: Words among the values that stand for a limit, such as `{"Low": "<40"}`.

    Raises:
        DataError: If the input is damaged or ambiguous, with the place and the remedy.
    """
    options = Options(sheet, encoding, decimal, dayfirst, wide, missing, keep, drop, limits)
    ids: Any = tuple(subject) if is_list_like(subject) else (subject,)
    if not ids:
        raise DataError("subject is an empty list. Name the column of ids.")
    values: Any = tuple(value) if is_list_like(value) else (value,)
    if not values:
        raise DataError("value is an empty list. Name the column of responses.")
    visits: Any = tuple(visit) if isinstance(visit, list | tuple) else visit
    if visits == ():
        raise DataError("visit is an empty list. Name the column of visits, or leave it out.")
    schema = Schema(ids, time, values, visit=visits)
    return read_numbered(data, schema, options).reset_index(drop=True)


@within_memory()
def read_numbered(data: Any, schema: Schema, options: Options) -> pd.DataFrame:
    """Like `read`, but indexed by the source's row numbers, so that later errors quote them."""
    table = long_table(data, schema, options, required=(*schema.ids, schema.time))
    frame = table.frame
    typed = {k: _typed(table, schema, k) for k in range(frame.shape[1])}
    result = pd.DataFrame(typed).set_axis(frame.columns, axis=1).set_axis(frame.index)
    for name, hours in _offsets(table, result, schema.time).items():
        result[name] = hours
    known = {
        "dayfirst": table.options.dayfirst,  # Other columns' dates stay text until they are used.
        "notes": tuple(table.notes),
        "separator": ";" if table.separator == ";" else None,  # so that 1.234 stays ambiguous
        "settled": table.settled,
        "labels": table.labels,
    }
    result.attrs |= {OURS + name: x for name, x in known.items() if x not in (None, (), {})}
    return result


def in_common(data: Any, schema: Schema) -> Any:
    """Several outcomes' data as one long table, so that all are parsed from the same rows."""
    return read_numbered(data, schema, Options()) if len(schema.values) > 1 else data


def _offsets(table: Table, typed: pd.DataFrame, time: str) -> dict[str, np.ndarray]:
    """A column for the offsets from UTC that the times were written with, if they had any."""
    name, parsed = offset_column(time), pd.Index(typed[time])
    if name in typed or isinstance(table.frame[time].dtype, pd.DatetimeTZDtype):
        return {}
    offsets = utc_offsets(table, time, parsed) if zone_of(parsed) == "UTC" else np.zeros(0)
    return {name: np.round(24 * offsets, 6)} if offsets.any() else {}


def _typed(table: Table, schema: Schema, position: int) -> Any:
    name, column = table.frame.columns[position], table.frame.iloc[:, position]
    if name in (*schema.ids, schema.cluster):
        codes, labels = subjects(table, name)
        if (codes < 0).any() and labels.dtype.kind in "iu":
            return pd.array(labels).take(codes, allow_fill=True)
        return pd.api.extensions.take(labels, codes, allow_fill=True)
    if name == schema.time:
        return times(table, name).array
    if not (is_text(column) or column.dtype == object) or is_nested(column):
        return column.array
    alone = (table.frame.columns == name).sum() == 1
    if name in schema.values:
        if (plain := plain_numbers(table, name)) is not None:
            return plain
        if (text := censored_text(table, name)) is not None:
            return text
    if alone and holds_numbers(table, name):
        if name in schema.values:
            return numbers(table, name, OR_A_LIMIT)
        try:
            if not holds_codes(table, name):
                return numbers(table, name)
        except DataError:
            pass  # It stays text, and the error comes if a model uses it.
    if not table.untyped:
        return column.array
    codes, text = distinct(column)
    return pd.api.extensions.take(np.array(text, dtype=object), codes, allow_fill=True)
