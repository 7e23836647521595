"""Covariates: one value a subject, or one a row for those that vary in time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._table.cells.dates import look_like_dates
from nemo_jax._table.cells.far import far_note, far_values
from nemo_jax._table.cells.numbers import numbers
from nemo_jax._table.cells.scales import truth, usual_ranks
from nemo_jax._table.cells.text import distinct, is_text
from nemo_jax._table.cells.times import kind_of, times, to_days
from nemo_jax._table.coding import Coding, CovariateColumn, Levels
from nemo_jax._table.labels import holds_codes, holds_numbers, is_categorical, labelled, lookalikes
from nemo_jax._table.layouts.nested import refuse_nested
from nemo_jax._table.phrases import count, quote, some
from nemo_jax._table.records import Schema
from nemo_jax._table.roles.interactions import Variables, interaction_columns, multiply, parts_of
from nemo_jax._table.table import Table

MOST_CATEGORIES = 50


def learn_covariates(
    table: Table, schema: Schema, coding: Coding, subject: np.ndarray, subjects: np.ndarray
) -> tuple[np.ndarray, Coding]:
    """The subjects × columns matrix, and the coding with what its columns mean."""
    terms = {name: parts_of(list(table.frame.columns), name, schema) for name in schema.covariates}
    variables, kinds = {}, {}
    for name in dict.fromkeys(part for parts in terms.values() for part in parts):
        refuse_nested(table, name, schema)
        if not is_categorical(table, name) and _holds_dates(table, name):
            parsed = times(table, name)
            kinds[name], table = kind_of(parsed), table.with_column(name, to_days(parsed))
            table.notes.append(f"{name!r} holds {kinds[name]}s, so its effect is for one day.")
        variables[name] = _learn_fixed(table, name, schema, subject, subjects)
    found = {name: _main_columns(name, variables[name][1]) for name in terms if name in variables}
    main = design([column for own in found.values() for column in own], variables, len(subjects))
    found |= interaction_columns(terms, variables, main, table.notes)
    columns = tuple(column for name in terms for column in found[name])
    part_levels = {name: variables[name][1] for column in columns for name, _ in column.parts}
    coding = replace(coding, columns=columns, part_levels=part_levels, covariate_kinds=kinds)
    return design(columns, variables, len(subjects)), coding


def learn_varying(table: Table, name: str) -> tuple[np.ndarray, Levels]:
    """A time-varying column per row, and its labels for 0 and 1 if it is binary."""
    if holds_numbers(table, name):
        values, levels = numbers(table, name), None
    else:
        values, levels = _learn(table, name, MOST_CATEGORIES)
    seen = values[~np.isnan(values)]
    if not len(seen) or seen.min() == seen.max():
        state = "never changes" if len(seen) else "has no values"
        raise DataError(f"Time-varying column {name!r} {state}. Remove its term.")
    if levels is None:
        return values, (0, 1) if ((seen == 0) | (seen == 1)).all() else None
    if len(levels) > 2:
        raise DataError(
            f"Time-varying column {name!r} holds {some(levels)}, but must be numeric or have two "
            "labels. Make a 0/1 column for each category."
        )
    if truth(levels[1]) != 1:
        table.notes.append(f"In {name!r}, {quote(levels[0])} is 0 and {quote(levels[1])} is 1.")
    return values, levels


def _learn_fixed(
    table: Table, name: str, schema: Schema, subject: np.ndarray, subjects: np.ndarray
) -> tuple[np.ndarray, Levels]:
    rows, levels = _learn(table, name, min(MOST_CATEGORIES, max(10, len(subjects) // 2)))
    values = per_subject(name, rows, levels, subject, subjects, schema.unit)
    lacking = subjects[np.isnan(values)]
    if len(lacking):
        ids = schema.ids[0] if len(schema.ids) == 1 else list(schema.ids)
        raise DataError(
            f"Covariate {name!r} is missing for {count(len(lacking), schema.unit)}: "
            f"{some(lacking)}. Fill it in, or remove the covariate. To go on without those "
            f"{schema.unit}s, take table = nemo.read(...) and fit "
            f"table[table.groupby({ids!r})[{name!r}].transform('count') > 0]"
        )
    if values.min() == values.max():
        raise DataError(f"Covariate {name!r} is the same for every subject. Remove it.")
    table.notes += lookalikes(name, levels or ())
    if levels is None and len(far := far_values(values)):
        first = f"subject {quote(subjects[np.isin(values, far).argmax()])}"
        table.notes.append(far_note(table, name, values[np.isin(values, far)], first))
    return values, levels


def _learn(table: Table, name: str, most: int) -> tuple[np.ndarray, Levels]:
    """Numbers, or indices into categories of which the first is the reference."""
    if holds_numbers(table, name) and not holds_codes(table, name):
        return numbers(table, name, ", or give every category a name that is not a number"), None
    if not is_categorical(table, name) and _holds_dates(table, name):
        raise DataError(f"Column {name!r} holds dates. Turn them into numbers, such as an age.")
    column = labelled(table, name)
    labels = column.labels
    if len(labels) > most:
        remedy = (
            "If they are amounts, convert the column to numbers. Otherwise group them."
            if holds_codes(table, name) and not table.untyped
            else f"Group them. If they are clusters such as sites, give cluster={name!r} instead."
        )
        raise DataError(
            f"Covariate {name!r} has {len(labels):,} categories ({some(labels, 3)}), and at most "
            f"{most} can be estimated here. {remedy}"
        )
    answers = [truth(label) for label in labels]
    if set(answers) == {0, 1} and not {"-1", "0"} <= set(map(str, labels)):
        return column.ranked([answer or 0 for answer in answers])
    if is_categorical(table, name):
        return column.ranked(range(len(labels)))
    return column.ranked(usual_ranks(labels))


def _holds_dates(table: Table, name: str) -> bool:
    _, labels = distinct(table.frame[name])
    if is_text(labels):
        return len(labels) > 0 and bool(look_like_dates(labels).all())
    return labels.dtype.kind in "mM"


def per_subject(
    name: str,
    rows: np.ndarray,
    levels: Levels,
    subject: np.ndarray,
    subjects: np.ndarray,
    unit: str,
) -> np.ndarray:
    """Each subject's one value, which any of its rows may give."""
    given = ~np.isnan(rows) & (subject >= 0)
    rows, subject = rows[given], subject[given]
    values = np.full(len(subjects), np.nan)
    values[subject] = rows
    differs = np.abs(rows - values[subject]) > 1e-12 * np.abs(rows)
    if differs.any():
        row = differs.argmax()
        pair = [x if levels is None else levels[int(x)] for x in (rows[row], values[subject[row]])]
        raise DataError(
            f"Covariate {name!r} changes within {unit} {quote(subjects[subject[row]])} "
            f"({some(pair)}). Give each {unit} one value, tell a subject's curves apart with "
            f"visit=, or use it as a term: Concurrent({name!r}) or Historical({name!r})."
        )
    return values


def _main_columns(name: str, levels: Levels) -> list[CovariateColumn]:
    if levels is None:
        return [CovariateColumn(name)]
    return [CovariateColumn(name, level, levels[0]) for level in levels[1:]]


def design(columns: Sequence[CovariateColumn], variables: Variables, size: int) -> np.ndarray:
    return np.column_stack([np.empty((size, 0)), *(multiply(x, variables) for x in columns)])
