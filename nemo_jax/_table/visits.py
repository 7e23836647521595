"""Curves nested in subjects. A curve's label is its subject's and its visit's, joined."""

import re

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.phrases import count
from nemo_jax._table.records import Schema
from nemo_jax._table.subjects import identify, subjects
from nemo_jax._table.table import Table

FEW_SUBJECTS = 10


def owner_labels(curves: np.ndarray) -> np.ndarray:
    """Each curve's subject, as text."""
    return np.array([re.sub(r"/(?:\\.|[^/\\])*\Z", "", x, flags=re.DOTALL) for x in curves], object)


def owners_of(curves: np.ndarray, nested: bool) -> np.ndarray:
    """Each curve's subject, numbered from 0. Without visits, a curve is a subject."""
    return pd.factorize(owner_labels(curves))[0] if nested else np.arange(len(curves))


def require_labels(table: Table, schema: Schema) -> None:
    if schema.visit is None:
        return
    lacking = (identify(table, schema.ids[:-1])[0] >= 0) & (subjects(table, schema.visit)[0] < 0)
    if lacking.any():
        raise table.error(
            schema.visit,
            int(lacking.argmax()),
            f"the visit has no label ({count(int(lacking.sum()), 'row')} in all). Fill it in, or "
            "remove the row.",
        )


def check_nesting(schema: Schema, curves: np.ndarray) -> list[str]:
    """For the labels of the curves that have values: an error, or any notes."""
    if schema.visit is None:
        return []
    sizes = np.bincount(owners_of(curves, True))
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
    return [note] * (sizes.size < FEW_SUBJECTS)
