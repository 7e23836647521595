"""Files, told apart by their content rather than their names, wherever it tells."""

import gzip
import zlib
from pathlib import Path

import pandas as pd
import pyarrow as pa

from nemo_jax._errors import DataError
from nemo_jax._memory import free_memory
from nemo_jax._table.files import packages
from nemo_jax._table.files.arrow import from_arrow
from nemo_jax._table.files.delimited import read_delimited
from nemo_jax._table.files.r_files import read_r
from nemo_jax._table.files.value_labels import apply_labels
from nemo_jax._table.files.workbook import read_workbook
from nemo_jax._table.phrases import one_line
from nemo_jax._table.records import Schema
from nemo_jax._table.size import check_size
from nemo_jax._table.table import Options, Table

_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN = {".json", ".nc", ".pdf", ".pkl"}
# Each kind's opening bytes, its suffixes, and its name in pyreadstat.
_KINDS: dict[str, tuple[tuple[bytes, ...], tuple[str, ...], str | None]] = {
    "Parquet": ((b"PAR1",), (".parquet",), None),
    "Stata": ((b"<stata_dta>",), (".dta",), None),
    "SPSS": ((b"$FL2", b"$FL3"), (".sav", ".zsav"), "sav"),
    "SAS transport": ((b"HEADER RECORD*******LIB",), (".xpt",), "xport"),
    "SAS": ((), (".sas7bdat",), "sas7bdat"),
    "R": ((b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), (".rds", ".rda", ".rdata"), None),
}
_BLOCK = 1 << 24

SUFFIXES = {suffix for _, suffixes, _ in _KINDS.values() for suffix in suffixes}
"""Of the files in a folder that are taken for data."""
SUFFIXES |= {".csv", ".tsv", ".txt", ".tab", ".dat", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}


def plain_name(path: Path) -> Path:
    """As the file would be called if it were not gzipped."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def load_file(path: Path, schema: Schema, options: Options) -> Table:
    content, suffix = _content(path), plain_name(path).suffix.lower()
    if content.startswith(_WORKBOOK):
        return read_workbook(content, path.name, schema, options)
    if options.sheet is not None:
        raise DataError(f"{path.name!r} is not a workbook, so it has no sheets. Leave out sheet.")
    kinds = [kind for kind, (marks, _, _) in _KINDS.items() if content.startswith(marks)]
    kinds += [kind for kind, (_, suffixes, _) in _KINDS.items() if suffix in suffixes]
    if not kinds:
        return read_delimited(content, path.name, schema, options)
    try:
        frame, labels, notes = _typed(kinds[0], path.name, content, schema, options.encoding)
    except (DataError, MemoryError):
        raise
    except ModuleNotFoundError as error:
        raise DataError(
            f"Reading {kinds[0]} files needs {error.name}, of the extra nemo-jax[formats]: "
            f"pip install {error.name}."
        ) from None
    except Exception as error:  # A damaged file fails in many ways inside these libraries.
        raise DataError(
            f"{path.name!r} is not a whole {kinds[0]} file ({one_line(error)}). Export it again."
        ) from None
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    table = Table(frame, options, list(notes))
    apply_labels(table, labels, schema)
    return table


def _typed(
    kind: str, name: str, content: bytes, schema: Schema, encoding: str | None
) -> packages.Loaded:
    if reader := _KINDS[kind][2]:
        return packages.read_spss_or_sas(content, name, reader, encoding)
    if kind == "Stata":
        return packages.read_stata(content, name, encoding)
    if kind == "R":
        return read_r(content, name, schema, encoding)
    from pyarrow.parquet import ParquetFile  # slow to import

    file = ParquetFile(pa.BufferReader(content))
    rows = file.metadata.num_rows
    check_size(name, 4 * rows * file.metadata.num_columns, rows, free_memory())  # as if text
    return packages.Loaded(from_arrow(file.read(use_pandas_metadata=True)), {})


def _content(path: Path) -> bytes:
    """A file's bytes, unpacked a block at a time, so that one too large is refused early."""
    blocks, size, lines, free = [], 0, 0, free_memory()
    try:
        with path.open("rb") as file:
            if path.suffix.lower() in _FOREIGN:
                raise DataError(
                    f"Cannot read {path.suffix} files. Save {path.name!r} as CSV or Parquet."
                )
            stream = gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file  # noqa: SIM115
            while block := stream.read(_BLOCK):
                blocks.append(block)
                size, lines = size + len(block), lines + block.count(b"\n")
                check_size(path.name, size, lines, free)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise DataError(f"{path.name!r} is a damaged gzip file: {one_line(error)}.") from None
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    return b"".join(blocks)
