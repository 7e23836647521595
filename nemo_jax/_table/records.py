"""What a model asks of a table, and what it gets."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._table.coding import Coding
from nemo_jax._table.response import NUMBERS, Accepted

ORIGINS = ("subject", "visit", "midnight")
"""What time can count from, besides a column."""


class EndpointColumns(NamedTuple):
    name: str  # of its value, or of an event's status
    family: Accepted
    # The rest are an event's, as in `Event`.
    time: str | None = None
    event: Any = None
    entry: float | str | None = None


class Endpoints(NamedTuple):
    """Per curve. A subject's first visit has its endpoint, and the others have NaN."""

    value: np.ndarray  # coded as a response is; for an event, its cause from 1, or 0 for none
    entry: np.ndarray  # for an event, when the subject came to be at risk
    exit: np.ndarray  # and when it happened, or follow-up ended

    @classmethod
    def unknown(cls, curves: int) -> "Endpoints":
        return cls(*np.full((3, curves), np.nan))

    @property
    def known(self) -> "Endpoints":
        return self.take(~np.isnan(self.value))

    def take(self, curves: Any) -> "Endpoints":
        return Endpoints(*(column[curves] for column in self))


class Clusters(NamedTuple):
    name: str  # of the column
    labels: np.ndarray  # distinct, and sorted naturally
    of_curve: np.ndarray  # an index into those. In rows to predict, -1 where none is given.


@dataclass(frozen=True)
class Schema:
    """The columns that a model uses. `covariates` are fixed for a subject, `varying` are not.

    A covariate such as "sex:arm" is an interaction, unless the table has a column of that name.
    """

    subject: str | tuple[str, ...]
    time: str
    values: Any  # the outcomes' columns, as a tuple; or one name
    family: Accepted = NUMBERS
    covariates: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()
    censored: str | None = None
    visit: str | tuple[str, ...] | None = None
    origin: str | None = None
    endpoint: EndpointColumns | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.values, tuple):
            object.__setattr__(self, "values", (self.values,))

    @property
    def value(self) -> str:
        """A table is laid out for all outcomes together, and then parsed with a schema for each."""
        return self.values[0]

    @property
    def subject_ids(self) -> tuple[str, ...]:
        return (self.subject,) if isinstance(self.subject, str) else self.subject

    @property
    def visit_ids(self) -> tuple[str, ...]:
        return (self.visit,) if isinstance(self.visit, str) else self.visit or ()

    @property
    def cluster_ids(self) -> tuple[str, ...]:
        return () if self.cluster is None else (self.cluster,)

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns that together name a curve: its subject, and then any visit."""
        return *self.subject_ids, *self.visit_ids

    @property
    def origin_column(self) -> str | None:
        return None if self.origin in ORIGINS else self.origin

    @property
    def unit(self) -> str:
        """What one curve is of."""
        return "subject" if self.visit is None else "visit"

    @property
    def subject_name(self) -> str:
        """What messages and figures call the subject."""
        return "/".join(self.ids)

    @property
    def roles(self) -> list[tuple[str, str]]:
        """Each name, with what messages call its role.

        A visit, or a part of a subject's name, may also be a covariate or the cluster, and is then
        listed once. So is the curves' time, if it is also an event's or its entry.
        """
        labels = self.ids if self.ids[1:] else ()
        return [
            *((name, "subject") for name in self.subject_ids),
            *((name, "visit") for name in self.visit_ids),
            *((name, "cluster") for name in self.cluster_ids if name not in labels),
            (self.time, "time"),
            *((name, "value") for name in self.values),
            *((name, "covariate") for name in self.covariates if name not in labels),
            *((name, "time-varying covariate") for name in self.varying),
            *([] if self.censored is None else [(self.censored, "censoring")]),
            *((name, "endpoint") for name in self.endpoint_names),
        ]

    @property
    def endpoint_names(self) -> tuple[str, ...]:
        if self.endpoint is None:
            return ()
        times = self.endpoint.entry, self.endpoint.time
        return *(x for x in times if isinstance(x, str) and x != self.time), self.endpoint.name

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.roles)

    @property
    def parts(self) -> tuple[str, ...]:
        """The columns that describe a subject, such as covariates and their parts."""
        interacting = [part for name in self.covariates for part in name.split(":")]
        origin = [] if self.origin_column is None else [self.origin_column]
        return *self.covariates, *interacting, *origin, *self.endpoint_names, *self.cluster_ids


@dataclass(frozen=True, eq=False)
class Records:
    """One outcome of a table, as numbers. Arrays by row keep the order of the input."""

    subjects: np.ndarray
    """The distinct labels, sorted naturally. Text is an array of `str` objects.

    Where several columns name a subject, the labels are like "north/7". See `id_columns`.
    """
    subject: np.ndarray
    """Per row, an index into `subjects`."""
    time: np.ndarray
    """Per row, finite, and counted from any origin. Dates and durations are in days."""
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
    origins: np.ndarray | None = None
    """Per subject, the moment that its times count from, if subjects have one each."""
    endpoints: Endpoints | None = None
    """If the model has an endpoint. Rows to predict, or to condition on, have none."""
    clusters: Clusters | None = None
    traits: pd.DataFrame | None = None
    """The columns that are fixed for a curve and not in the model, by curve. No file has them."""
    stated_time: np.ndarray | None = None
    """For rows to predict, the times as their table has them."""
    stated_covariates: np.ndarray | None = None
    """For rows to predict, rows × `coding.columns`. NaN where nothing says."""

    def at_rows(self, rows: np.ndarray) -> "Records":
        """With only these rows of observations, and every subject."""
        return replace(
            self,
            subject=self.subject[rows],
            time=self.time[rows],
            value=self.value[rows],
            varying={name: values[rows] for name, values in self.varying.items()},
            censored=None if self.censored is None else self.censored[rows],
        )

    def of_curves(self, curves: np.ndarray) -> "Records":
        """With only these curves, which are in ascending order."""
        own = self.at_rows(np.isin(self.subject, curves))
        return replace(
            own,
            subjects=self.subjects[curves],
            subject=np.searchsorted(curves, own.subject),
            covariates=self.covariates[curves],
            origins=None if self.origins is None else self.origins[curves],
            endpoints=self.endpoints and self.endpoints.take(curves),
            clusters=self.clusters
            and self.clusters._replace(of_curve=self.clusters.of_curve[curves]),
            traits=None,
        )
