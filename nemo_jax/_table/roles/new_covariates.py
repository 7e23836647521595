"""The covariates of new rows, coded as those of a fit were."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find
from nemo_jax._table.cells.numbers import numbers
from nemo_jax._table.cells.times import kind_of, times, to_days
from nemo_jax._table.coding import Coding, Levels
from nemo_jax._table.labels import recode
from nemo_jax._table.phrases import some
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.roles.covariates import design, per_subject
from nemo_jax._table.roles.subjects import match_subjects
from nemo_jax._table.roles.visits import owner_labels
from nemo_jax._table.table import Table


def covariates_by_subject(
    table: Table, schema: Schema, coding: Coding, subject: np.ndarray, subjects: np.ndarray
) -> np.ndarray:
    """The subjects × columns matrix, NaN where the table does not say."""
    variables = {}
    for name, levels in variable_levels(coding).items():
        rows = apply_rows(table, name, levels, coding.covariate_kinds.get(name))
        variables[name] = per_subject(name, rows, levels, subject, subjects, schema.unit), levels
    return design(coding.columns, variables, len(subjects))


def covariates_by_row(
    table: Table,
    schema: Schema,
    coding: Coding,
    subject: np.ndarray,
    subjects: np.ndarray,
    known: Sequence[Records],
) -> np.ndarray:
    """The rows × columns matrix. A subject's rows may differ, to ask about several conditions.

    What the rows leave open is as the `known` records have it, and otherwise NaN.
    """
    variables, changed = {}, {}
    for name, levels in variable_levels(coding).items():
        rows = apply_rows(table, name, levels, coding.covariate_kinds.get(name))
        ends = pd.Series(rows).groupby(subject)
        low, high = (ends.transform(end).to_numpy() for end in ("min", "max"))
        if (unclear := np.isnan(rows) & (low < high)).any():
            problem = f"it is empty, and differs among the {schema.unit}'s other rows. Fill it in."
            raise table.error(name, int(unclear.argmax()), problem)
        rows = np.where(np.isnan(rows), low, rows)
        recorded = _recorded(name, levels, schema, subjects, known)[subject]
        changed[name] = ~np.isnan(rows) & (rows != recorded)
        variables[name] = np.where(np.isnan(rows), recorded, rows), levels
    matrix = design(coding.columns, variables, len(subject))
    for column, values in zip(coding.columns, matrix.T, strict=True):
        parts = [name for name, _ in column.parts]
        if any((changed[name] & np.isnan(values)).any() for name in parts):
            raise DataError(
                f"The rows give only a part of the interaction {column.covariate!r}. Give each of "
                f"{some(parts)}."
            )
    return matrix


def apply_rows(table: Table, name: str, levels: Levels, kind: str | None = None) -> np.ndarray:
    """A covariate of new rows, coded as in the fit. An absent column is all NaN."""
    position = find(list(table.frame.columns), name)
    if position is None:
        return np.full(len(table.frame), np.nan)
    name = table.frame.columns[position]
    if kind is not None:
        parsed = times(table, name)
        if kind_of(parsed) != kind and parsed.notna().any():
            raise DataError(f"Covariate {name!r} held {kind}s in the fit. Give {kind}s.")
        return to_days(parsed)
    return numbers(table, name) if levels is None else recode(table, name, levels)


def variable_levels(coding: Coding) -> dict[str, Levels]:
    """The user's columns behind the matrix, each with its categories if it has any."""
    variables = dict(coding.part_levels)
    for column in coding.columns:
        if not column.parts and column.covariate not in variables:
            levels = (x.level for x in coding.columns if x.covariate == column.covariate)
            labels = tuple(label for label in (column.reference, *levels) if label is not None)
            variables[column.covariate] = labels or None
    return variables


def main_values(records: Records, name: str, levels: Levels) -> np.ndarray:
    """Each subject's number or category, from its main effect's columns; NaN if there are none."""
    places = [
        i for i, x in enumerate(records.coding.columns) if x.covariate == name and not x.parts
    ]
    if not places:
        return np.full(len(records.covariates), np.nan)
    main = records.covariates[:, places]
    return main[:, 0] if levels is None else main @ np.arange(1, len(levels))


def _recorded(
    name: str, levels: Levels, schema: Schema, subjects: np.ndarray, known: Sequence[Records]
) -> np.ndarray:
    """Each subject's number or category, read back from the first matrix that has the subject.

    It is NaN for a column that occurs in interactions alone. A new visit takes what all its
    subject's visits share.
    """
    recorded = np.full(len(subjects), np.nan)
    for records in known:
        values = main_values(records, name, levels)
        theirs = np.append(values, np.nan)[match_subjects(records.subjects, subjects)]
        if schema.visit is not None:
            visits = pd.Series(values).groupby(owner_labels(records.subjects, schema))
            if (visits.nunique() <= 1).all():
                shared = visits.first().reindex(owner_labels(subjects, schema)).to_numpy()
                theirs = np.where(np.isnan(theirs), shared, theirs)
        recorded = np.where(np.isnan(recorded), theirs, recorded)
    return recorded
