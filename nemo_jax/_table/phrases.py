"""Pieces of one-line messages."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class Doubt(str):
    """A note on a likely misreading. `fit` also gives it as a warning, before it samples."""

    column: str | None = None
    """If set, the note matters only to a model that uses this column."""

    @classmethod
    def about(cls, column: str | None, text: str) -> "Doubt":
        note = cls(text)
        note.column = column
        return note


def quote(label: Any) -> str:
    """A label as it appears in a message: short, on one line, and in quotes if it is text."""
    if not isinstance(label, str):
        return f"{label:.10g}" if isinstance(label, float) else str(label)
    return repr(str(label) if len(label) <= 40 else f"{label[:37]}...")


def some(labels: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """The first few labels, and how many more there are."""
    shown = ", ".join(quote(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def count(number: int, one: str, many: str | None = None) -> str:
    """`1 row has`, `2 rows have`."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__
