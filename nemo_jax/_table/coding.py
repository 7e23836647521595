"""How a user's labels map to numbers. This is saved in result files, as plain JSON."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.text import as_text
from nemo_jax._table.cells.times import from_days, kind_of, times, to_days, zone_of
from nemo_jax._table.phrases import one_line, quote
from nemo_jax._table.table import Table

Label = str | int | float | bool
Levels = tuple[Label, ...] | None


@dataclass(frozen=True)
class CovariateColumn:
    """A column of the covariate matrix: a number, or a 0/1 mark of `level` against `reference`."""

    covariate: str
    level: Label | None = None
    reference: Label | None = None
    parts: tuple[tuple[str, Label | None], ...] = ()
    """For an interaction, the columns that it multiplies, each with its level if it has levels."""

    @property
    def indicator(self) -> bool:
        """Whether the column is a 0/1 mark, and so has no unit."""
        return self.level is not None and all(level is not None for _, level in self.parts)


@dataclass(frozen=True)
class Coding:
    """All that is needed to read new rows as the fitted ones were read, and to label results."""

    time_kind: str = "number"
    """`number`, `date` or `duration`."""
    time_zone: str | None = None
    levels: tuple[Label, ...] = ()
    """The labels of a binary (negative, positive) or ordinal response, in order."""
    columns: tuple[CovariateColumn, ...] = ()
    varying_levels: dict[str, Levels] = field(default_factory=dict)
    """For each time-varying column, its labels for 0 and 1, or None if it is continuous."""
    part_levels: dict[str, Levels] = field(default_factory=dict)
    """For each column in an interaction, its categories, or None if it holds numbers."""
    id_types: tuple[str, ...] = ()
    """If several columns name a subject, the NumPy type of each."""
    calendar_kind: str | None = None
    """If time counts from an origin, the kind of the times in the table."""
    calendar_zone: str | None = None
    covariate_kinds: dict[str, str] = field(default_factory=dict)
    """`date` or `duration`, for each covariate that holds such. They are modelled in days."""
    endpoint_levels: tuple[Label, ...] = ()
    """The labels of a binary or ordinal endpoint, in order."""
    event: Label | tuple[Label, ...] | None = None
    """The value of an event's status that marks it, or those of its competing causes."""
    statuses: tuple[Label, ...] = ()
    """All the values of that status."""

    @property
    def causes(self) -> tuple[Label | None, ...]:
        """`event` as a tuple. Files before format 4 have None for their one cause."""
        return self.event if isinstance(self.event, tuple) else (self.event,)

    @property
    def calendar(self) -> "Coding":
        """The coding of the table's times, before any origin is subtracted."""
        return Coding(self.calendar_kind, self.calendar_zone) if self.calendar_kind else self

    @property
    def dates(self) -> bool:
        return self.time_kind == "date"

    def encode_time(self, values: Any) -> np.ndarray:
        """Times as a float64 vector: numbers as they are, dates and durations in days."""
        column = pd.Series(values if np.ndim(values) else [values]).reset_index(drop=True)
        parsed = times(Table(column.to_frame("time")), "time")
        return to_days(parsed) if kind_of(parsed) == "number" else self.days(parsed, "time")

    def decode_time(self, days: Any) -> np.ndarray:
        """Floats, datetime64 or timedelta64; with a time zone, an array of pandas Timestamps."""
        return from_days(np.asarray(days, dtype=np.float64), self.time_kind, self.time_zone)

    def time_text(self, days: float) -> str:
        """One time, as a message gives it."""
        [time] = self.decode_time([days])
        return quote(time) if isinstance(time, float) else as_text(time)

    def days(self, parsed: pd.Index, name: str) -> np.ndarray:
        """Parsed times on this coding's axis. They must be of its kind."""
        kind = kind_of(parsed)
        if kind != self.time_kind and parsed.notna().any():
            raise DataError(
                f"{name!r} holds {kind}s, but the fitted times are {self.time_kind}s. "
                f"Give {self.time_kind}s."
            )
        if zone_of(parsed) and not self.time_zone:
            raise DataError(f"{name!r} has a time zone and the fitted dates have none. Remove it.")
        if kind == "date" and self.time_zone and not zone_of(parsed):
            try:
                parsed = parsed.tz_localize(self.time_zone)
            except Exception as error:  # The class depends on the time-zone library in use.
                raise DataError(f"{name!r} needs a time zone: {one_line(error)}.") from None
        return to_days(parsed)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Coding":
        """The inverse of `asdict`, after JSON has made lists of the tuples."""
        fields = _frozen(saved)
        return cls(**fields | {"columns": tuple(CovariateColumn(**x) for x in fields["columns"])})


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _frozen(member) for name, member in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
