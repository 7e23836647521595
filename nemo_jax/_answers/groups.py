"""The groups that `by=` and `at=` ask for: all the fitted subjects, under some conditions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from nemo_jax._curves.mesh import HAIR
from nemo_jax._errors import DataError, warn_caller
from nemo_jax._posterior.limits import MOST_GROUPS, check_count
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.tables import Column
from nemo_jax._table import Records
from nemo_jax._table.cells.text import as_text
from nemo_jax._table.cells.times import from_days
from nemo_jax._table.labels import position
from nemo_jax._table.phrases import quote, some
from nemo_jax._table.roles.conditions import under, variables_of
from nemo_jax._table.roles.interactions import Variables
from nemo_jax._table.roles.new_covariates import apply_rows
from nemo_jax._table.table import Table

MOST_VALUES = 10  # of a numeric covariate whose values are taken as levels, such as a dose


@dataclass(frozen=True, eq=False)
class Groups:
    """Values are numbers, or places among a covariate's categories. The last `by` varies first."""

    records: Records
    variables: Variables
    by: dict[str, np.ndarray]
    fixed: dict[str, float]

    @classmethod
    def of(cls, records: Records, by: Any = None, at: Any = None) -> "Groups":
        """A covariate that has a list of values in `at` makes groups, as those in `by` do."""
        if not (at is None or isinstance(at, Mapping)):
            raise ValueError(f"at must give covariates' values, as at={{'age': 60}}, not {at!r}.")
        variables = variables_of(records)
        at = {name: list(x) if is_list_like(x) else x for name, x in (at or {}).items()}
        if records.clusters and records.clusters.name in {*at, *np.ravel(by)} - set(variables):
            raise DataError(
                f"{records.clusters.name!r} is the cluster, and not a covariate. Each one's mean "
                f"curve is in mean(by={records.clusters.name!r})."
            )
        names = _names(records, variables, by)
        check_count("groups", prod(len(x) for x in at.values() if is_list_like(x)), MOST_GROUPS)
        stated = {name: _coded(records, variables, name, value) for name, value in at.items()}
        names += [name for name in stated if is_list_like(at[name]) and name not in names]
        levels = {x: stated.pop(x) if x in stated else _levels(variables, x) for x in names}
        check_count("groups", prod(map(len, levels.values())), MOST_GROUPS)
        return cls(records, variables, levels, {name: value[0] for name, value in stated.items()})

    def where(self, values: dict[str, float]) -> "Groups":
        """With these fixed too, unless they are already."""
        return replace(self, fixed=values | self.fixed)

    @property
    def cells(self) -> np.ndarray:
        """(group, covariate) values. With no `by`, there is one group."""
        return np.array(list(product(*self.by.values())), float)

    @property
    def columns(self) -> list[Column]:
        """The groups' labels, a column for each covariate."""
        return [
            (x, self.labels(x, values)) for x, values in zip(self.by, self.cells.T, strict=True)
        ]

    @property
    def names(self) -> list[str]:
        """The groups in words, such as "arm drug, sex f". The only group has none."""
        words = [[f"{x} {as_text(label)}" for label in labels] for x, labels in self.columns]
        return [", ".join(parts) for parts in zip(*words, strict=True)] or [""]

    @property
    def conditions(self) -> list[str]:
        """What is fixed for all groups, in words."""
        labels = {name: self.labels(name, np.array([x]))[0] for name, x in self.fixed.items()}
        return [f"{name} {as_text(label)}" for name, label in labels.items()]

    def labels(self, name: str, values: np.ndarray) -> np.ndarray:
        """As the user wrote them."""
        if (levels := self.variables[name][1]) is not None:
            return np.array([*levels, None], object)[np.nan_to_num(values, nan=-1).astype(int)]
        if kind := self.records.coding.covariate_kinds.get(name):
            return from_days(values, kind, None)
        whole = (values % 1 == 0).all() and (abs(values) < 2**53).all()
        return values.astype(np.int64) if whole else values

    def covariates(self) -> Iterator[np.ndarray]:
        """For each group, the fitted subjects × columns matrix."""
        for setting in self._settings():
            yield under(self.records, self.variables, setting)

    def _settings(self) -> Iterator[dict[str, float]]:
        """For each group, the value of every covariate that it fixes."""
        for cell in self.cells:
            yield self.fixed | dict(zip(self.by, cell, strict=True))

    def subjects(self, others: Records | None = None) -> list[np.ndarray]:
        """For each group, the fitted subjects, or others, whose own covariates put them in it."""
        variables = self.variables if others is None else variables_of(others)
        count = len((others or self.records).subjects)
        recorded = np.reshape([variables[name][0] for name in self.by], (len(self.by), count))
        return [np.flatnonzero(np.equal(recorded.T, cell).all(1)) for cell in self.cells]

    def have_categories(self) -> Iterator[np.ndarray]:
        """For each group, a mark on the fitted subjects who agree with it, other numbers aside."""
        for setting in self._settings():
            agrees = np.ones(len(self.records.subjects), bool)
            for name, value in setting.items():
                own = self.variables[name][0]
                if has_levels(self.variables, name) and (own == value).any():
                    agrees &= own == value
            yield agrees

    def pairs(self, reference: Any) -> tuple[np.ndarray, np.ndarray]:
        """The groups away from the first covariate's reference, and each one's match at it."""
        name, values = next(iter(self.by.items()))
        if values.size < 2:
            raise ValueError(f"A contrast needs at least two values of {name!r}. Add one to at=.")
        base = values[0]
        if reference is not None:
            [base, *more] = _coded(self.records, self.variables, name, reference)
            if more or base not in values:
                raise DataError(
                    f"reference must be one of {some(self.labels(name, values), 12)}, not "
                    f"{reference!r}."
                )
        places = np.arange(len(self.cells)).reshape(values.size, -1)
        compared = places[values != base]
        return compared.ravel(), np.tile(places[values == base][0], len(compared))


