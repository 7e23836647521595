"""R's files, with the classes of base R, haven and bit64."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find
from nemo_jax._table.cells.numbered import splits
from nemo_jax._table.files.encoding import known_encoding
from nemo_jax._table.files.packages import Loaded
from nemo_jax._table.files.value_labels import Labels
from nemo_jax._table.phrases import some
from nemo_jax._table.records import Schema

_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


def read_r(content: bytes, file: str, schema: Schema, encoding: str | None) -> Loaded:
    import rdata

    labelled: list[tuple[Any, Labels]] = []
    labels: dict[str, Labels] = {}

    def haven(values: Any, about: Mapping[str, Any]) -> Any:
        values = _without_declared(values, about)
        if (codes := about.get("labels")) is not None:
            names = codes.coords[codes.dims[0]].values.tolist()
            labelled.append((values, dict(zip(codes.values.tolist(), names, strict=True))))
        return values

    def table(columns: Mapping[str, Any], about: Mapping[str, Any]) -> pd.DataFrame:
        for name, values in columns.items():
            labels.update({str(name): own for each, own in labelled if each is values})
        flat = dict(pair for name, x in columns.items() for pair in _vectors(str(name), x))
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](flat, about)
        numbered = frame.index.astype(str).str.isdecimal().all()
        return frame.set_axis(frame.index.astype(int) if numbered else frame.index)

    classes: dict[Any, Callable[..., Any]] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": table,
        "haven_labelled": haven,
        "Date": partial(_dates, "D"),
        "POSIXct": partial(_dates, "s"),
        "difftime": lambda x, about: pd.to_timedelta(_floats(x), _UNITS[about["units"][0]]),
        "integer64": _long_integers,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Classes such as a tibble's fall back on their parents.
        saved = rdata.read_rds(
            io.BytesIO(content),
            constructor_dict=classes,
            default_encoding=encoding and known_encoding(encoding),  # of unmarked strings
        )
    frame = _table(saved, file, schema)
    return Loaded(frame, {name: own for name, own in labels.items() if name in frame})


def _without_declared(values: Any, about: Mapping[str, Any]) -> Any:
    """Without the codes that haven marks as missing, after SPSS."""
    declared = np.isin(values, about.get("na_values", ()))
    if (ends := about.get("na_range")) is not None:
        declared |= (_floats(values) >= ends[0]) & (_floats(values) <= ends[1])
    if not declared.any():
        return values
    if values.dtype.kind in "iuf":
        return np.where(declared, np.nan, _floats(values))
    return np.where(declared, None, values)


def _vectors(name: str, values: Any) -> Iterator[tuple[str, Any]]:
    """A column as named vectors. Those of a matrix are named as a wide table's are."""
    if isinstance(values, pd.DataFrame):
        yield from ((f"{name}_{inner}", column.array) for inner, column in values.items())
        return
    if getattr(values, "ndim", 1) == 1:
        yield name, values
        return
    if values.ndim > 2:
        raise DataError(f"Column {name!r} is an array of {values.ndim} dimensions. Remove it.")
    headings = [str(position + 1) for position in range(values.shape[1])]
    if hasattr(values, "coords"):  # a matrix with names for its rows or columns
        stated = [str(x) for x in np.asarray(values.coords.get(values.dims[1], ()))]
        numbers = [found[-1][1] for heading in stated if (found := splits(heading))]
        headings = next((x for x in (numbers, stated) if len(set(x)) == len(headings)), headings)
        values = values.data
    for position, heading in enumerate(headings):
        yield (f"{name}_{heading}" if headings[1:] else name), values[:, position]


def _table(saved: Any, file: str, schema: Schema) -> pd.DataFrame:
    objects = saved if isinstance(saved, Mapping) else {"": saved}
    frames = {name: each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    timed = [name for name, x in frames.items() if find(list(x.columns), schema.time) is not None]
    names = timed or list(frames)
    if len(names) != 1:
        held = f"several data frames ({some(names)})" if names else "no data frame"
        raise DataError(f"{file!r} holds {held}. Save the one to fit with saveRDS.")
    return frames[names[0]]


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _dates(unit: str, values: Any, about: Mapping[str, Any]) -> pd.DatetimeIndex:
    stamps = pd.to_datetime(_floats(values), unit=unit).round("us")
    if unit == "D":
        return stamps
    return stamps.tz_localize("UTC").tz_convert(str(about.get("tzone", [""])[0]) or "UTC")


def _long_integers(values: Any, _: Mapping[str, Any]) -> pd.arrays.IntegerArray:
    """bit64 keeps integers in the bits of doubles, with the smallest as NA."""
    whole = np.array(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
