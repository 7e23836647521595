"""Any input as a long table whose columns carry the names that the user asked for."""

from collections.abc import Collection
from typing import Any

from nemo_jax._errors import DataError
from nemo_jax._table import columns
from nemo_jax._table.cells import fold
from nemo_jax._table.missing import blank_codes
from nemo_jax._table.nested import refuse_nested, unnest
from nemo_jax._table.phrases import quote
from nemo_jax._table.records import Schema
from nemo_jax._table.scales import SUMMARIES
from nemo_jax._table.sources import load
from nemo_jax._table.table import Options, Table
from nemo_jax._table.wide import lengthen


def long_table(data: Any, schema: Schema, options: Options, required: Collection[str]) -> Table:
    """Load `data`, lengthen it if it is wide, and find the columns of `schema`."""
    table = load(data, schema, options)
    _refuse_totals(table, schema.ids[0])
    if not table.untyped:
        table = unnest(table, schema)
    table = lengthen(table, schema)
    header = list(table.frame.columns)
    taken: dict[int, str] = {}
    names = header.copy()
    for name, role in schema.roles:
        position = columns.find(header, name)
        if position is None:
            if name in required and not (role == "covariate" and ":" in name):
                raise columns.unknown(header, name, role)
            continue
        if position in taken and not taken[position] == role == "time-varying covariate":
            raise DataError(
                f"Column {name!r} is named as the {taken[position]} and again as the {role}. "
                "Use it once."
            )
        taken[position], names[position] = role, name
    table.frame = table.frame.set_axis(names, axis=1)
    for position in taken:
        refuse_nested(table, names[position], schema)
    blank_codes(table, schema)
    return table


def _refuse_totals(table: Table, subject: str) -> None:
    """A spreadsheet's last row of totals would otherwise pass for one more subject."""
    if not table.untyped or table.frame.empty:
        return
    for position in {0, columns.find(list(table.frame.columns), subject) or 0}:
        cells = table.frame.iloc[:, position]
        last = cells.iloc[-1]
        if fold(last).rstrip(":") in SUMMARIES and (cells == last).sum() == 1:
            raise DataError(
                f"The last row ({table.row(len(cells) - 1)}, {quote(last)}) looks like a summary "
                "of the others. Remove it, or rename it if it is a subject."
            )
