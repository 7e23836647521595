"""From any table to `Records`, for fitting or for prediction."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import key
from nemo_jax._table.cells.far import check_codes
from nemo_jax._table.cells.offsets import offset_column, utc_offsets
from nemo_jax._table.cells.times import from_days, kind_of, times, to_days, zone_of
from nemo_jax._table.censoring import split_censoring
from nemo_jax._table.coding import Coding
from nemo_jax._table.files.value_labels import without_refusals
from nemo_jax._table.layouts.long import long_table
from nemo_jax._table.layouts.markers import derived_rows
from nemo_jax._table.notes.remarks import remarks
from nemo_jax._table.notes.time_notes import clock_changes
from nemo_jax._table.phrases import count, quote
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.roles.clusters import check_clusters, read_clusters, traits_of
from nemo_jax._table.roles.covariates import learn_covariates, learn_varying
from nemo_jax._table.roles.endpoint import with_endpoints
from nemo_jax._table.roles.new_covariates import (
    apply_rows,
    covariates_by_row,
    covariates_by_subject,
)
from nemo_jax._table.roles.origin import TimedRows, elapsed, time_coding
from nemo_jax._table.roles.subjects import identify
from nemo_jax._table.roles.visits import check_nesting, require_labels
from nemo_jax._table.size import within_memory
from nemo_jax._table.table import Options, Table


@within_memory()
def to_records(data: Any, schema: Schema) -> Records:
    """Read and check a data set to fit. Raises `DataError` with the cause and the remedy."""
    table = long_table(data, schema, Options(), required=schema.names)
    if table.frame.empty:
        raise DataError("The table has column names but no rows. Check the export.")
    require_labels(table, schema)
    subject, subjects, id_types = identify(table, schema.ids)
    clusters = read_clusters(table, schema, subject, subjects)
    parsed = times(table, schema.time)
    coding = time_coding(parsed, schema)
    time, origins = elapsed(TimedRows(table, subject, subjects, parsed), schema, coding)
    table, censored = split_censoring(table, schema)
    table = without_refusals(table, schema.value)
    value, levels = schema.family.read(table, schema.value)
    keep, seen = _placed_rows(table, schema, subject, time, value), ~np.isnan(value)
    keep = keep & (seen | ~derived_rows(table))
    if censored is not None and censored[seen].all():
        raise DataError(
            f"Every value of {schema.value!r} is censored, so nothing sets the curves' scale. "
            "To model the side of the limit, write it as 0 or 1 and choose the family 'probit'."
        )
    _check_variation(schema, subject[seen], time[seen], value[seen], bool(levels))
    if schema.origin is None:
        offsets = utc_offsets(table, schema.time, parsed)
        table.notes += clock_changes(schema.time, time[keep], offsets[keep])
    table.notes += check_nesting(
        schema, subjects[np.unique(subject[seen])] if schema.visit else subjects
    )
    covariates, coding = learn_covariates(table, schema, coding, subject, subjects)
    varying = {name: learn_varying(table, name) for name in schema.varying}
    records = Records(
        subjects=subjects,
        subject=subject[keep],
        time=time[keep],
        value=value[keep],
        covariates=covariates,
        varying={name: values[keep] for name, (values, _) in varying.items()},
        coding=replace(
            coding,
            levels=levels,
            varying_levels={name: labels for name, (_, labels) in varying.items()},
            id_types=id_types,
        ),
        censored=None if censored is None else censored[keep],
        origins=origins,
        clusters=clusters,
    )
    if clusters is not None:
        table.notes += check_clusters(records, schema)
    if schema.endpoint is not None:
        records = with_endpoints(records, table, schema, subject, time)
    in_use = *schema.names, *schema.parts, *coding.part_levels, offset_column(schema.time)
    used = set(map(key, in_use))
    unused = np.array([key(name) not in used for name in table.frame.columns])
    idle = set(table.frame.columns[unused]) - {None}
    notes = [note for note in table.notes if getattr(note, "column", None) not in idle]
    others = replace(table, frame=table.frame.loc[keep, unused])
    records = replace(records, traits=traits_of(others.frame, records.subject))
    notes += remarks(records, schema, others)
    return replace(records, notes=tuple(dict.fromkeys(notes)))


def new_records(
    data: Any,
    schema: Schema,
    coding: Coding,
    *,
    need_value: bool,
    known: Sequence[Records] = (),
    by_row: bool = False,
    beside: Records | None = None,
    need_event: bool = False,
) -> Records:
    """Read rows to predict, or to condition on, with the coding of a fit. Every row is kept.

    Subjects that are among the `known` records keep their origins. With `by_row`, a subject's
    rows may differ in their covariates, and it has only those in which they agree. Values and
    covariates are checked for codes by those that they stand `beside`. What became of the subjects
    is read only with `need_event`.
    """
    required = (*schema.ids, schema.time, *[schema.value] * need_value)
    table = long_table(data, schema, Options(), required + schema.endpoint_names * need_event)
    require_labels(table, schema)
    subject, subjects, id_types = identify(table, schema.ids)
    parsed = times(table, schema.time)
    time, origins = elapsed(TimedRows(table, subject, subjects, parsed), schema, coding, known)
    _require(table, schema.subject_name, subject < 0, "it is missing")
    _require(table, schema.time, np.isnan(time), "it is missing")
    table, censored = split_censoring(table, schema)
    value = np.full(len(time), np.nan)
    if schema.value in table.frame:
        table = without_refusals(table, schema.value, coding.levels)
        value = schema.family.recode(table, schema.value, coding.levels)
    if by_row:
        stated = covariates_by_row(table, schema, coding, subject, subjects, known)
        own = pd.DataFrame(stated).groupby(subject)
        covariates = own.min().where(own.min() == own.max()).to_numpy()
    else:
        stated, covariates = None, covariates_by_subject(table, schema, coding, subject, subjects)
    varying = {x: apply_rows(table, x, coding.varying_levels[x]) for x in schema.varying}
    if beside is not None:
        names = schema.value, *(column.covariate for column in coding.columns), *varying
        new = value, *covariates[subject].T, *varying.values()
        old = beside.value, *beside.covariates.T, *(beside.varying[x] for x in varying)
        for name, rows, accepted in zip(names, new, old, strict=True):
            check_codes(table, name, rows, accepted)
    records = Records(
        subjects=subjects,
        subject=subject,
        time=time,
        value=value,
        covariates=covariates,
        varying=varying,
        coding=replace(coding, id_types=id_types),
        notes=tuple(table.notes),
        censored=censored,
        origins=origins,
        clusters=read_clusters(table, schema, subject, subjects),
        stated_covariates=stated,
        stated_time=coding.decode_time(time)
        if schema.origin is None
        else from_days(to_days(parsed), kind_of(parsed), zone_of(parsed)),
    )
    if not need_event:
        return records
    return with_endpoints(records, table, schema, subject, time, to_fit=False)


def _require(table: Table, name: str, lacking: np.ndarray, problem: str) -> None:
    if lacking.any():
        others = int(lacking.sum()) - 1
        more = f" (and in {count(others, 'more row')})" if others else ""
        raise table.error(
            name, int(lacking.argmax()), f"{problem}{more}. Fill it in or remove the row."
        )


def _placed_rows(
    table: Table, schema: Schema, subject: np.ndarray, time: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """The rows with a subject and a time, once it is sure that they hold every value."""
    named, timed, seen = subject >= 0, ~np.isnan(time), ~np.isnan(value)
    _require(table, schema.subject_name, ~named & (timed | seen), "the subject is missing")
    _require(table, schema.time, seen & ~timed, "the row has a value but no time")
    for rows, lack in (
        (named & ~timed, "neither a time nor a value; the subject is kept"),
        (~named, "no subject, time or value, and cannot be used"),
    ):
        if rows.any():
            first = table.row(int(rows.argmax()))
            how_many = count(int(rows.sum()), "row has", "rows have")
            table.notes.append(f"{how_many} {lack} (first at {first}).")
    return timed


def _check_variation(
    schema: Schema, subject: np.ndarray, time: np.ndarray, value: np.ndarray, labelled: bool
) -> None:
    if not len(value):
        raise DataError(f"Column {schema.value!r} has no values. Name the column that holds them.")
    if subject.min() == subject.max():
        raise DataError(
            f"Column {schema.subject_name!r} has only one subject with values of "
            f"{schema.value!r}, and a factor model needs the curves of at least two. Check the "
            "column of ids, or leave that outcome out."
        )
    if time.min() == time.max():
        raise DataError(
            f"Column {schema.time!r} has a single distinct time among the rows with a value of "
            f"{schema.value!r}, and curves need at least two. Check the column of times; what is "
            "measured once can be a covariate."
        )
    if value.min() == value.max():
        shown = "" if labelled else f" ({quote(value[0])})"
        raise DataError(
            f"Column {schema.value!r} is constant{shown}, so there is nothing to model. "
            "Check that it is the column of responses."
        )
