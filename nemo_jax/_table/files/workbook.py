"""Excel and OpenDocument workbooks."""

import io
from collections.abc import Sequence
from datetime import date, datetime, time
from typing import Any

import pandas as pd
import pyarrow as pa

from nemo_jax._errors import DataError
from nemo_jax._table.cells.text import as_text
from nemo_jax._table.files.grid import CELLS, HEAD, find_header, table_from_rows
from nemo_jax._table.phrases import one_line, some
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table

_REMEDY = "Pass sheet to nemo.read (--sheet on the command line)."


def read_workbook(content: bytes, name: str, schema: Schema, options: Options) -> Table:
    from python_calamine import CalamineWorkbook  # slow to import, and most tables are text

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        wanted = _wanted(book.sheet_names, options.sheet)
        merges = b"opendocument" not in content[:100]  # The library reads none from such files.
        sheets = {title: _cells(book, title, merges, options) for title in wanted}
    except (DataError, MemoryError):
        raise
    except Exception as error:  # A damaged or locked file fails in many ways.
        raise DataError(
            f"{name!r} cannot be opened as a workbook ({one_line(error)}). "
            "Save it again without a password, or as CSV."
        ) from None
    filled = {title: rows for title, rows in sheets.items() if any(map(any, rows))}
    if not filled:
        raise DataError(f"{name!r} has no cells in {some(wanted)}. Check the export.")
    found = {title: find_header(rows[:HEAD], schema)[1] for title, rows in filled.items()}
    best = [title for title in found if found[title] == max(found.values())]
    if len(best) > 1:
        raise DataError(f"{name!r} has several sheets of data: {some(best)}. {_REMEDY}")
    rows = pa.array(filled[best[0]], CELLS)
    table = table_from_rows(rows, range(1, len(rows) + 1), "row", name, schema, options)
    if len(filled) > 1:
        table.notes.insert(0, f"Read the sheet {best[0]!r}, of {some(list(filled))}.")
    return table


def _wanted(titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return [titles[sheet]]
    named = [title for title in titles if title.strip().casefold() == str(sheet).strip().casefold()]
    if not named:
        raise DataError(f"There is no sheet {sheet!r}. Choose one of {some(titles, 12)}.")
    return named


def _elapsed(column: Sequence[Any]) -> Sequence[Any]:
    """Under a clock format, 24 hours and more come as the first days of the calendar."""
    days = [cell for cell in column if isinstance(cell, date)]
    years = {day.year for day in days}
    if years not in ({1900}, {1904}):
        return column
    clocked = any(isinstance(day, datetime) for day in days) and years == {1900}
    if not clocked and not any(isinstance(cell, time) for cell in column):
        return column

    def since_zero(day: date) -> pd.Timedelta:
        # Excel counts a 29 February 1900, which never was.
        zero = "1904-01-01" if day.year == 1904 else "1899-12-31" if day.month < 3 else "1899-12-30"
        return pd.Timestamp(day) - pd.Timestamp(zero)

    return [since_zero(cell) if isinstance(cell, date) else cell for cell in column]


def _cells(book: Any, title: str, merges: bool, options: Options) -> list[list[str]]:
    """Cells as text, like a CSV file's. A cell merged down a column fills its rows."""
    sheet = book.get_sheet_by_name(title, load_merged_cells=merges)
    columns = map(_elapsed, zip(*sheet.to_python(skip_empty_area=False), strict=True))
    rows = [[as_text(cell, options.decimal) for cell in row] for row in zip(*columns, strict=True)]
    for (top, left), (bottom, right) in sheet.merged_cell_ranges if merges else ():
        if left == right:
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
    return rows
