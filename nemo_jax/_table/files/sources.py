"""Whatever the user passes, as a `Table`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import key
from nemo_jax._table.files.arrow import from_arrow
from nemo_jax._table.files.formats import load_file
from nemo_jax._table.phrases import one_line
from nemo_jax._table.records import Schema
from nemo_jax._table.table import MATRIX, OURS, Options, Table


def load(data: Any, schema: Schema, options: Options) -> Table:
    if isinstance(data, str | os.PathLike):
        table = load_file(Path(data).expanduser(), schema, options)
    else:
        frame = _frame(data, schema)
        known = {k.removeprefix(OURS): x for k, x in frame.attrs.items() if str(k).startswith(OURS)}
        if options.dayfirst is None:
            options = replace(options, dayfirst=known.get("dayfirst"))
        table = Table(frame, options, list(known.get("notes", ())), False, known.get("separator"))
        table.settled, table.labels = tuple(known.get("settled", ())), known.get("labels", {})
    if not table.untyped:
        table.frame = _flat(table.frame, schema)
    return table


def _frame(data: Any, schema: Schema) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        return _as_named(data, schema) if data.attrs.get(MATRIX) else data
    if isinstance(data, pd.Series):
        return data.to_frame(schema.value)
    if library == "xarray":
        variables = data if hasattr(data, "data_vars") else data.to_dataset(name=schema.value)
        return variables.to_dataframe().reset_index()
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library == "polars" and hasattr(data, "columns"):
        data = data.to_arrow()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return from_arrow(pa.table(data))
    if hasattr(data, "to_pandas"):
        return _frame(data.to_pandas(), schema)
    if isinstance(data, Mapping) or (
        isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    ):
        try:
            return _from_python(data, schema)
        except ValueError as error:
            raise DataError(f"The data do not form a table: {one_line(error)}.") from None
    raise DataError(
        f"Cannot read an object of type {type(data).__name__}. Pass a path, a list of paths, a "
        "pandas, polars or xarray table, or nemo.from_matrix(values, time) for an array."
    )


def _from_python(data: Any, schema: Schema) -> pd.DataFrame:
    """Ids stay as they were given, where one None would have made floats of them."""
    frame = pd.DataFrame(data)
    for name in frame.columns[[key(name) in map(key, schema.ids) for name in frame.columns]]:
        cells = data[name] if isinstance(data, Mapping) else [row.get(name) for row in data]
        if frame[name].dtype.kind == "f" and isinstance(cells, list | tuple):
            frame[name] = pd.Series(cells, frame.index, object)
    return frame


def _as_named(matrix: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The result of `from_matrix` under the model's names, unless other columns could be meant."""
    roles = {"id": schema.ids[-1], "time": schema.time, "value": schema.value}
    if not set(matrix.columns) <= {*roles, *schema.names}:
        return matrix
    added = set(matrix.columns) - set(roles)
    return matrix.rename(columns={own: name for own, name in roles.items() if name not in added})


def _flat(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame with one row of column names, and with the index levels in use as columns."""
    if isinstance(frame.columns, pd.MultiIndex):
        names = [" ".join(map(str, parts)).strip() for parts in frame.columns]
        frame = frame.set_axis(names, axis=1)
    wanted = set(map(key, schema.names + schema.parts)) - set(map(key, frame.columns))
    levels = [name for name in frame.index.names if name is not None and key(name) in wanted]
    return frame.reset_index(levels) if levels else frame
