"""Curves nested in subjects. A curve's label is its subject's and its visit's, joined."""

import re

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.phrases import Doubt, count
from nemo_jax._table.records import Schema
from nemo_jax._table.roles.subjects import as_labels, identify, subjects
from nemo_jax._table.table import Table

FEW_SUBJECTS = 10
FEW_REPEATED = 5  # subjects with two visits or more. With fewer, the share may be anything.


def owner_labels(curves: np.ndarray, schema: Schema) -> np.ndarray:
    """Each curve's subject, as text. Without visits, a curve is a subject."""
    if schema.visit is None:
        return as_labels(curves)
    visit = re.compile(rf"(?:/(?:\\.|[^/\\])*){{{len(schema.visit_ids)}}}\Z", re.DOTALL)
    return np.array([visit.sub("", label) for label in curves], object)


def owners_of(curves: np.ndarray, schema: Schema) -> np.ndarray:
    """Each curve's subject, numbered from 0."""
    if schema.visit is None:
        return np.arange(len(curves))
    return pd.factorize(owner_labels(curves, schema))[0]


def require_labels(table: Table, schema: Schema) -> None:
    for name in schema.visit_ids:
        lacking = (identify(table, schema.subject_ids)[0] >= 0) & (subjects(table, name)[0] < 0)
        if lacking.any():
            raise table.error(
                name,
                int(lacking.argmax()),
                f"the visit has no label ({count(int(lacking.sum()), 'row')} in all). Fill it in, "
                "or remove the row.",
            )


def check_nesting(schema: Schema, curves: np.ndarray) -> list[str]:
    """For the labels of the curves that have values: an error, or any notes."""
    if schema.visit is None:
        return []
    sizes = np.bincount(owners_of(curves, schema))
    if sizes.max() < 2:
        raise DataError(
            f"No subject has values at two visits of {schema.visit!r}, so subjects and visits "
            "cannot be told apart. Leave out visit=."
        )
    if sizes.size < 2:
        raise DataError(
            f"All visits are of one subject. Leave out visit=, and give subject={schema.visit!r}."
        )
    note = (
        f"There are only {sizes.size} subjects, however many visits. So the ways in which subjects "
        "differ, their share of the variance, and the effects of covariates that are fixed for a "
        "subject rest on few data, and depend on the prior."
    )
    return [note] if sizes.size < FEW_SUBJECTS else _few_repeats(sizes)


def _few_repeats(visits: np.ndarray) -> list[str]:
    """Only a subject's further visits tell the differences between subjects from the visits'."""
    repeats, repeated = visits - 1, int((visits > 1).sum())
    if repeated < FEW_REPEATED:
        cause = f"Only {count(repeated, 'subject has', 'subjects have')} more than one visit"
        basis = "that one subject" if repeated == 1 else "those few"
    elif 2 * repeats.max() > repeats.sum():
        cause = f"One subject has {repeats.max():,} of the {repeats.sum():,} repeat visits"
        basis = "that one subject"
    else:
        return []
    return [
        Doubt(
            f"{cause}, so the share of the variance between subjects, and the factors at each "
            f"level, rest on {basis} and on the prior."
        )
    ]
