"""Several kinds of curve in one column of values, and the column that tells them apart."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import key
from nemo_jax._table.cells.scales import word
from nemo_jax._table.cells.text import distinct, is_nested
from nemo_jax._table.phrases import count, quote, some
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.table import Table

Faults = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SAMPLE = 20_000  # rows, of whole subjects, are plenty to find the column by
_LEFT = 0.1  # the share of the repeats that a column may leave, and still be said to explain them
_COMMON = 0.1  # the share of rows above which repeats are a second set of curves, not re-tests
_OVERLAP = 1.2  # phases add up to less than a subject's range, and two curves to nearly twice it
_MOST_PAIRED = 8  # columns tried two at a time
_MEASURE = re.compile("param(?:cd|eter)?|..testcd|dvid|analyte")  # CDISC's and NONMEM's names
# A hospital has units too, so the labels must be those of measurement.
_UNIT = re.compile(
    r".*[/%°].*|(?:[kcmμunp]?(?:g|m|l|mol|pa)|lb|oz|st|in|ft|[cfk]|mm ?hg|sec|min|h|hr|d|wk|mo|yr"
    r"|(?:kilo|centi|milli)?(?:gram|met(?:er|re))|pound|inch|inche|feet|celsius|fahrenheit"
    r"|second|minute|hour|day|week|month|year)s?"
)


def refuse_mixtures(records: Records, schema: Schema, others: Table) -> None:
    """Refuse a column that is named for the measure or its unit, and has several."""
    value, time = (re.escape(key(name)) for name in (schema.value, schema.time))
    # CDISC puts the unit of AVAL in AVALU, and that of LBSTRESN in LBSTRESU.
    unit = rf"(?:(?:{value}|{time}|value|result) ?)?(?:units?|uom)(?: of .*)?|{value}?u"
    seen = ~np.isnan(records.value)
    for name, column in others.frame.items():
        is_unit = re.fullmatch(unit, key(name)) and key(name) != "u"
        if not (is_unit or _MEASURE.fullmatch(key(name))) or f"keep {key(name)}" in others.settled:
            continue
        spellings = distinct(column[seen])[1]
        labels = list({re.sub("μ|mc", "u", word(x)).rstrip("s"): x for x in spellings}.values())
        if labels[1:] and (not is_unit or sum(bool(_UNIT.fullmatch(word(x))) for x in labels) > 1):
            remedy = (
                "Convert them to one unit" if is_unit else f"Give each a column, or visit={name!r}"
            )
            raise DataError(
                f"Column {name!r} holds {some(labels)}, so {schema.value!r} mixes "
                f"{'units' if is_unit else 'measures'}. {remedy}; or {_choose(name, labels[0])}"
            )


def _choose(name: str, label: Any) -> str:
    return (
        f"choose one, with keep={{{name!r}: {label!r}}} in nemo.read (--keep). To pool them "
        "all the same, list each in keep=."
    )


def repeats(records: Records, schema: Schema, table: Table) -> Iterator[str]:
    """`table` has the records' rows, and the columns that the model does not use."""
    # Of columns that say the same, one that the user has settled is found first.
    others = table.frame.sort_index(
        axis=1, kind="stable", key=lambda x: x.map(lambda y: f"keep {key(y)}" not in table.settled)
    )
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
    names = search(_repeated if len(repeated) >= _COMMON * len(rows) else _restarts)
    if any(f"keep {key(name)}" not in table.settled for name in names):
        cause = note or f"A subject's {schema.time!r} starts again, as if it had several curves. "
        codes, labels = distinct(others[names[0]].iloc[rows])
        commonest = [None, *labels.tolist()][np.bincount(codes + 1).argmax()]
        raise DataError(
            f"{cause}What separates them is {' and '.join(map(quote, names))} ({some(labels, 3)}). "
            f"For a subject's curves, use visit={[*schema.visit_ids, *names]}; for other subjects, "
            f"subject={[*schema.subject_ids, *names]}; or {_choose(names[0], commonest)}"
        )
    if note:
        yield f"{note}Each counts as a separate measurement."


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
