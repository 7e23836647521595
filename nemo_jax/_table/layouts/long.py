"""Any input as a long table whose columns carry the names that the user asked for."""

from collections.abc import Collection
from typing import Any

from nemo_jax._errors import DataError
from nemo_jax._table.cells import columns
from nemo_jax._table.cells.scales import SUMMARIES
from nemo_jax._table.cells.text import fold
from nemo_jax._table.censoring import state_limits
from nemo_jax._table.files import stacking
from nemo_jax._table.files.sources import load
from nemo_jax._table.layouts.markers import without_preamble, without_reserved
from nemo_jax._table.layouts.nested import refuse_nested, unnest
from nemo_jax._table.layouts.selection import with_rows, without_columns
from nemo_jax._table.layouts.transposed import upright
from nemo_jax._table.layouts.wide import lengthen, refuse_unread
from nemo_jax._table.missing import blank_codes
from nemo_jax._table.phrases import quote
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Options, Table

_SUMMARY_ROWS = 10  # at most, under a table: its count, mean, sd, quartiles and so on


def long_table(data: Any, schema: Schema, options: Options, required: Collection[str]) -> Table:
    """Load `data`, lengthen it if it is wide, and find the columns of `schema`."""
    dropped: set[Any] = set()

    def lay_out(source: Any, schema: Schema) -> Table:
        table, names = _lay_out(load(source, schema, options), schema)
        dropped.update(names)
        return table

    listing = stacking.files_of(data)
    table = lay_out(data, schema) if listing is None else stacking.stack(listing, schema, lay_out)
    for name in options.drop or ():
        if name not in dropped:
            raise DataError(f"There is no column {name!r} to drop. Check its spelling.")
    _name_columns(table, schema, required)
    table.settled += tuple(f"keep {columns.key(name)}" for name in options.keep or ())
    table = state_limits(without_reserved(table, schema), schema)
    blank_codes(table, schema)
    return without_preamble(table, schema)


def _lay_out(table: Table, schema: Schema) -> tuple[Table, set[Any]]:
    """One source's chosen rows and columns in long form, and the names that were dropped."""
    table, keep = upright(table, schema), list(table.options.keep or ())
    table, applied = with_rows(table, keep)
    table, dropped = without_columns(table)
    _refuse_totals(table, schema.ids[0])
    _refuse_second_header(table, schema)
    if not table.untyped:
        table = unnest(table, schema)
    table = lengthen(table, schema)
    # The columns of ids and times may have come into being only now.
    table, late = with_rows(table, [name for name in keep if name not in applied])
    for name in keep:
        if name not in applied | late:
            raise columns.unknown(list(table.frame.columns), name, "keep=")
    return table, dropped


def _name_columns(table: Table, schema: Schema, required: Collection[str]) -> None:
    header = list(table.frame.columns)
    taken: dict[int, str] = {}
    names = header.copy()
    for name, role in schema.roles:
        position = columns.find(header, name)
        if position is None:
            if name in required and not (role == "covariate" and ":" in name):
                refuse_unread(table, schema, name)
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


def _refuse_second_header(table: Table, schema: Schema) -> None:
    position = columns.find(list(table.frame.columns), schema.time) if table.untyped else None
    if position is None:
        return
    again = (table.frame.iloc[:, position] == table.frame.columns[position]).fillna(False)
    if again.any():
        raise DataError(
            f"A second table starts at {table.row(int(again.argmax()))}, under a header of its "
            "own. Save each table as a file, and pass one of them or a list."
        )


def _refuse_totals(table: Table, subject: str) -> None:
    """A spreadsheet's last rows, of means and the like, would otherwise pass for more subjects."""
    places = {0, columns.find(list(table.frame.columns), subject) or 0} if table.untyped else ()
    for cells in (table.frame.iloc[:, position] for position in places):
        for row, label in enumerate(cells.tail(_SUMMARY_ROWS), max(len(cells) - _SUMMARY_ROWS, 0)):
            if fold(label).rstrip(":") in SUMMARIES and (cells == label).sum() == 1:
                raise DataError(
                    f"A last row ({table.row(row)}, {quote(label)}) looks like a summary of the "
                    "others. Remove all such rows, or rename it if it is a subject."
                )
