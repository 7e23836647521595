"""Rows of text cells, from a text file or a sheet, as a table under its header."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import key
from nemo_jax._table.cells.text import tidy
from nemo_jax._table.files.footer import LONGEST, REMARK, Shape, footer_of
from nemo_jax._table.phrases import Doubt, count
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table

HEAD = 100
"""The header is looked for among this many rows."""

CELLS = pa.large_list(pa.large_string())


def find_header(rows: Sequence[list[str]], schema: Schema) -> tuple[int, int]:
    """The position of the header, and how many of the schema's names it holds.

    It is the first row with the most names, a full row being preferred to a title.
    """
    names = set(map(key, schema.names))
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    full = max(2, max(filled) - 1)
    merits = [
        (len(names.intersection(map(key, cells))), size >= full)
        for cells, size in zip(rows, filled, strict=True)
    ]
    position = merits.index(max(merits))
    return position, merits[position][0]


def table_from_rows(
    rows: pa.LargeListArray, numbers: Any, unit: str, name: str, schema: Schema, options: Options
) -> Table:
    """Skip blank rows and text above or below the table. `unit` is what messages call a row."""
    filled = np.flatnonzero(pc.not_equal(pc.utf8_trim_whitespace(rows.values), ""))
    row, used = pc.list_parent_indices(rows).to_numpy()[filled], np.zeros(len(rows), np.int64)
    np.maximum.at(used, row, filled - rows.offsets.to_numpy()[row] + 1)  # to the last filled cell
    grid = pd.DataFrame({"cells": pd.arrays.ArrowExtensionArray(rows), "used": used})
    grid = grid.set_axis(np.asarray(numbers, np.int64))[used > 0]
    if grid.empty:
        raise DataError(f"{name!r} is empty. Check the export.")
    position, _ = find_header(grid["cells"].iloc[:HEAD].tolist(), schema)
    header, grid = [tidy(cell) for cell in grid["cells"].iloc[position]], grid.iloc[position + 1 :]
    # Notes are saved with a fit, and what is skipped often names a person. So none quotes it.
    notes = [f"Skipped {count(position, unit)} above the header."] if position else []
    top, end = (list(x.items()) for x in (grid["cells"].head(HEAD), grid["cells"].tail(LONGEST)))
    if footer := footer_of(end, Shape.of(top, len(header))):
        skipped, grid = count(len(footer), unit), grid.iloc[: -len(footer)]
        notes.append(Doubt(f"Skipped {skipped} below the table, from {unit} {footer[0][0]}."))
    alone = grid["cells"][grid["used"] == 1]
    if remarks := [number for number, cells in alone.items() if REMARK.match(cells[0])]:
        notes.append(f"Skipped {count(len(remarks), 'comment')} (first at {unit} {remarks[0]}).")
        grid = grid.drop(remarks)
    sizes = grid["cells"].list.len().set_axis(grid.index)  # pandas 2 loses the index
    if len(long := sizes[grid["used"] > len(header)]):
        raise DataError(
            f"{unit.capitalize()} {long.index[0]} has {long.iloc[0]} fields and the header has "
            f"{len(header)}. Name every column, and quote cells that hold the separator."
        )
    if len(short := sizes[sizes < len(header)]):
        notes.append(
            Doubt(
                f"{count(len(short), f'{unit} has', f'{unit}s have')} fewer fields than the header "
                f"(first at {unit} {short.index[0]}). The last columns are read as empty there."
            )
        )
    even = pc.list_slice(pa.array(grid["cells"]), 0, len(header), return_fixed_size_list=True)
    columns = (pc.list_element(even, k).fill_null("") for k in range(len(header)))
    frame = pd.DataFrame({k: pd.array(x, "string[pyarrow]") for k, x in enumerate(columns)})
    kept = [k for k, label in enumerate(header) if label or (frame[k].str.strip() != "").any()]
    frame = frame[kept].set_axis([header[k] or f"Unnamed: {k}" for k in kept], axis=1)
    return Table(frame.set_axis(grid.index.rename(unit)), options, notes, untyped=True)
