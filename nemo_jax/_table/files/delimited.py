"""Text files of separated values."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nemo_jax._errors import DataError
from nemo_jax._table.files.encoding import decode
from nemo_jax._table.files.footer import Row
from nemo_jax._table.files.grid import CELLS, HEAD, find_header, table_from_rows
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table

# In order of preference: commas and spaces also occur inside cells.
_SEPARATORS = "\t;|, "
_BATCH = 500  # rows go into Arrow at once, which needs a tenth of the memory of Python's text


def read_delimited(content: bytes, name: str, schema: Schema, options: Options) -> Table:
    text, notes = decode(content, name, options.encoding)
    text = text.rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda option: _merit(text[:1_000_000], option, schema))
    table = table_from_rows(*_cells(text, separator), "line", name, schema, options)
    table.separator = separator
    table.notes[:0] = notes
    return table


def _cells(text: str, separator: str) -> tuple[pa.LargeListArray, Any]:
    """Every row's, and its line. Without quotes, splitting will do, and takes a third as long."""
    if '"' not in text and separator != " ":
        plain = pa.array([text.replace("\r\n", "\n").replace("\r", "\n")], pa.large_string())
        rows = pc.split_pattern(pc.split_pattern(plain, "\n").values, separator).cast(CELLS)
        return rows, np.arange(1, len(rows) + 1)
    numbered, batches = _rows(text, separator), [(pa.array([], CELLS), np.empty(0))]
    while batch := list(islice(numbered, _BATCH)):
        batches.append((pa.array([x for _, x in batch], CELLS), np.array([k for k, _ in batch])))
    return pa.concat_arrays([x for x, _ in batches]), np.concatenate([k for _, k in batches])


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    # Strict, or an unclosed quote would swallow the rest of the file without a word.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {line} has a stray or unclosed quote ({error}).") from None


def _merit(text: str, separator: str, schema: Schema) -> tuple[int, bool, int]:
    """How well a separator explains the top of a file: names found, then rows of equal width."""
    rows = _rows(text, separator, strict=False)
    head = [cells for _, cells in islice(rows, HEAD) if "".join(cells).strip()]
    if not head:
        return 0, False, 0
    position, found = find_header(head, schema)
    width = len(head[position])
    # A header such as `Time [s],0,30,60` holds the name `time` if it is split at its spaces.
    unsplit = separator == " " and any(re.search(r"([\t;|,]).*\1.*\1", x) for x in head[position])
    if width < 2 or unsplit:
        return 0, False, 0
    return found, separator != " ", sum(len(cells) == width for cells in head[position:])
