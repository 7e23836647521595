"""The response column, as each family needs it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._table.cells.numbers import OR_A_LIMIT, numbers
from nemo_jax._table.cells.scales import scale_ranks, truth
from nemo_jax._table.coding import Label
from nemo_jax._table.labels import holds_numbers, labelled, recode
from nemo_jax._table.phrases import quote, some
from nemo_jax._table.table import Table

MOST_LEVELS = 30

Coded = tuple[np.ndarray, tuple[Label, ...]]


@dataclass(frozen=True)
class Accepted:
    """What a family accepts as its response."""

    name: str  # of the family, for messages
    read: Callable[[Table, str], Coded]  # a number for each row, and the labels of the numbers
    limits: bool = False  # whether values may be censored
    ordered: bool = False  # whether labels are levels in order, and not an event and its absence
    skewed: bool = False  # whether a value far above the rest is ordinary

    def recode(self, table: Table, name: str, levels: tuple[Label, ...]) -> np.ndarray:
        """The response of new rows, coded as in the fit."""
        return recode(table, name, levels) if levels else self.read(table, name)[0]


def continuous(table: Table, name: str) -> Coded:
    if holds_numbers(table, name):
        return numbers(table, name, OR_A_LIMIT), ()
    return numbers(table, name, ", or for labels choose the family 'probit' or 'ordinal'"), ()


def whole(table: Table, name: str) -> Coded:
    values = numbers(table, name)
    wrong = (values < 0) | (values > np.floor(values))
    if wrong.any():
        row = int(wrong.argmax())
        problem = "is not a count (0, 1, 2, ...). Correct it, or choose the family 'gaussian'."
        raise table.error(name, row, f"{quote(values[row])} {problem}")
    return values, ()


def binary(table: Table, name: str) -> Coded:
    column = labelled(table, name, holds_numbers(table, name))
    labels = column.labels
    answers = [truth(label) for label in labels]
    known = [answer for answer in answers if answer is not None]
    if len(known) == len(labels) and not {"-1", "0"} <= set(map(str, labels)):
        return column.ranked(known)
    if len(labels) == 1 or (len(labels) == 2 and column.ordered):
        return column.ranked(range(len(labels)))
    if len(labels) == 2 and (ranks := scale_ranks(labels)):
        return column.ranked(ranks)
    if len(labels) == 2:
        raise DataError(
            f"Column {name!r} holds {some(labels)}, and it is unclear which is the event. "
            "Write 0/1 or yes/no, or make it an ordered categorical with the event last."
        )
    odd = answers.index(None) if None in answers else list(map(str, labels)).index("-1")
    raise table.error(
        name,
        int((column.codes == odd).argmax()),
        f"{quote(labels[odd])} is not binary (the column holds {some(labels)}). "
        "Write 0/1 or yes/no, or choose another family.",
    )


def ordered(table: Table, name: str) -> Coded:
    column = labelled(table, name, holds_numbers(table, name))
    labels = column.labels
    if len(labels) > MOST_LEVELS:
        raise DataError(
            f"Column {name!r} has {len(labels):,} levels, and an ordinal response takes at most "
            f"{MOST_LEVELS}. Group them, or choose the family 'gaussian' or 'count'."
        )
    if column.ordered:
        unused = len(table.frame[name].cat.categories) - len(labels)
        if unused:
            table.notes.append(f"Only these levels of {name!r} occur: {some(labels, 12)}.")
        return column.ranked(range(len(labels)))
    if len(labels) == 1 or not any(isinstance(label, str) for label in labels):
        return column.ranked(np.argsort(np.argsort(np.array(labels))).tolist())
    if ranks := scale_ranks(labels):
        return column.ranked(ranks)
    if {truth(label) for label in labels} == {0, 1}:
        return binary(table, name)
    raise DataError(
        f"The order of the levels of {name!r} ({some(labels)}) is unknown. Write them as numbers, "
        "or use pandas.Categorical(column, categories=[lowest, ..., highest], ordered=True)."
    )


NUMBERS = Accepted("gaussian", continuous, limits=True)
