"""Rows of text cells, from a text file or a sheet, as a table under its header."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import key
from nemo_jax._table.cells.text import tidy
from nemo_jax._table.files.footer import REMARK, Row, Shape, above_footer
from nemo_jax._table.phrases import Doubt, count, quote
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table

HEAD = 100
"""The header is looked for among this many rows."""

Quick = Callable[[int, int], pd.DataFrame | None]
"""Reads all rows from a given number on, of a given width, at once; None if they are irregular."""

_BATCH_CELLS = 10_000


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
    rows: Iterable[Row],
    unit: str,
    name: str,
    schema: Schema,
    options: Options,
    quick: Quick | None = None,
) -> Table:
    """Skip blank rows and text above or below the table. `unit` is what messages call a row."""
    rows = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(rows, HEAD))
    if not head:
        raise DataError(f"{name!r} is empty. Check the export.")
    position, _ = find_header([cells for _, cells in head], schema)
    notes = []
    if position:
        title = quote(" ".join(filter(None, head[0][1])))
        notes.append(f"Skipped {count(position, unit)} above the header, starting {title}.")
    header = [tidy(cell) for cell in head[position][1]]
    frame = quick(head[position + 1][0], len(header)) if quick and head[position + 1 :] else None
    frame = None if frame is None else _without_blanks(frame)
    shape = Shape.of(head[position + 1 :], len(header))
    if frame is None or not all(map(shape.fits, frame.iloc[-1:].to_numpy().tolist())):
        body = above_footer(chain(head[position + 1 :], rows), shape, unit, notes)
        frame = _frame(_regular(body, len(header), unit, notes), len(header), unit)
    kept = [k for k, label in enumerate(header) if label or (frame[k].str.strip() != "").any()]
    frame = frame[kept].set_axis([header[k] or f"Unnamed: {k}" for k in kept], axis=1)
    return Table(frame, options, notes, untyped=True)


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame | None:
    """A frame that was read in one go, less its blank rows; None if it has comments."""
    bare = frame
    for k in frame.columns[:0:-1]:
        bare = bare.iloc[np.flatnonzero((bare[k] == "") | bare[k].str.isspace())]
    first = bare[0].str.strip()
    if any(map(REMARK.match, bare[0])):
        return None
    return frame.drop(first.index[first == ""]) if len(bare) else frame


def _regular(rows: Iterable[Row], width: int, unit: str, notes: list[str]) -> Iterator[Row]:
    """Rows as wide as the header, without comments and footnotes. Adds notes when it is done."""
    short, remarks = [], []
    for number, cells in rows:
        if not any(cells[1:]) and REMARK.match(cells[0]):
            remarks.append(f"{unit} {number}, {quote(cells[0])}")
            continue
        if len(cells) < width:
            short.append(number)
            cells += [""] * (width - len(cells))
        elif len(cells) > width:
            if "".join(cells[width:]).strip():
                raise DataError(
                    f"{unit.capitalize()} {number} has {len(cells)} fields and the header has "
                    f"{width}. Name every column, and quote cells that hold the separator."
                )
            del cells[width:]
        yield number, cells
    if remarks:
        notes.append(f"Skipped {count(len(remarks), 'comment')} (first at {remarks[0]}).")
    if short:
        notes.append(
            Doubt(
                f"{count(len(short), f'{unit} has', f'{unit}s have')} fewer fields than the header "
                f"(first at {unit} {short[0]}). The last columns are read as empty there."
            )
        )


def _frame(rows: Iterator[Row], width: int, unit: str) -> pd.DataFrame:
    """Gathered in batches into Arrow arrays, which take a tenth of the memory of Python's text."""
    numbers, chunks = [np.empty(0, np.int64)], []
    while batch := list(islice(rows, max(1, _BATCH_CELLS // width))):
        numbers.append(np.array([number for number, _ in batch]))
        chunks.append(pa.array([cell for _, cells in batch for cell in cells], pa.large_string()))
    index = pd.Index(np.concatenate(numbers), name=unit)
    cells = pa.chunked_array(chunks, pa.large_string()).combine_chunks()
    starts = np.arange(len(index)) * width
    columns = {k: pd.array(cells.take(starts + k), dtype="string[pyarrow]") for k in range(width)}
    return pd.DataFrame(columns, index=index)
