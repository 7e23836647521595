"""Columns that may hold either numbers or category labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._table.cells.numbers import mostly_numbers, numbers, plain_numbers
from nemo_jax._table.cells.scales import truth, word
from nemo_jax._table.cells.text import MISSING, as_text, distinct, fold, is_text, matches, spread
from nemo_jax._table.coding import Label
from nemo_jax._table.phrases import Doubt, quote, some
from nemo_jax._table.table import Table, first_row


@dataclass(frozen=True, eq=False)
class Labelled:
    """A column as indices (-1 if missing) into labels that JSON can hold."""

    codes: np.ndarray
    labels: list[Label]
    ordered: bool = False

    def ranked(self, ranks: Sequence[int]) -> tuple[np.ndarray, tuple[Label, ...]]:
        """Rows coded 0, 1, ... by rank. Labels of equal rank merge into the commonest of them."""
        steps, dense = np.unique(np.array(ranks, dtype=np.int64), return_inverse=True)
        uses = np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]
        levels = (self.labels[np.argmax(uses * (dense == step))] for step in range(len(steps)))
        return spread(dense.astype(np.float64), self.codes), tuple(levels)


def is_categorical(table: Table, name: str) -> bool:
    return isinstance(table.frame[name].dtype, pd.CategoricalDtype)


def holds_numbers(table: Table, name: str) -> bool:
    """Whether a column is meant as numbers, even if some cells are not."""
    column = table.frame[name]
    if column.dtype.kind in "iuf" or is_categorical(table, name):
        return not is_categorical(table, name)
    return plain_numbers(table, name) is not None or mostly_numbers(distinct(column)[1])


def holds_codes(table: Table, name: str) -> bool:
    """Whether digits name categories: 01, 02 in a file, or integers that a user keeps as text."""
    if table.frame[name].dtype.kind in "iuf":
        return False
    plain = plain_numbers(table, name)
    if plain is not None and (plain % 1 > 0).any():
        return False
    _, labels = distinct(table.frame[name])
    if not is_text(labels) or not matches(labels, "[0-9]+").all():
        return False
    return not table.untyped or bool(matches(labels, "0[0-9]+").any())


def labelled(table: Table, name: str, numeric: bool = False) -> Labelled:
    """A column's labels. With `numeric`, cells are first read as numbers."""
    column = pd.Series(numbers(table, name)) if numeric else table.frame[name]
    # A category that the user declared, even one called "missing", is a category.
    codes, labels = distinct(column, [""] if is_categorical(table, name) else MISSING)
    plain = labels.tolist() if labels.dtype.kind in "biuf" else list(map(as_text, labels))
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in plain]
    return Labelled(codes, plain, bool(getattr(column.dtype, "ordered", False)))


def recode(table: Table, name: str, levels: Sequence[Label]) -> np.ndarray:
    """Each row's index among the levels of a fit, NaN if missing."""
    numeric = holds_numbers(table, name) and not any(isinstance(x, str) for x in levels)
    column = labelled(table, name, numeric)
    found = np.array([position(label, levels) for label in column.labels], dtype=np.float64)
    if (found < 0).any():
        row = first_row(column.codes, found < 0)
        label = quote(column.labels[column.codes[row]])
        raise table.error(name, row, f"the fit never saw {label}. Use one of {some(levels, 12)}.")
    return spread(found, column.codes)


def position(label: Label, levels: Sequence[Label]) -> int:
    """The level that a label means, by the strictest comparison that finds exactly one."""
    yes_no = [truth(level) for level in levels] == [0, 1]
    for key in (as_text, fold, word, *([truth] if yes_no else [])):
        hits = [index for index, level in enumerate(levels) if key(level) == key(label)]
        if len(hits) == 1:
            return hits[0]
    return -1


def lookalikes(name: str, labels: Sequence[Any] | np.ndarray) -> list[str]:
    """A note if two labels differ only as typing slips do."""
    seen: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            break
        other = seen.setdefault(word(label), label)
        if other != label:
            pair = f"{quote(other)} and {quote(label)}"
            return [
                Doubt(f"In {name!r}, {pair} are kept apart. If they are one, spell them alike.")
            ]
    return []
