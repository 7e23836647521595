"""The user's choice of rows and columns: `keep=` and `drop=`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find
from nemo_jax._table.cells.text import distinct
from nemo_jax._table.missing import holds
from nemo_jax._table.phrases import Doubt, count, quote, some
from nemo_jax._table.table import Table


def without_columns(table: Table) -> tuple[Table, set[Any]]:
    """The table less the columns of `drop=`, and the names in it that the table had."""
    header = list(table.frame.columns)
    places = {x: place for x in table.options.drop or () if (place := find(header, x)) is not None}
    if not places:
        return table, set()
    table.notes.append(f"Left out {count(len(places), 'column')}: {some(list(places))}.")
    rest = [place for place in range(len(header)) if place not in places.values()]
    return replace(table, frame=table.frame.iloc[:, rest]), set(places)


def with_rows(table: Table, names: Collection[Any]) -> tuple[Table, set[Any]]:
    """The rows that `keep=` asks for in the columns `names`, and those of them that were there."""
    header, applied = list(table.frame.columns), set()
    for name in names:
        if (position := find(header, name)) is None:
            continue
        applied.add(name)
        column, wanted = table.frame.iloc[:, position], table.options.keep[name]
        kept = np.zeros(len(column), bool)
        for value in wanted:
            empty = value is None or (isinstance(value, str) and not value.strip())
            rows = (
                distinct(column)[0] < 0 if empty else holds(column, [value], table.options.decimal)
            )
            if not rows.any():
                problem = f"No row has {'an empty cell' if empty else quote(value)} in {name!r}"
                table.notes.append(Doubt(f"{problem}, though keep= asks for it."))
            kept |= rows
        if not kept.any():
            raise DataError(
                f"keep= leaves no row: {name!r} holds {some(distinct(column)[1].tolist(), 8)}, and "
                f"not {some(wanted) or 'nothing'}. Give values as the table has them, and no "
                "expressions."
            )
        table.notes.append(
            f"Kept {int(kept.sum()):,} of {count(len(kept), 'row')}, where {name!r} is "
            f"{some(wanted)}."
        )
        table = replace(table, frame=table.frame[kept])
    return table, applied
