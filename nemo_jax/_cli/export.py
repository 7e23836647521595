"""CSV files that are safe to open in a spreadsheet."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from nemo_jax._errors import DataError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"-[0-9]+\.?[0-9]*")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whole or not at all. Index levels with a name become columns."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    safe = table.set_axis([_inert(name) for name in table.columns], axis=1)
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind not in "biufmM":
            safe.isetitem(position, column.astype(object).map(_inert))
    # Lines end in CRLF, as RFC 4180 has it, so that a cell with either character gets quotes.
    write_whole(path, safe.to_csv(index=False, lineterminator="\r\n"))


def write_whole(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(text.encode())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    """Create a folder if need be, and fail now if a file cannot be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise DataError(
            f"Cannot write to the folder {str(folder)!r}: {cause}. Choose another --out."
        ) from None


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
