"""A table on its way in, with what is known about where it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from nemo_jax._errors import DataError
from nemo_jax._table.phrases import quote

# `read` and `from_matrix` speak to `to_records` through keys of `DataFrame.attrs` that start so.
OURS = "nemo_jax."
NOTES, MATRIX = f"{OURS}notes", f"{OURS}matrix"

FILE_LEVEL = "nemo_jax.file"
"""In a table stacked from several files, the level of the index that says which a row is from."""


def _listed(given: Any) -> tuple[Any, ...]:
    return tuple(given) if is_list_like(given) else (given,)


def first_row(codes: np.ndarray, marked: np.ndarray) -> int:
    """The first row whose label is marked."""
    return int(np.append(marked, False)[codes].argmax())


def codes_of(given: Any) -> tuple[Any, ...]:
    codes = _listed(given)
    if not all(isinstance(code, str | Real) and not isinstance(code, bool) for code in codes):
        raise DataError(f"missing must list numbers or text, such as [-99, 999], not {given!r}.")
    return codes


@dataclass(frozen=True)
class Options:
    """The choices that settle what a file leaves ambiguous. See `read`."""

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    wide: bool | None = None
    missing: Any = None
    """Codes for every column but the ids, or a mapping from a column's name to its own."""
    keep: Any = None
    """For each of some columns, the values of the rows to keep."""
    drop: Any = None
    limits: Any = None
    """For each word that stands for a limit, that limit, such as "<40"."""

    def __post_init__(self) -> None:
        for name, example in (("keep", "{'MDV': 0}"), ("limits", "{'Low': '<40'}")):
            if not isinstance(given := getattr(self, name), Mapping | None):
                raise DataError(f"{name} must be a dict such as {example}, not {given!r}.")
        if self.keep is not None:
            object.__setattr__(self, "keep", {x: _listed(y) for x, y in self.keep.items()})
        if self.drop is not None:
            object.__setattr__(self, "drop", _listed(self.drop))
        if not isinstance(self.missing, Mapping | None):
            object.__setattr__(self, "missing", codes_of(self.missing))
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        for name in ("dayfirst", "wide"):
            if not isinstance(getattr(self, name), bool | None):
                raise DataError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        if not isinstance(self.encoding, str | None):
            raise DataError(f"encoding must be a name such as 'cp1252', not {self.encoding!r}.")


@dataclass
class Table:
    """Cells not yet interpreted. The frame's index holds the row numbers that messages quote."""

    frame: pd.DataFrame
    options: Options = field(default_factory=Options)
    notes: list[str] = field(default_factory=list)
    untyped: bool = False
    """The source has no column types, so the text `7` stands for the number."""
    separator: str | None = None
    settled: tuple[str, ...] = ()
    """Where the user has had the last word: "keep" or "missing", a space, and a column's key."""
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each column whose codes gave way to value labels, the label of each code."""

    def with_column(self, name: str, cells: Any) -> "Table":
        """A table that shares this one's notes. The user's frame is left as it is."""
        frame = self.frame.copy(deep=False)
        frame[name] = cells
        return replace(self, frame=frame)

    def row(self, position: int) -> str:
        index = self.frame.index
        unit = "line" if index.names[-1] == "line" else "row"
        if index.names[0] == FILE_LEVEL:
            return f"{unit} {index[position][1]} of {index[position][0]!r}"
        return f"{unit} {index[position]}"

    def error(self, name: str, position: int, problem: str) -> DataError:
        return DataError(f"Column {name!r}, {self.row(position)}: {problem}")

    def label_error(self, name: str, codes: Any, labels: Any, marked: Any, fault: str) -> DataError:
        """For the first row whose label is marked. `codes` are the rows' places among `labels`."""
        row = first_row(codes, marked)
        return self.error(name, row, f"{quote(labels[codes[row]])} {fault}")
