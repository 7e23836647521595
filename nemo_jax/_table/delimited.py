"""Text files of separated values."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from nemo_jax._errors import DataError
from nemo_jax._table.encoding import decode
from nemo_jax._table.grid import HEAD, Row, find_header, table_from_rows
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table

# In order of preference: commas and spaces also occur inside cells.
_SEPARATORS = "\t;|, "


def read_delimited(content: bytes, name: str, schema: Schema, options: Options) -> Table:
    text, notes = decode(content, name, options.encoding)
    text = text.rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda option: _merit(text[:1_000_000], option, schema))
    table = table_from_rows(_rows(text, separator), "line", name, schema, options)
    table.separator = separator
    table.notes[:0] = notes
    return table


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    # Strict, or an unclosed quote would swallow the rest of the file without a word.
    lines = io.StringIO(text, newline=None)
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
    if width < 2:
        return 0, False, 0
    return found, separator != " ", sum(len(cells) == width for cells in head[position:])
