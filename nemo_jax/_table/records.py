"""What a model asks of a table, and what it gets."""

from dataclasses import dataclass

import numpy as np

from nemo_jax._table.coding import Coding


@dataclass(frozen=True)
class Schema:
    """The columns that a model uses. `covariates` are fixed for a subject, `varying` are not.

    A covariate such as "sex:arm" is an interaction, unless the table has a column of that name.
    """

    subject: str
    time: str
    value: str
    family: str = "gaussian"
    covariates: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()
    censored: str | None = None

    @property
    def roles(self) -> list[tuple[str, str]]:
        """Each name, with what messages call its role."""
        return [
            (self.subject, "subject"),
            (self.time, "time"),
            (self.value, "value"),
            *((name, "covariate") for name in self.covariates),
            *((name, "time-varying covariate") for name in self.varying),
            *([] if self.censored is None else [(self.censored, "censoring")]),
        ]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.roles)

    @property
    def parts(self) -> tuple[str, ...]:
        """The covariates, and the columns that they name if they are interactions."""
        return (*self.covariates, *(part for name in self.covariates for part in name.split(":")))


@dataclass(frozen=True, eq=False)
class Records:
    """A table as numbers. Arrays with one entry per row keep the order of the input."""

    subjects: np.ndarray
    """The distinct labels, sorted naturally. Text is an array of `str` objects."""
    subject: np.ndarray
    """Per row, an index into `subjects`."""
    time: np.ndarray
    """Per row, finite. Dates and durations are in days."""
    value: np.ndarray
    """Per row, NaN if missing. For a binary or ordinal response, an index into `coding.levels`."""
    covariates: np.ndarray
    """Subjects × `coding.columns`, unscaled."""
    varying: dict[str, np.ndarray]
    """For each time-varying column, one number per row, NaN if missing."""
    coding: Coding
    notes: tuple[str, ...] = ()
    """Sentences on what the user should know about how the table was read."""
    censored: np.ndarray | None = None
    """Per row, as int8: -1 if the truth is below `value`, 1 if above, else 0. None if all are 0."""
