"""Columns that mark rows of another kind: doses, values carried forward, a device's settings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._table.cells.columns import find
from nemo_jax._table.cells.text import distinct, is_nested, is_text
from nemo_jax._table.missing import holds
from nemo_jax._table.phrases import Doubt, count, quote
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.table import Table

# Columns that standards reserve for this, and what they hold in a row that is a measurement.
_RESERVED = {"mdv": 0, "evid": 0, "dtype": None}  # NONMEM's two, and CDISC ADaM's
_SAMPLE = 20_000  # rows are plenty to find such a column by
_FEWEST = 5  # marked rows
_BY_CHANCE = 1e-6  # that so many ordinary rows would all be alike. Many columns are tried.


def without_reserved(table: Table, schema: Schema) -> Table:
    """Without the values that a standard marks as not measured, unless `keep=` names its column.

    Their rows stay, since a dose's time may be the origin.
    """
    header = list(table.frame.columns)
    for reserved, usual in _RESERVED.items():
        position = find(header, reserved)
        is_kept = f"keep {reserved}" in table.settled
        if position is None or header[position] in schema.names or is_kept:
            continue
        marked = _differs(table.frame.iloc[:, position], usual)
        for name in () if marked.all() else filter(header.__contains__, schema.values):
            if left := int((distinct(table.frame[name][marked])[0] >= 0).sum()):
                table = table.with_column(name, table.frame[name].mask(marked).array)
                table.notes.append(
                    f"Left out {count(left, 'value')} of {name!r} that {header[position]!r} marks "
                    "as not measured. To keep them, list its values in keep= to nemo.read (--keep)."
                )
    return table


def derived_rows(table: Table) -> np.ndarray:
    """ADaM's derived records. Their times may be made up too, as an average's is."""
    position = find(list(table.frame.columns), "dtype")
    return np.zeros(1, bool) if position is None else _differs(table.frame.iloc[:, position], None)


def marked_rows(records: Records, schema: Schema, others: pd.DataFrame) -> Iterator[str]:
    """`others` has the records' rows, and the columns that the model does not use."""
    seen = np.flatnonzero(~np.isnan(records.value))
    if not (schema.family.limits and others.size):
        return
    oddities = _oddities(records, seen[:_SAMPLE])
    for name, column in others.items():
        if not is_nested(column) and (found := _peculiar(column.iloc[seen[:_SAMPLE]], oddities)):
            usual, what = found
            rows = count(int(_differs(column.iloc[seen], usual).sum()), "row")
            yield Doubt(
                f"{name!r} marks {rows} {what}, yet they count as data. To leave them out, pass "
                f"keep={{{name!r}: {usual!r}}} to nemo.read "
                f"(--keep {name}={'' if usual is None else usual})."
            )
            return


def _oddities(records: Records, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows that have each trait of a value that was filled in, and not measured."""
    table = pd.DataFrame({"subject": records.subject[rows], "value": records.value[rows]})
    exact = np.ones(rows.size, bool) if records.censored is None else records.censored[rows] == 0
    repeated = table.iloc[np.argsort(records.time[rows], kind="stable")].duplicated().sort_index()
    commonest = table["value"].mode()[0]
    return {
        f"whose value is always {quote(float(commonest))}": exact
        & (table["value"] == commonest).to_numpy(),
        "that all repeat an earlier value of their subject": exact & repeated.to_numpy(),
    }


def _peculiar(column: pd.Series, oddities: dict[str, np.ndarray]) -> tuple[Any, str] | None:
    """The column's usual entry, if the rows without it all have one trait that is rare with it."""
    codes, labels = distinct(column)
    usual = int(np.bincount(codes + 1).argmax()) - 1
    marked = codes != usual
    if marked.sum() < _FEWEST or marked.mean() > 0.5:
        return None
    for what, odd in oddities.items():
        share = (odd[~marked].sum() + 1) / ((~marked).sum() + 1)
        if odd[marked].all() and share < 0.5 and share ** marked.sum() < _BY_CHANCE:
            return (None if usual < 0 else labels[[usual]].tolist()[0]), what
    return None


def _differs(column: pd.Series, usual: Any) -> np.ndarray:
    filled = distinct(column)[0] >= 0
    if usual is None:
        return filled
    return ~holds(column, [usual], None) & (filled if usual == 0 else True)


def without_preamble(table: Table, schema: Schema) -> Table:
    """Without the rows that open a device's export: settings with a value, but no time.

    They must come before their subject's times, and a column must call them another kind of row.
    """
    frame = table.frame
    if not {schema.ids[0], schema.time, schema.value} <= set(frame.columns):
        return table
    time = frame[schema.time]
    untimed = (time.isna() | (time == "" if is_text(time) else False)).to_numpy(bool)
    if (
        not 0 < untimed.sum() < len(frame) / 2
        or (distinct(frame[schema.value][untimed])[0] < 0).all()
    ):
        return table
    begun = pd.Series(~untimed).groupby(distinct(frame[schema.ids[0]])[0]).cummax()
    if begun[untimed].any():
        return table
    for name, column in frame.items():
        if name in schema.names or is_nested(column):
            continue
        codes, labels = distinct(column)
        uses = np.bincount(codes[~untimed] + 1, minlength=len(labels) + 1)[1:]
        apart = (codes[untimed] >= 0).all() and not uses[codes[untimed]].any()
        if apart and is_text(labels) and uses.max() > (~untimed).sum() / 2:
            rows, usual = count(int(untimed.sum()), "row"), quote(labels[uses.argmax()])
            table.notes.append(
                Doubt(f"Left out {rows} without a time, where {name!r} is not {usual}.")
            )
            return replace(table, frame=frame[~untimed])
    return table
