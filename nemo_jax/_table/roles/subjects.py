"""Subject labels: reading, ordering and matching them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from natsort import index_natsorted
from pandas.api.types import is_list_like

from nemo_jax._table.cells.text import as_text, distinct, is_text, matches, spread
from nemo_jax._table.phrases import Doubt
from nemo_jax._table.records import Records, Schema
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
    if _rounded(typed):
        table.notes.append(
            Doubt(
                f"The ids in {name!r} seem to have been stored as floating-point numbers, which "
                "round long ids, so subjects may have merged. Export them as text."
            )
        )
    order = np.argsort(typed, kind="stable")
    if typed.dtype == object:  # Sorted as text first, to settle ties such as 007 and 7.
        order = order[np.array(index_natsorted(typed[order]), dtype=np.int64)]
    rank = np.full(len(labels), -1)
    rank[kept[order]] = np.arange(len(kept))
    return spread(rank, codes, -1), typed[order]


def identify(table: Table, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Like `subjects`, for columns that together name a subject; and the types of several."""
    columns = [subjects(table, name) for name in names]
    if len(columns) == 1:
        return *columns[0], ()
    named = np.flatnonzero(np.all([codes >= 0 for codes, _ in columns], axis=0))
    rank = np.zeros(len(named), np.int64)
    for codes, labels in columns:
        rank = pd.factorize(rank * len(labels) + codes[named], sort=True)[0]
    subject, row = np.full(len(table.frame), -1), np.empty(rank.max(initial=-1) + 1, np.int64)
    subject[named], row[rank] = rank, named
    parts = zip(*(labels[codes[row]] for codes, labels in columns), strict=True)
    joined = np.array([joined_label(each) for each in parts], object)
    return subject, joined, tuple(str(labels.dtype) for _, labels in columns)


def id_columns(records: Records, schema: Schema, index: Any) -> dict[str, np.ndarray]:
    """The user's columns of ids, for the subjects at these positions."""
    if len(schema.ids) == 1:
        return {schema.ids[0]: records.subjects[index]}
    split = [re.findall(r"(?:\\.|[^/\\])+", label, re.DOTALL) for label in records.subjects]
    columns = {}
    for k, (name, kind) in enumerate(zip(schema.ids, records.coding.id_types, strict=True)):
        text = np.array([re.sub(r"\\(.)", r"\1", parts[k]) for parts in split], object)
        columns[name] = (text == "True" if kind == "bool" else text.astype(kind))[index]
    return columns


def as_labels(subjects: np.ndarray) -> np.ndarray:
    """As text, by which subjects of different tables are matched."""
    return np.array([as_text(label) for label in subjects], object)


def match_subjects(known: Any, labels: Any) -> np.ndarray:
    """The position of each label in `known`, or -1. The number 7 matches "7", but not "007"."""
    position = {as_text(label): index for index, label in enumerate(known)}
    kind = object if isinstance(labels, list) else None
    codes, unique = pd.factorize(
        pd.Series(labels if is_list_like(labels) else [labels], dtype=kind)
    )
    found = [position.get(joined_label(label), -1) for label in unique]
    return spread(np.array(found, dtype=np.int64), codes, -1)


def joined_label(label: Any) -> str:
    """A label as text. The parts of a tuple are escaped, so that no two tuples read alike."""
    if not isinstance(label, tuple):
        return as_text(label)
    return "/".join(re.sub(r"([/\\])", r"\\\1", as_text(part)) for part in label)


def _rounded(labels: np.ndarray) -> bool:
    """Whether ids are too long for a float to tell apart, and yet all are a float's values."""
    if labels.dtype == object:
        return any(re.fullmatch(r"\d[.,]\d+[eE]\+\d\d", str(label)) for label in labels[:100])
    if labels.dtype.kind == "f":
        return bool((np.spacing(np.abs(labels)) > 1).any())
    long = labels[labels > 2**53].tolist() if labels.dtype.kind in "iu" else []
    # A spreadsheet keeps 15 digits. Fewer than five ids could all be round by chance.
    return len(long) >= 5 and all(int(float(x)) == x or not str(x)[15:].strip("0") for x in long)


def _typed(labels: pd.Index, untyped: bool) -> np.ndarray:
    if is_text(labels):
        if untyped and matches(labels, rf"(?:{_PLAIN_INTEGER})\.0").all():
            labels = labels.str.removesuffix(".0")
        integers = untyped and matches(labels, _PLAIN_INTEGER).all()
        return labels.to_numpy(object).astype(np.int64 if integers else object)
    values = labels.to_numpy(getattr(labels.dtype, "numpy_dtype", None))
    # One empty cell is enough for pandas to turn integer ids into floats.
    if values.dtype.kind == "f" and not _rounded(values) and (values % 1 == 0).all():
        return values.astype(np.int64)
    return values
