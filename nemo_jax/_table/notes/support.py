"""Warnings of results that the data hardly bear on: they rest on the prior, or on one subject."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._table.phrases import Doubt, quote
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.roles.visits import owners_of

# The shares of the time range that a stretch must cover to matter. A curve is far better known
# between two values than beyond its last, and one subject is better than none.
AT_AN_END, INSIDE, WITH_ONE_SUBJECT = 0.1, 0.2, 0.2
LEAST_EXPECTED = 5  # values that a level would have in the stretch, were it seen as the others are
FEW_VALUES = 20  # With fewer in all, every result rests on a subject or two.
MOST_WARNINGS = 3  # for one covariate; the rest are counted


class Unseen(Doubt):
    """Of a stretch of time. It does not hold for curves that repeat."""


class _Stretch(NamedTuple):
    start: float
    end: float
    side: int  # -1 at the start of the range, 1 at its end, and 0 inside it
    subjects: int  # that have values in it: 0 or 1


def support_notes(records: Records, schema: Schema) -> Iterator[str]:
    seen = ~np.isnan(records.value)
    curve, time = records.subject[seen], records.time[seen]
    owner = owners_of(records.subjects, schema)[curve]
    for stretch in _at_ends(time, owner, records.time.min(), records.time.max()):
        if time.size < FEW_VALUES:
            break
        who = "Only one subject has values" if stretch.subjects else "There is no value"
        basis = "rests on that subject" if stretch.subjects else "is a forecast"
        yield Unseen(
            f"{who} of {schema.value!r} {_when(records, schema, stretch)}, so whatever is "
            f"reported there {basis}."
        )
    for name, groups in _levels(records):
        notes = [
            note
            for label, members in groups
            if (note := _about_level(records, schema, (name, label), members[curve], time, owner))
        ]
        yield from notes[:MOST_WARNINGS]
        if more := len(notes[MOST_WARNINGS:]):
            yield Doubt(
                f"The like holds for {more} more levels of {name!r}. Consider grouping them."
            )
    measured = records.covariates[np.unique(curve)]
    for column, values, every in zip(
        records.coding.columns, measured.T, records.covariates.T, strict=True
    ):
        if not column.indicator and np.ptp(values) == 0 and np.unique(every).size > 2:
            yield Doubt(
                f"{column.covariate!r} is the same wherever {schema.value!r} was measured, so its "
                f"effect on {schema.value!r} is the prior alone."
            )


def _levels(records: Records) -> Iterator[tuple[str, list[tuple[object, np.ndarray]]]]:
    """For each covariate, its levels and their curves. A number with two values has two levels."""
    pairs = zip(records.coding.columns, records.covariates.T, strict=True)
    for name, group in groupby(pairs, lambda pair: pair[0].covariate):
        columns, values = zip(*group, strict=True)
        if columns[0].indicator:
            levels: list = [(x.level, marks == 1) for x, marks in zip(columns, values, strict=True)]
            if not columns[0].parts:
                levels.insert(0, (columns[0].reference, ~np.any(values, 0)))
            yield name, levels
        elif not columns[0].parts and len(numbers := pd.unique(values[0])) == 2:
            yield name, [(float(number), values[0] == number) for number in numbers]


def _about_level(
    records: Records,
    schema: Schema,
    level: tuple[str, object],
    rows: np.ndarray,
    time: np.ndarray,
    owner: np.ndarray,
) -> str | None:
    """`rows` marks the level's own among those with a value."""
    where = f"where {level[0]!r} is {quote(level[1])}"
    effect = f"the effect of {level[0]!r} on {schema.value!r}, for that level or against it,"
    if not rows.any():
        return Doubt(
            f"{schema.value!r} was never measured {where}, so {effect} is the prior alone."
        )
    if np.ptp(owner[rows]) == 0:
        return Doubt(
            f"Only one subject has {schema.value!r} {where}, so {effect} rests on that one."
        )
    first, last, others = time.min(), time.max(), time[~rows]
    times = np.unique(time[rows])
    stretches = [
        *_at_ends(time[rows], owner[rows], first, last),
        *(
            _Stretch(times[i], times[i + 1], 0, 0)
            for i in np.flatnonzero(np.diff(times) >= INSIDE * (last - first))
        ),
    ]
    for stretch in stretches:
        within = ((others > stretch.start) | (stretch.side < 0)) & (
            (others < stretch.end) | (stretch.side > 0)
        )
        if others.size and within.mean() * rows.sum() >= LEAST_EXPECTED:
            who = "Only one subject has" if stretch.subjects else "No subject has"
            basis = "that one" if stretch.subjects else "the prior"
            return Unseen(
                f"{who} {schema.value!r} {_when(records, schema, stretch)} {where}, so there "
                f"{effect} rests on {basis}."
            )
    return None


def _at_ends(time: np.ndarray, owner: np.ndarray, first: float, last: float) -> Iterator[_Stretch]:
    """The long stretches at either end in which no subject has a value, or only one."""
    for side, edge, row in ((-1, first, time.argmin()), (1, last, time.argmax())):
        rest = time[owner != owner[row]]
        second = rest.max() if side > 0 else rest.min()
        if abs(second - time[row]) >= WITH_ONE_SUBJECT * (last - first):
            yield _Stretch(min(second, edge), max(second, edge), side, 1)
        elif abs(time[row] - edge) >= AT_AN_END * (last - first):
            yield _Stretch(min(time[row], edge), max(time[row], edge), side, 0)


def _when(records: Records, schema: Schema, stretch: _Stretch) -> str:
    start, end = map(records.coding.time_text, stretch[:2])
    if not stretch.side:
        return f"between {schema.time} {start} and {end}"
    return f"after {schema.time} {start}" if stretch.side > 0 else f"before {schema.time} {end}"
