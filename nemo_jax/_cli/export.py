"""CSV files that are safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from nemo_jax._files import atomically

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
    with atomically(path, overwrite=True) as temporary:
        temporary.write_bytes(text.encode())


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
