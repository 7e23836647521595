"""Tidy tables: index columns, then a band."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._draws import bands
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import checks

Column = tuple[str, Any]  # a name, and a value for each row


def tidy(index: list[Column], band: bands.Band) -> pd.DataFrame:
    return frame_of(
        [*index, *((name, np.ravel(values)) for name, values in band._asdict().items())]
    )


def frame_of(columns: list[Column]) -> pd.DataFrame:
    """The user's columns come first, and give way if they have the name of a later one."""
    names = [name for name, _ in columns]
    for place, name in enumerate(names):
        if name in names[place + 1 :]:
            names[place] = apart(name, names)
    return pd.DataFrame({name: values for name, (_, values) in zip(names, columns, strict=True)})


def apart(name: str, taken: Collection[str]) -> str:
    """A user's name for a column, with underscores added if a table has one so named already."""
    while name in taken:
        name += "_"
    return name


def band_of(draws: np.ndarray, prob: float, simultaneous: bool) -> bands.Band:
    return (bands.simultaneous if simultaneous else bands.pointwise)(
        draws, checks.probability(prob)
    )


def over_time(
    posterior: Posterior,
    time: np.ndarray,
    draws: np.ndarray,
    prob: float,
    simultaneous: bool,
    *groups: Column,
) -> pd.DataFrame:
    """From draws with axes (draw, time) or (draw, time, group), one group after another."""
    return time_table(posterior, time, band_of(draws, prob, simultaneous), *groups)


def time_table(
    posterior: Posterior, time: np.ndarray, band: bands.Band, *groups: Column
) -> pd.DataFrame:
    """From a band with axes (time,) or (time, group), and columns that name the groups."""
    labels = np.tile(posterior.records.coding.decode_time(time), len(groups[0][1]) if groups else 1)
    index = [(name, np.repeat(members, time.size)) for name, members in groups]
    index.append((apart(posterior.spec.time, [name for name, _ in groups]), labels))
    return tidy(index, bands.Band(*(end.T for end in band)))


def like_rows(table: pd.DataFrame, rows: Any) -> pd.DataFrame:
    """With the index of the user's rows, if it has a row for each."""
    same = isinstance(rows, pd.DataFrame) and len(rows) == len(table)
    return table.set_axis(rows.index) if same else table


def check_derivative(derivative: Any) -> int:
    if derivative not in (0, 1):
        raise ValueError(f"derivative must be 0 or 1, not {derivative!r}.")
    return int(derivative)


def loadings(
    posterior: Posterior, time: np.ndarray, prob: float, simultaneous: bool
) -> pd.DataFrame:
    draws = posterior.loadings_at(time)
    return over_time(
        posterior, time, draws, prob, simultaneous, ("factor", posterior.draws["factor"].to_numpy())
    )


def gathered(column: str, tables: dict[Any, pd.DataFrame], labelled: bool) -> pd.DataFrame:
    """Tables one after another, with their keys in a first column; or the one table as it is.

    Some may have columns that others lack. Those keep their type, with missing values.
    """
    if not labelled:
        [table] = tables.values()
        return table
    parts = [x.rename(columns={column: apart(column, list(x))}) for x in tables.values()]
    for key, table in zip(tables, parts, strict=True):
        table.insert(0, column, key)
    if all(table.columns.equals(parts[0].columns) for table in parts):
        return pd.concat(parts, ignore_index=True)
    widest = max(parts, key=lambda table: table.shape[1]).columns
    whole = [name for table in parts for name, kind in table.dtypes.items() if kind.kind in "iu"]
    gappy = {name: "Int64" for name in whole if any(name not in table for table in parts)}
    joined = pd.concat(
        [x.astype({k: v for k, v in gappy.items() if k in x}) for x in parts], ignore_index=True
    )
    return joined[[*widest, *joined.columns.difference(widest, sort=False)]]
