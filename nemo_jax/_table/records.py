"""What a model asks of a table, and what it gets."""

from dataclasses import dataclass

import numpy as np

from nemo_jax._table.coding import Coding


@dataclass(frozen=True)
class Schema:
    """The columns that a model uses. `covariates` are fixed for a subject, `varying` are not."""

    subject: str
    time: str
    value: str
    family: str = "gaussian"
    covariates: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (self.subject, self.time, self.value, *self.covariates, *self.varying)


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