def asked_groups(posterior: Posterior, by: Any, at: Any) -> Groups:
    """With a warning where a bend is carried beyond the subjects' values."""
    groups = Groups.of(posterior.records, by, at)
    for name in posterior.bending:
        own, asked = groups.variables[name][0], (groups.by | groups.fixed).get(name, ())
        if np.any(abs(asked - np.clip(asked, own.min(), own.max())) > HAIR * np.ptp(own)):
            first, last = map(as_text, groups.labels(name, np.array([own.min(), own.max()])))
            warn_caller(
                f"The subjects' {name!r} is from {first} to {last}. Beyond that its effect is "
                "taken to go on straight, and the band holds only if it does."
            )
    return groups


def has_levels(variables: Variables, name: str) -> bool:
    """Whether a covariate can make groups by itself."""
    values, levels = variables[name]
    return levels is not None or np.unique(values[~np.isnan(values)]).size <= MOST_VALUES


def _names(records: Records, variables: Variables, by: Any) -> list[str]:
    """The name of an interaction stands for its parts."""
    parts = {x.covariate: [name for name, _ in x.parts] for x in records.coding.columns if x.parts}
    asked = [] if by is None else list(by) if is_list_like(by) else [by]
    names = [name for each in asked for name in parts.get(str(each), [each])]
    for name in names:
        _require(variables, name)
    return list(dict.fromkeys(names))


def _require(variables: Variables, name: Any) -> None:
    if not isinstance(name, str) or name not in variables:
        known = f"Use one of {some(list(variables), 12)}, or refit" if variables else "Refit"
        raise DataError(
            f"{name!r} is not among this model's covariates that are fixed for a curve. {known} "
            "with it in covariates=."
        )


def _levels(variables: Variables, name: str) -> np.ndarray:
    values, levels = variables[name]
    if levels is not None:
        return np.arange(len(levels), dtype=float)
    distinct = np.unique(values[~np.isnan(values)])
    if not has_levels(variables, name):
        examples = ", ".join(f"{x:.3g}" for x in np.quantile(distinct, [0.25, 0.75]))
        raise DataError(
            f"{name!r} is a number with {distinct.size:,} values, too many to be groups. Choose "
            f"some, as in mean(at={{{name!r}: [{examples}]}})."
        )
    return distinct


def _coded(records: Records, variables: Variables, name: str, value: Any) -> np.ndarray:
    """One of the user's values, or a list of them, as the fit has them."""
    _require(variables, name)
    values, levels = list(value) if is_list_like(value) else [value], variables[name][1]
    if not values:
        raise ValueError(f"at has no value for {name!r}. Give at least one.")
    if levels is not None:
        places = [position(label, levels) for label in values]
        if min(places) < 0:
            unknown = quote(values[places.index(-1)])
            raise DataError(f"{name!r} has no level {unknown}. Use one of {some(levels, 12)}.")
        return np.array(places, float)
    kind = records.coding.covariate_kinds.get(name)
    wrong = DataError(f"{name!r} holds {kind or 'number'}s, so give it one, not {value!r}.")
    try:
        numbers = apply_rows(Table(pd.DataFrame({name: values})), name, None, kind)
    except DataError:
        raise wrong from None
    if not np.isfinite(numbers).all():
        raise wrong
    return numbers
