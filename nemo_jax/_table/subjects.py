"""Subject labels: reading, ordering and matching them."""

from typing import Any

import numpy as np
import pandas as pd
from natsort import index_natsorted

from nemo_jax._table.cells import as_text, distinct, is_text, matches, spread
from nemo_jax._table.table import Table

_PLAIN_INTEGER = "0|-?[1-9][0-9]{0,17}"
# Matched by exact spelling, since "Nan" and "Na" are names.
_NO_ID = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."]


def subjects(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index among the naturally sorted labels (-1 if it has none), and those labels."""
    codes, labels = distinct(table.frame[name], missing=[""])
    kept = np.arange(len(labels))
    if is_text(labels) and table.untyped:
        kept = np.flatnonzero(~labels.isin(_NO_ID))
    typed = _typed(labels[kept], table.untyped)
    order = np.argsort(typed, kind="stable")
    if typed.dtype == object:  # Sorted as text first, to settle ties such as 007 and 7.
        order = order[np.array(index_natsorted(typed[order]), dtype=np.int64)]
    rank = np.full(len(labels), -1)
    rank[kept[order]] = np.arange(len(kept))
    return spread(rank, codes, -1), typed[order]


def match_subjects(known: Any, labels: Any) -> np.ndarray:
    """The position of each label in `known`, or -1. The number 7 matches "7", but not "007"."""
    position = {as_text(label): index for index, label in enumerate(known)}
    codes, unique = pd.factorize(pd.Series(labels if np.ndim(labels) else [labels]))
    found = [position.get(as_text(label), -1) for label in unique]
    return spread(np.array(found, dtype=np.int64), codes, -1)


def _typed(labels: pd.Index, untyped: bool) -> np.ndarray:
    if is_text(labels):
        if untyped and matches(labels, rf"(?:{_PLAIN_INTEGER})\.0").all():
            labels = labels.str.removesuffix(".0")
        integers = untyped and matches(labels, _PLAIN_INTEGER).all()
        return labels.to_numpy(object).astype(np.int64 if integers else object)
    values = labels.to_numpy(getattr(labels.dtype, "numpy_dtype", None))
    # One empty cell is enough for pandas to turn integer ids into floats.
    if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
        return values.astype(np.int64)
    return values
