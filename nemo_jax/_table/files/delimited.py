"""Text files of separated values."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from nemo_jax._errors import DataError
from nemo_jax._table.files.encoding import decode
from nemo_jax._table.files.footer import Row
from nemo_jax._table.files.grid import HEAD, find_header, table_from_rows
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table

# In order of preference: commas and spaces also occur inside cells.
_SEPARATORS = "\t;|, "
_BLOCK = 1 << 16


def read_delimited(content: bytes, name: str, schema: Schema, options: Options) -> Table:
    text, notes = decode(content, name, options.encoding)
    text = text.rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda option: _merit(text[:1_000_000], option, schema))
    quick = partial(_regular_lines, text, separator)
    table = table_from_rows(_rows(text, separator), "line", name, schema, options, quick)
    table.separator = separator
    table.notes[:0] = notes
    return table


def _regular_lines(text: str, separator: str, first: int, width: int) -> pd.DataFrame | None:
    """Lines from the `first` on, by Arrow's reader, if it must agree with the careful one."""
    start = 0
    for end in islice(re.finditer(r"\r\n?|\n", text), first - 1):
        start = end.end()
    body = text[start:].rstrip("\r\n").encode()
    if not separator.isascii():
        return None
    if (
        b'"' in body
        and not pc.match_substring_regex(
            pa.scalar(body, pa.large_binary()), _well_quoted(separator)
        ).as_py()
    ):
        return None
    if separator == " " and (body[:1] == b" " or b"  " in body or b"\n " in body):
        return None
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    cells = (
        [pc.ascii_ltrim(column, " ") for column in table.columns] if b" " in body else table.columns
    )
    return pd.DataFrame(
        {k: pd.array(column, dtype="string[pyarrow]") for k, column in enumerate(cells)},
        index=pd.RangeIndex(first, first + len(table), name="line"),
    )


def _well_quoted(separator: str) -> str:
    """The pattern of text whose quotes enclose whole cells, each within one line."""
    end = rf"\x{ord(separator):02x}\r\n"
    cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"{end}]*)'
    return rf"\A{cell}(?:[{end}]{cell})*\z"


def _blocks(text: str) -> Iterator[str]:
    """Whole lines, a little at a time: a stream over all the text would copy it fourfold."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    # Strict, or an unclosed quote would swallow the rest of the file without a word.
    lines = chain.from_iterable(io.StringIO(block, newline=None) for block in _blocks(text))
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
