"""A result whose subjects are numbered, for a page that will be passed on."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from nemo_jax._posterior.result import Result
from nemo_jax._table import Records, Schema, as_labels, id_columns, owner_labels
from nemo_jax._table.phrases import quote
from nemo_jax._table.roles.subjects import joined_label

Columns = dict[str, np.ndarray]

NUMBER = "subject no."  # the column that stands for the user's
WITHHELD = "(withheld)"
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_NAME = rf"{_QUOTED}|-?[0-9]+(?:\.[0-9]+)?"
# What notes say before a list of ids, or of files or columns, which are often named for subjects.
_INTRODUCTIONS = (
    r"subjects? \(?|at all: |the rest: |drop=\[|files?: |folder: |their rows: |columns?: "
    rf"|(?:line|row) [0-9]+ of |^In (?=(?:{_QUOTED})(?::|, and likewise))"
)


def numbered(result: Result) -> Result:
    """From 1, in the order of the fit's tables."""
    posterior, schema = result.posterior, result.posterior.spec._schema
    records, numbers = posterior.records, posterior.owners + 1
    ids = id_columns(records, schema, slice(None))
    labels: np.ndarray = numbers
    id_types: tuple[str, ...] = ()
    if schema.visit is not None:
        columns = [numbers, *_visits(ids, schema, numbers)]
        labels = np.array([joined_label(row) for row in zip(*columns, strict=True)], object)
        id_types = tuple(str(column.dtype) for column in columns)
    notes = _notes(records, ids, schema, numbers)
    parts = tuple(
        replace(
            part,
            spec=replace(part.spec, subject=NUMBER),
            records=replace(
                part.records,
                subjects=labels,
                notes=notes,
                coding=replace(part.records.coding, id_types=id_types),
            ),
        )
        for part in posterior.parts
    )
    model = replace(result.model, subject=NUMBER)
    return replace(result, model=model, posterior=replace(posterior, parts=parts))


def _visits(columns: Columns, schema: Schema, numbers: np.ndarray) -> list[np.ndarray]:
    """Each column of visits' labels. One that holds the ids, as files' names may, is numbered."""
    ids, visits = as_labels(columns[schema.subject_ids[-1]]), []
    for name in schema.visit_ids:
        pairs = zip(ids, as_labels(columns[name]), strict=True)
        if np.mean([own.casefold() in label.casefold() for own, label in pairs]) > 0.5:
            visits.append(pd.Series(numbers).groupby(numbers).cumcount().to_numpy() + 1)
        else:
            visits.append(columns[name])
    return visits


def _notes(records: Records, ids: Columns, schema: Schema, numbers: np.ndarray) -> tuple[str, ...]:
    """An id becomes its number. Whatever else stands where an id could is withheld."""
    last = schema.subject_ids[-1]
    spellings = [records.subjects, ids[last]]
    if schema.visit is not None:
        spellings.append(owner_labels(records.subjects, schema))
    number = {quote(x): f"no. {n}" for own in spellings for x, n in zip(own, numbers, strict=True)}
    column = re.escape(repr(last))
    introduced = rf"{_INTRODUCTIONS}|{column} is |No row has (?=(?:{_NAME}) in {column})"
    lists = re.compile(rf"({introduced})((?:{_NAME})(?:, (?:{_NAME}))*)|({_QUOTED})")

    def known(name: str) -> str | None:
        stem = PurePath(name[1:-1]).name.removesuffix(".gz").rpartition(".")[0]
        of_file = number.get(quote(stem)) or number.get(stem)
        return number.get(name) or (of_file and f"the file of {of_file}")

    def hidden(found: re.Match[str]) -> str:
        if found[3]:
            return known(found[3]) or found[3]
        return found[1] + ", ".join(known(x) or WITHHELD for x in re.findall(_NAME, found[2]))

    return tuple(lists.sub(hidden, note) for note in records.notes)
