"""A subjects × times array as a long table."""

from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.phrases import one_line, quote
from nemo_jax._table.table import MATRIX


def from_matrix(values: Any, time: Any, subjects: Any = None) -> pd.DataFrame:
    """A long table from a subjects × times array, with NaN (or a mask) where a value is missing.

    Args:
        values: One row for each subject and one column for each time.
        time: The times of the columns: numbers, dates or durations.
        subjects: The labels of the rows. By default a DataFrame's index, or 0, 1, 2, ...

    Returns:
        The columns `id`, `time` and `value`. A `Model` that names other columns accepts it too.
    """
    if subjects is None and isinstance(values, pd.DataFrame):
        subjects = values.index
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        matrix = np.asarray(values)
    except ValueError as error:
        raise DataError(f"values must be a rectangular array: {one_line(error)}.") from None
    if matrix.ndim != 2:
        raise DataError(f"values must be subjects × times, but its shape is {matrix.shape}.")
    rows, width = matrix.shape
    moments = _vector(time, "time")
    labels = _vector(range(rows) if subjects is None else subjects, "subjects")
    if len(moments) != width:
        hint = "Transpose it." if len(moments) == rows else "Give one time for each column."
        raise DataError(f"values has {width} columns, but there are {len(moments)} times. {hint}")
    if len(labels) != rows:
        raise DataError(f"values has {rows} rows, but there are {len(labels)} subjects.")
    if labels.has_duplicates:
        twice = quote(labels[labels.duplicated()][0])
        raise DataError(f"Subject {twice} labels several rows. Give each row its own label.")
    frame = pd.DataFrame(
        {
            "id": labels.repeat(width),
            "time": moments.take(np.tile(np.arange(width), rows)),
            "value": matrix.ravel(),
        }
    )
    frame.attrs[MATRIX] = True
    return frame


def _vector(labels: Any, name: str) -> pd.Index:
    if np.ndim(labels) != 1:
        raise DataError(f"{name} must be a vector, but its shape is {np.shape(labels)}.")
    native = isinstance(labels, list | tuple | pd.Series | pd.Index)
    return pd.Index(labels if native else np.asarray(labels))
