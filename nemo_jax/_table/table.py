"""A table on its way in, with what is known about where it came from."""

from dataclasses import dataclass, field

import pandas as pd

from nemo_jax._errors import DataError

# Keys of `DataFrame.attrs`, through which `read` and `from_matrix` speak to `to_records`.
NOTES = "nemo_jax.notes"
SEPARATOR = "nemo_jax.separator"
MATRIX = "nemo_jax.matrix"


@dataclass(frozen=True)
class Options:
    """The choices that settle what a file leaves ambiguous. See `read`."""

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    wide: bool | None = None

    def __post_init__(self) -> None:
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

    def row(self, position: int) -> str:
        unit = "line" if self.frame.index.name == "line" else "row"
        return f"{unit} {self.frame.index[position]}"

    def error(self, name: str, position: int, problem: str) -> DataError:
        return DataError(f"Column {name!r}, {self.row(position)}: {problem}")
