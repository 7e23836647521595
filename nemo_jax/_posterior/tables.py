"""Tidy tables of the mean, loadings, scores and effects: index columns, then a band."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._chains import bands
from nemo_jax._posterior.marginal import mean_response
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import checks


def tidy(index: list[tuple[str, Any]], band: bands.Band) -> pd.DataFrame:
    return frame_of(
        [*index, *((name, np.ravel(values)) for name, values in band._asdict().items())]
    )


def frame_of(columns: list[tuple[str, Any]]) -> pd.DataFrame:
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
    groups: tuple[str, Any] | None = None,
) -> pd.DataFrame:
    """From draws with axes (draw, time) or (draw, time, group), one group after another."""
    band, labels = band_of(draws, prob, simultaneous), posterior.records.coding.decode_time(time)
    if groups is None:
        return tidy([(posterior.spec.time, labels)], band)
    name, members = groups
    index = [
        (name, np.repeat(members, time.size)),
        (apart(posterior.spec.time, [name]), np.tile(labels, len(members))),
    ]
    return tidy(index, bands.Band(*(end.T for end in band)))


def check_derivative(derivative: Any) -> int:
    if derivative not in (0, 1):
        raise ValueError(f"derivative must be 0 or 1, not {derivative!r}.")
    return int(derivative)


def mean_draws(
    posterior: Posterior, time: np.ndarray, population: bool, response: bool, derivative: int
) -> np.ndarray:
    curves, setup = posterior.curves(time=time, slopes=bool(derivative)), posterior.setup
    mean = curves.population if population else curves.mean
    if not response or (posterior.family.direct and not setup.transform):
        return mean @ curves.mesh.reader(time, derivative).T
    if not derivative:
        return mean_response(posterior, curves, mean, time)
    step = 1e-4 * setup.time.spread
    above, below = (mean_response(posterior, curves, mean, time + by) for by in (step, -step))
    return (above - below) / (2 * step)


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
