"""The files of statistical packages: Stata, SPSS, SAS and R."""

import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.columns import find
from nemo_jax._table.phrases import some
from nemo_jax._table.records import Schema
from nemo_jax._table.value_labels import Labels

Loaded = tuple[pd.DataFrame, dict[str, Labels]]
"""A table, and the value labels of its columns."""

_R_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


def read_stata(content: bytes) -> Loaded:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        names = dict(zip(frame.columns, reader._lbllist, strict=True))
    return frame, {
        column: {int(code): label for code, label in sets[name].items()}
        for column, name in names.items()
        if name in sets
    }


def read_spss_or_sas(path: Path, kind: str) -> Loaded:
    """`kind` ends the name of one of pyreadstat's readers. Declared missing values are NaN."""
    import pyreadstat

    frame, about = getattr(pyreadstat, f"read_{kind}")(str(path))
    return frame, about.variable_value_labels


def read_r(path: Path, schema: Schema) -> Loaded:
    import rdata

    labelled: list[tuple[Any, Labels]] = []
    labels: dict[str, Labels] = {}

    def haven(values: Any, about: Mapping[str, Any]) -> Any:
        if (codes := about.get("labels")) is not None:
            names = codes.coords[codes.dims[0]].values.tolist()
            labelled.append((values, dict(zip(codes.values.tolist(), names, strict=True))))
        return values

    def table(columns: Mapping[str, Any], about: Mapping[str, Any]) -> pd.DataFrame:
        for name, values in columns.items():
            labels.update({str(name): own for each, own in labelled if each is values})
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](columns, about)
        numbered = frame.index.astype(str).str.isdecimal().all()
        return frame.set_axis(frame.index.astype(int) if numbered else frame.index).rename(
            columns=str
        )

    classes: dict[Any, Callable[..., Any]] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": table,
        "haven_labelled": haven,
        "Date": partial(_r_dates, "D"),
        "POSIXct": partial(_r_dates, "s"),
        "difftime": lambda x, about: pd.to_timedelta(_floats(x), _R_UNITS[about["units"][0]]),
        "integer64": _r_long_integers,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Classes such as a tibble's fall back on their parents.
        saved = rdata.read_rds(path, constructor_dict=classes)
    frame = _r_table(saved, path, schema)
    return frame, {name: own for name, own in labels.items() if name in frame}


def _r_table(saved: Any, path: Path, schema: Schema) -> pd.DataFrame:
    objects = saved if isinstance(saved, Mapping) else {"": saved}
    frames = {name: each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    timed = [name for name, x in frames.items() if find(list(x.columns), schema.time) is not None]
    names = timed or list(frames)
    if len(names) != 1:
        held = f"several data frames ({some(names)})" if names else "no data frame"
        raise DataError(f"{path.name!r} holds {held}. Save the one to fit with saveRDS.")
    return frames[names[0]]


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _r_dates(unit: str, values: Any, about: Mapping[str, Any]) -> pd.DatetimeIndex:
    stamps = pd.to_datetime(_floats(values), unit=unit).round("us")
    if unit == "D":
        return stamps
    return stamps.tz_localize("UTC").tz_convert(str(about.get("tzone", [""])[0]) or "UTC")


def _r_long_integers(values: Any, _: Mapping[str, Any]) -> pd.arrays.IntegerArray:
    """bit64 keeps integers in the bits of doubles, with the smallest as NA."""
    whole = np.array(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
