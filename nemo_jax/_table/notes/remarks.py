"""Sentences on what is legal in a table but worth a second look."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from nemo_jax._errors import DataWarning
from nemo_jax._table.cells.far import LARGE, far_note, far_subjects, far_values
from nemo_jax._table.labels import lookalikes
from nemo_jax._table.layouts.markers import marked_rows
from nemo_jax._table.notes.repeats import refuse_mixtures, repeats
from nemo_jax._table.notes.support import support_notes
from nemo_jax._table.notes.time_notes import time_notes
from nemo_jax._table.phrases import Doubt, count, quote, some
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.roles.clusters import unclustered
from nemo_jax._table.table import Table


def announce_doubts(notes: Iterable[str], stacklevel: int) -> None:
    """Warn of the likely misreads, while there is still time to stop the fit."""
    for note in notes:
        if isinstance(note, Doubt):
            warnings.warn(str(note), DataWarning, stacklevel=stacklevel + 1)


def remarks(records: Records, schema: Schema, others: Table) -> Iterator[str]:
    """The notes on a whole data set. `others` has the columns that the model does not use."""
    yield from _gaps(records, schema)
    refuse_mixtures(records, schema, others)
    yield from repeats(records, schema, others)
    yield from marked_rows(records, schema, others.frame)
    yield from lookalikes(schema.subject_name, records.subjects)
    yield from _far(records, schema, others)
    yield from time_notes(records, schema)
    yield from _collinear(records)
    yield from unclustered(records, schema)
    yield from support_notes(records, schema)


def _gaps(records: Records, schema: Schema) -> Iterator[str]:
    seen = ~np.isnan(records.value)
    if not seen.all():
        yield f"{count(int((~seen).sum()), 'row has', 'rows have')} no {schema.value!r}."
    points = np.bincount(records.subject[seen], minlength=len(records.subjects))
    if len(empty := records.subjects[points == 0]):
        who = count(len(empty), f"{schema.unit} has", f"{schema.unit}s have")
        yield f"{who} no {schema.value!r} at all: {some(empty)}."
    if points.max() == 1:
        yield f"No {schema.unit} has two values, so curves cannot be told apart from noise."


def _far(records: Records, schema: Schema, table: Table) -> Iterator[str]:
    value, levels = records.value, records.coding.levels
    if levels:  # Only numbers can be far.
        numbers = [np.nan if isinstance(level, str) else level for level in levels]
        value = np.array([*numbers, np.nan], float)[np.nan_to_num(value, nan=-1).astype(int)]
    if records.censored is not None:
        value = np.where(records.censored == 0, value, np.nan)
    if len(odd := far_subjects(records.subject, value)):
        theirs, labels = np.isin(records.subject, odd), records.subjects[odd].tolist()
        yield Doubt(
            f"{count(len(odd), f'{schema.unit} is', f'{schema.unit}s are')} unlike the rest: "
            f"{some(labels)}, with {schema.value!r} near {np.nanmedian(value[theirs]):.4g} where "
            f"the others' are from {np.nanmin(value[~theirs]):.4g} to "
            f"{np.nanmax(value[~theirs]):.4g}. To leave out a column that is no {schema.unit}, "
            f"pass drop={labels} to nemo.read (--drop). In a long table, remove the rows."
        )
        value = np.where(theirs, np.nan, value)
    least = LARGE if schema.family.skewed else 0
    columns = [
        (schema.value, value, far_values(value, least)),
        (schema.time, records.time, far_values(records.time, LARGE, slips=False)),
        *((name, values, far_values(values)) for name, values in records.varying.items()),
    ]
    for name, values, far in columns:
        if len(far):
            rows = np.flatnonzero(np.isin(values, far))
            subject = quote(records.subjects[records.subject[rows[0]]])
            when = records.coding.time_text(records.time[rows[0]])
            yield far_note(table, name, values[rows], f"subject {subject}, {schema.time} {when}")


def _collinear(records: Records) -> Iterator[str]:
    matrix = records.covariates
    if matrix.shape[1] > 1:
        scaled = (matrix - matrix.mean(0)) / matrix.std(0)
        if np.linalg.matrix_rank(scaled, rtol=1e-9) < matrix.shape[1]:
            yield "Some covariates are combinations of others, so their effects are not separable."
