"""Covariates of fitted subjects, from any table that has their ids."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find
from nemo_jax._table.cells.text import distinct
from nemo_jax._table.coding import Coding
from nemo_jax._table.files.sources import load
from nemo_jax._table.notes.remarks import announce_doubts
from nemo_jax._table.phrases import some
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.roles.covariates import learn_covariates
from nemo_jax._table.roles.endpoint import first_visits
from nemo_jax._table.roles.subjects import id_columns, identify, match_subjects
from nemo_jax._table.table import Options, Table


def subject_covariates(
    data: Any, schema: Schema, fitted: Records, names: tuple[str, ...]
) -> tuple[np.ndarray, Coding]:
    """The subjects × columns matrix and its coding. A subject who lacks any of them has NaN."""
    firsts = first_visits(fitted, schema)
    ids = pd.DataFrame(id_columns(fitted, schema, firsts))
    schema = Schema(schema.subject, schema.time, schema.values, covariates=names)
    table = load(data, schema, Options())
    header = list(table.frame.columns)
    parts = [x for name in names for x in ([name] if name in header else name.split(":"))]
    places = {name: find(header, name) for name in (*schema.ids, *parts)}
    if absent := [name for name, place in places.items() if place is None]:
        raise DataError(
            f"{absent[0]!r} is not among the columns that are fixed for a subject, which are "
            f"{some(header, 12)}. A saved fit keeps only the model's. For any other, give a table "
            "with the ids in data= (--data)."
        )
    table = replace(
        table, frame=table.frame.iloc[:, list(places.values())].set_axis(list(places), axis=1)
    )
    (row, labels, _), (own, known, _) = (identify(x, schema.ids) for x in (table, Table(ids)))
    subject = np.append(match_subjects(known[own], labels), -1)[row]
    is_complete = np.all(
        [np.isin(range(firsts.size), subject[distinct(table.frame[x])[0] >= 0]) for x in parts], 0
    )
    if is_complete.sum() < 2:
        raise DataError(
            f"Hardly any fitted subject has {some(names)}. Check the ids and the cells."
        )
    used = np.append(is_complete, False)[subject]
    number = (is_complete.cumsum() - 1)[subject[used]]
    table = replace(table, frame=table.frame[used], notes=[])
    values, coding = learn_covariates(table, schema, Coding(), number, known[own][is_complete])
    if np.linalg.matrix_rank((values - values.mean(0)) / values.std(0), rtol=1e-9) < len(values.T):
        raise DataError(f"Some of {some(names)} are combinations of the others. Leave one out.")
    announce_doubts(table.notes, stacklevel=5)
    matrix = np.full((firsts.size, values.shape[1]), np.nan)
    matrix[is_complete] = values
    return matrix, coding
