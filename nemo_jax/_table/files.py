"""Files, told apart by their content rather than their names."""

import gzip
import io
import warnings
from pathlib import Path

import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.columns import key
from nemo_jax._table.delimited import read_delimited
from nemo_jax._table.phrases import one_line
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table
from nemo_jax._table.workbook import read_workbook

_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN = {".json", ".nc", ".pdf", ".pkl", ".rda", ".rdata", ".rds", ".sas7bdat", ".sav", ".xpt"}


def load_file(path: Path, schema: Schema, options: Options) -> Table:
    content = _content(path)
    if content.startswith(_WORKBOOK):
        return read_workbook(content, path.name, schema, options)
    if options.sheet is not None:
        raise DataError(f"{path.name!r} is not a workbook, so it has no sheets. Leave out sheet.")
    suffix = path.suffix.lower()
    stata = content.startswith(b"<stata_dta>") or suffix == ".dta"
    if not (stata or content.startswith(b"PAR1") or suffix == ".parquet"):
        return read_delimited(content, path.name, schema, options)
    try:
        frame = _stata(content, schema) if stata else pd.read_parquet(io.BytesIO(content))
    except Exception as error:  # A damaged file fails in many ways inside these libraries.
        kind = "Stata" if stata else "Parquet"
        raise DataError(
            f"{path.name!r} is not a whole {kind} file ({one_line(error)}). Export it again."
        ) from None
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    return Table(frame, options)


def _content(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    if path.suffix.lower() in _FOREIGN:
        raise DataError(f"Cannot read {path.suffix} files. Save {path.name!r} as CSV or Parquet.")
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except Exception as error:
            raise DataError(f"{path.name!r} is a damaged gzip file: {one_line(error)}.") from None
    return content


def _stata(content: bytes, schema: Schema) -> pd.DataFrame:
    """Value labels replace codes only where every code has one, and never for the time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        try:
            labelled = pd.read_stata(io.BytesIO(content))
        except ValueError:  # Two codes share a label.
            return frame
    for name, column in labelled.select_dtypes("category").items():
        complete = all(isinstance(label, str) for label in column.cat.categories)
        if complete and key(name) != key(schema.time):
            frame[name] = column
    return frame
