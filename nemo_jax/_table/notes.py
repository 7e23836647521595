"""Sentences on what is legal in a table but worth a second look."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataWarning
from nemo_jax._table.phrases import Doubt, count, quote, some
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.scales import word

_MISSING_CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999)


def announce_doubts(notes: Iterable[str], stacklevel: int) -> None:
    """Warn of the likely misreads, while there is still time to stop the fit."""
    for note in notes:
        if isinstance(note, Doubt):
            warnings.warn(str(note), DataWarning, stacklevel=stacklevel + 1)


def remarks(records: Records, schema: Schema) -> Iterator[str]:
    """The notes on a whole data set."""
    yield from _gaps(records, schema)
    yield from _repeats(records, schema)
    yield from lookalikes(schema.subject_name, records.subjects)
    yield from _missing_codes(schema.value, records.value)
    yield from _disguised_dates(records, schema)
    yield from _collinear(records)


def lookalikes(name: str, labels: Sequence[Any] | np.ndarray) -> list[str]:
    """A note if two labels differ only as typing slips do."""
    seen: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            break
        other = seen.setdefault(word(label), label)
        if other != label:
            pair = f"{quote(other)} and {quote(label)}"
            return [f"In {name!r}, {pair} are kept apart. If they are one, spell them alike."]
    return []


def _gaps(records: Records, schema: Schema) -> Iterator[str]:
    seen = ~np.isnan(records.value)
    if not seen.all():
        yield f"{count(int((~seen).sum()), 'row has', 'rows have')} no {schema.value!r}."
    points = np.bincount(records.subject[seen], minlength=len(records.subjects))
    if len(empty := records.subjects[points == 0]):
        who = count(len(empty), "subject has", "subjects have")
        yield f"{who} no {schema.value!r} at all: {some(empty)}."
    if points.max() == 1:
        yield "No subject has two values, so curves cannot be told apart from noise."


def _repeats(records: Records, schema: Schema) -> Iterator[str]:
    seen = ~np.isnan(records.value)
    time = records.time[seen]
    if np.diff(np.sort(time)).all():  # Spares a slow hashing of millions of distinct times.
        return
    codes, moments = pd.factorize(time)
    pairs = np.sort(records.subject[seen] * len(moments) + codes)
    repeated = pairs[1:][pairs[1:] == pairs[:-1]]
    if len(repeated):
        yield (
            f"{count(len(repeated), 'row repeats', 'rows repeat')} a subject's {schema.time!r} "
            f"(first in subject {quote(records.subjects[repeated[0] // len(moments)])}). "
            "Each counts as a separate measurement."
        )


def _missing_codes(name: str, values: np.ndarray) -> Iterator[str]:
    low, high = np.nanmin(values), np.nanmax(values)
    for code in {low, high}.intersection(_MISSING_CODES):
        rest = values[(values != code) & ~np.isnan(values)]
        if len(rest) and np.abs(rest - code).min() > np.ptp(rest):
            yield (
                f"{name!r} holds {code:g}, far from its other values. It is read as a number: "
                "if it means missing, leave those cells empty."
            )


def _disguised_dates(records: Records, schema: Schema) -> Iterator[str]:
    low, high = records.time.min(), records.time.max()
    if records.coding.time_kind != "number":
        return
    if low >= 19000101 and high <= 21001231:
        form = "dates without separators"
    elif low >= 29221 and high <= 54789:  # 1980 to 2050
        form = "a spreadsheet's serial dates"
    else:
        return
    yield f"{schema.time!r} is read as numbers. If they are {form}, write them as 2024-01-31."


def _collinear(records: Records) -> Iterator[str]:
    matrix = records.covariates
    if matrix.shape[1] > 1:
        scaled = (matrix - matrix.mean(0)) / matrix.std(0)
        if np.linalg.matrix_rank(scaled, rtol=1e-9) < matrix.shape[1]:
            yield "Some covariates are combinations of others, so their effects are not separable."
