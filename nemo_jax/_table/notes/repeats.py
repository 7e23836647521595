"""Rows that repeat a subject's times, and the column that tells them apart, if one does."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from nemo_jax._table.cells.text import distinct, is_nested
from nemo_jax._table.phrases import Doubt, count, quote, some
from nemo_jax._table.records import Records, Schema

Faults = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SAMPLE = 20_000  # rows, of whole subjects, are plenty to find the column by
_LEFT = 0.1  # the share of the repeats that a column may leave, and still be said to explain them
_COMMON = 0.1  # the share of rows above which repeats are a second set of curves, not re-tests
_OVERLAP = 1.2  # phases add up to less than a subject's range, and two curves to nearly twice it
_MOST_PAIRED = 8  # columns tried two at a time


def repeats(records: Records, schema: Schema, others: pd.DataFrame) -> Iterator[str]:
    """`others` has the records' rows, and the columns that the model does not use."""
    rows = np.flatnonzero(~np.isnan(records.value))
    subject, time = records.subject[rows], records.time[rows]
    repeated = _repeated(subject, time)
    note = ""
    if len(repeated):
        note = (
            f"{count(len(repeated), 'row repeats', 'rows repeat')} a subject's {schema.time!r} "
            f"(first in subject {quote(records.subjects[repeated[0]])}). "
        )
    size = np.bincount(subject)
    if len(rows) > _SAMPLE and len(repeated):
        size[: repeated[0]] = 0
    sample = ((size > 0) & (np.cumsum(size) - size < _SAMPLE))[subject]
    search = partial(_separating, subject[sample], time[sample], others.iloc[rows[sample]])
    curves = search(_repeated if len(repeated) >= _COMMON * len(rows) else _restarts)
    names = curves or search(_repeated)
    if not names:
        yield from [f"{note}Each counts as a separate measurement."] * bool(note)
        return
    note = note or f"A subject's {schema.time!r} starts again, as if it had several curves. "
    note += (
        f"What separates them is {' and '.join(map(quote, names))} "
        f"({some(others[names[0]].iloc[rows[sample]].dropna().unique().tolist(), 3)}), but they "
        "are pooled. "
    )
    if schema.visit is None and len(names) == 1:
        note += f"If they are repeated curves of one subject, use visit={names[0]!r}. "
        note += f"To keep them wholly apart, use subject={[*schema.ids, *names]}; or keep"
    else:
        note += (
            "Keep"
            if schema.visit
            else f"To keep them apart, use subject={[*schema.ids, *names]}; or keep"
        )
    note += " the rows of one kind."
    yield Doubt(note) if curves else note


def _repeated(group: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The group of each row that repeats a time, sorted."""
    if np.diff(np.sort(time)).all():  # Spares a slow hashing of millions of distinct times.
        return group[:0]
    codes, moments = pd.factorize(time)
    pairs = np.sort(group * len(moments) + codes)
    return pairs[1:][pairs[1:] == pairs[:-1]] // len(moments)


def _restarts(group: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The group of each row whose time is before that of the group's previous row."""
    order = np.argsort(group, kind="stable")
    group, time = group[order], time[order]
    back = (np.diff(group) == 0) & (np.diff(time) < 0)
    return group[1:][back]


def _separating(
    subject: np.ndarray, time: np.ndarray, others: pd.DataFrame, faults: Faults
) -> list[str]:
    """The columns that split subjects into the fewest curves that are free of these faults."""
    if others.empty or not (before := len(faults(subject, time))):
        return []

    def split(group: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return pd.factorize(group * (codes.max() + 2) + codes)[0]

    def has_curves(group: np.ndarray) -> bool:  # A row number separates anything.
        return np.bincount(subject).astype(bool).sum() < group.max() + 1 <= len(group) / 2

    groups = {
        name: split(subject, distinct(column)[0])
        for name, column in others.loc[:, ~others.columns.duplicated(keep=False)].items()
        if not is_nested(column)
    }
    names = sorted((x for x in groups if has_curves(groups[x])), key=lambda x: groups[x].max())
    for tried in (*combinations(names, 1), *combinations(names[:_MOST_PAIRED], 2)):
        group = split(groups[tried[0]], groups[tried[-1]])
        if has_curves(group) and len(faults(group, time)) <= _LEFT * before:
            return list(tried) if faults is _repeated or _overlap(subject, group, time) else []
    return []


def _overlap(subject: np.ndarray, group: np.ndarray, time: np.ndarray) -> bool:
    """Whether runs cover the same times, unlike the phases of one curve listed out of order."""
    runs, whole = (pd.Series(time).groupby(by).agg(["min", "max"]) for by in (group, subject))
    return bool((runs["max"] - runs["min"]).sum() > _OVERLAP * (whole["max"] - whole["min"]).sum())
