"""Offsets from UTC. Dates are held in UTC, and these give back the clock on the wall."""

import numpy as np
import pandas as pd

from nemo_jax._table.cells.columns import find
from nemo_jax._table.cells.dates import offset_hours
from nemo_jax._table.cells.numbers import NO_NUMBER, numbers
from nemo_jax._table.cells.text import distinct, is_text, spread
from nemo_jax._table.cells.times import zone_of
from nemo_jax._table.table import Table


def offset_column(time: str) -> str:
    """The column in which `read` keeps the offsets that it took out of the times, in hours."""
    return f"{time}_utc_offset"


def utc_offsets(table: Table, name: str, parsed: pd.Index) -> np.ndarray:
    """How far each row's local clock is ahead of UTC, in days. `parsed` is the column as times."""
    zone = zone_of(parsed)
    if zone is None:
        return np.zeros(len(parsed))
    header = list(table.frame.columns)
    if zone == "UTC" and (position := find(header, offset_column(name))) is not None:
        return np.nan_to_num(numbers(table, header[position])) / 24
    column = table.frame[name]
    if not isinstance(column.dtype, pd.DatetimeTZDtype):
        codes, labels = distinct(column, NO_NUMBER)
        if is_text(labels):
            return spread(offset_hours(labels), codes, 0) / 24
    ahead = parsed.tz_localize(None) - parsed.tz_convert(None)
    return np.nan_to_num(ahead / pd.Timedelta(days=1))
