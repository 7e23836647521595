"""What was read, in a few lines."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nemo_jax._table.cells.text import as_text
from nemo_jax._table.cells.times import from_days
from nemo_jax._table.coding import Coding
from nemo_jax._table.phrases import count, quote, some
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.response import Accepted
from nemo_jax._table.roles.origin import origin_name
from nemo_jax._table.roles.visits import owner_labels


def describe(records: Records, schema: Schema, *others: tuple[Records, Schema]) -> str:
    """The text that `nemo-jax inspect` prints. `others` are further outcomes of the same rows."""
    outcomes = [(records, schema), *others]
    lines = [*_curves(records, schema), *(line for each in outcomes for line in _values(*each))]
    lines += [*_covariates(records, schema), *_endpoint(records, schema)]
    lines += dict.fromkeys(("note", note) for own, _ in outcomes for note in own.notes)
    return "\n".join(f"{label:<10} {text}" for label, text in lines)


def event(levels: tuple, family: Accepted) -> str:
    """What follows a family's name: the event of a binary response, or the order of its levels."""
    if not levels:
        return ""
    if family.ordered:
        return f", {' < '.join(map(quote, levels))}"
    return f", for the probability of {quote(levels[1])} against {quote(levels[0])}"


def contrast(coding: Coding, covariate: str) -> str:
    """A covariate's name, with the level that its effects are measured against."""
    reference = next(c.reference for c in coding.columns if c.covariate == covariate)
    return covariate if reference is None else f"{covariate} (against {quote(reference)})"


def _spread(sizes: np.ndarray, unit: str) -> str:
    return f"{sizes.min():,} to {sizes.max():,} a {unit}, median {np.median(sizes):g}"


def _curves(records: Records, schema: Schema) -> Iterator[tuple[str, str]]:
    if schema.visit is None:
        labels = records.subjects
        yield "subjects", f"{len(labels):,} in {schema.subject_name!r}: {some(labels)}"
    else:
        owner, labels = pd.factorize(owner_labels(records.subjects, schema))
        yield "subjects", f"{len(labels):,} in {'/'.join(schema.subject_ids)!r}: {some(labels)}"
        visit = "/".join(schema.visit_ids)
        yield "visits", f"{owner.size:,} in {visit!r}: {_spread(np.bincount(owner), 'subject')}"
    if records.clusters is not None:
        name, labels, _ = records.clusters
        yield "clusters", f"{len(labels):,} in {name!r}: {some(labels)}"
    ends = records.coding.decode_time([records.time.min(), records.time.max()])
    first, last = (quote(end) if isinstance(end, float) else as_text(end) for end in ends)
    distinct = len(np.unique(records.time))
    since = "" if schema.origin is None else f", since {origin_name(schema)}"
    yield "time", f"{schema.time!r} from {first} to {last}, {distinct:,} distinct{since}"


def _values(records: Records, schema: Schema) -> Iterator[tuple[str, str]]:
    summary, seen = _summary(records.value, records.coding.levels), ~np.isnan(records.value)
    binary = "" if schema.family.ordered else event(records.coding.levels, schema.family)
    points = np.bincount(records.subject[seen], minlength=len(records.subjects))
    yield "value", f"{schema.value!r} ({schema.family.name}{binary}): {summary}"
    yield "rows", f"{len(seen):,}, of which {int(seen.sum()):,} have a value"
    yield "points", _spread(points, schema.unit)


def _covariates(records: Records, schema: Schema) -> Iterator[tuple[str, str]]:
    coding = records.coding
    for column, values in zip(coding.columns, records.covariates.T, strict=True):
        if kind := coding.covariate_kinds.get(column.covariate):
            first, last = map(as_text, from_days(np.array([min(values), max(values)]), kind, None))
            yield "covariate", f"{column.covariate!r}: from {first} to {last}, in days"
        elif not column.indicator:
            level = "" if column.level is None else f" in {quote(column.level)}"
            yield "covariate", f"{column.covariate!r}{level}: {_summary(values, None)}"
        else:
            contrast = f"{quote(column.level)} against {quote(column.reference)}"
            share = f"{int(values.sum()):,} of {len(values):,} {schema.unit}s"
            yield "covariate", f"{column.covariate!r}: {contrast}, {share}"
    for name, values in records.varying.items():
        summary = _summary(values, coding.varying_levels[name])
        yield "varying", f"{name!r}: {summary}; missing in {int(np.isnan(values).sum()):,}"


def _endpoint(records: Records, schema: Schema) -> Iterator[tuple[str, str]]:
    if schema.endpoint is None or records.endpoints is None:
        return
    name, time = schema.endpoint.name, schema.endpoint.time
    coding, known = records.coding, records.endpoints.known
    if time is None:
        summary = (
            f"({schema.endpoint.family.name}): {_summary(known.value, coding.endpoint_levels)}"
        )
    else:
        causes = "; ".join(
            f"= {quote(cause)} at {time!r}: {count(int((known.value == number).sum()), 'event')}"
            for number, cause in enumerate(coding.causes, 1)
        )
        summary = f"{causes}, followed at most to {coding.time_text(known.exit.max())}"
    yield "endpoint", f"{name!r} {summary}; known for {count(known.value.size, 'subject')}"


def _summary(values: np.ndarray, levels: tuple | None) -> str:
    values = values[~np.isnan(values)]
    if levels:
        uses = np.bincount(values.astype(np.int64), minlength=len(levels))
        return " < ".join(f"{quote(x)} ({n:,})" for x, n in zip(levels, uses, strict=True))
    return f"mean {values.mean():.6g}, from {values.min():.6g} to {values.max():.6g}"
