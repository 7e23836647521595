"""Time counted from an origin: a subject's or visit's first time, midnight, or a column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find, unknown
from nemo_jax._table.cells.offsets import utc_offsets
from nemo_jax._table.cells.times import DAY, kind_of, times, to_days, zone_of
from nemo_jax._table.coding import Coding
from nemo_jax._table.phrases import count, quote, some
from nemo_jax._table.records import Records, Schema
from nemo_jax._table.roles.subjects import match_subjects
from nemo_jax._table.roles.visits import owner_labels, owners_of
from nemo_jax._table.table import Table

_DIGITS = 14  # that a difference of two numbers keeps; the rest is round-off


class TimedRows(NamedTuple):
    """A table's rows, as far as their times go."""

    table: Table
    curve: np.ndarray  # per row, an index into `curves`, or -1
    curves: np.ndarray  # their labels
    parsed: pd.Index  # the time column


class Elapsed(NamedTuple):
    time: np.ndarray  # per row
    origins: np.ndarray | None = None  # per curve, unless the origin is midnight or there is none


def time_coding(parsed: pd.Index, schema: Schema) -> Coding:
    """How a fit's times are labelled. Dates less their origin are durations."""
    kind, zone = kind_of(parsed), zone_of(parsed)
    if schema.origin is None:
        return Coding(kind, zone)
    if schema.origin == "midnight" and kind == "number":
        raise DataError(
            f"origin='midnight' needs dates with clock times, and {schema.time!r} holds numbers."
        )
    return Coding("duration" if kind == "date" else kind, calendar_kind=kind, calendar_zone=zone)


def elapsed(
    rows: TimedRows, schema: Schema, coding: Coding, known: Sequence[Records] = ()
) -> Elapsed:
    """The rows' times on the model's axis. Curves in `known` keep the origins that they have."""
    counted_already = coding.calendar_kind == "date" and kind_of(rows.parsed) == "duration"
    if schema.origin is None or counted_already:
        return Elapsed(coding.days(rows.parsed, schema.time))
    if schema.origin == "midnight":
        return Elapsed(_time_of_day(rows, schema))
    time = coding.calendar.days(rows.parsed, schema.time)
    origins = _known_origins(rows.curves, schema, known)
    if schema.origin_column is None:
        origins = np.where(np.isnan(origins), _first_times(rows, time, schema), origins)
    else:
        stated = _from_column(rows, schema, coding.calendar, optional=bool(known))
        origins = np.where(np.isnan(stated), origins, stated)
    start = np.append(origins, np.nan)[rows.curve]
    lacking = np.unique(rows.curve[np.isnan(start) & ~np.isnan(time) & (rows.curve >= 0)])
    if lacking.size:
        raise DataError(
            f"The origin {schema.origin!r} is missing for {count(lacking.size, schema.unit)}: "
            f"{some(rows.curves[lacking])}. Fill it in, or remove their rows."
        )
    # A row without a subject keeps its time, so that it is refused for what it lacks.
    difference = np.where(rows.curve >= 0, time - start, time)
    if coding.time_kind == "duration":
        return Elapsed(np.round(difference * DAY) / DAY, origins)
    largest = np.nanmax(abs(time), initial=0) or 1
    return Elapsed(np.round(difference, _DIGITS - 1 - int(np.log10(largest))), origins)


def as_in_rows(records: Records, curve: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Fitted curves' times on the model's axis, as rows to predict must state them."""
    if records.origins is None or records.coding.calendar_kind == "date":
        return time
    return time + np.nan_to_num(records.origins)[curve]


def origin_name(schema: Schema) -> str:
    if schema.origin_column is not None:
        return schema.origin_column
    return "midnight" if schema.origin == "midnight" else f"the {schema.origin}'s first"


def _time_of_day(rows: TimedRows, schema: Schema) -> np.ndarray:
    if kind_of(rows.parsed) == "number" and rows.parsed.notna().any():
        raise DataError(
            f"{schema.time!r} holds numbers. Give dates with clock times, or durations."
        )
    local = to_days(rows.parsed) + utc_offsets(rows.table, schema.time, rows.parsed)
    return np.round(local * DAY) % DAY / DAY


def _first_times(rows: TimedRows, time: np.ndarray, schema: Schema) -> np.ndarray:
    first = pd.Series(time).groupby(rows.curve).min().reindex(range(len(rows.curves)))
    if schema.origin == "subject":
        first = first.groupby(owners_of(rows.curves, schema)).transform("min")
    return first.to_numpy()


def _known_origins(curves: np.ndarray, schema: Schema, known: Sequence[Records]) -> np.ndarray:
    """NaN for a curve that is new. A new visit takes an origin that its subject's visits share."""
    origins = np.full(len(curves), np.nan)
    for records in known:
        if records.origins is None:
            continue
        theirs = np.append(records.origins, np.nan)[match_subjects(records.subjects, curves)]
        if schema.visit is not None and schema.origin != "visit":
            shared = _shared(records.origins, owner_labels(records.subjects, schema))
            subjects = shared.reindex(owner_labels(curves, schema)).to_numpy()
            theirs = np.where(np.isnan(theirs), subjects, theirs)
        origins = np.where(np.isnan(origins), theirs, origins)
    return origins


def _shared(values: np.ndarray, group: np.ndarray) -> pd.Series:
    """Each group's one value, ignoring gaps; NaN if it has several."""
    groups = pd.Series(values).groupby(group)
    return groups.min().where(groups.min() == groups.max())


def _from_column(rows: TimedRows, schema: Schema, calendar: Coding, optional: bool) -> np.ndarray:
    """Each curve's origin, which any of its rows may give, or else any of its subject's."""
    table, header = rows.table, list(rows.table.frame.columns)
    position = find(header, str(schema.origin))
    if position is None:
        if optional:
            return np.full(len(rows.curves), np.nan)
        raise unknown(header, str(schema.origin), "origin")
    name = header[position]
    if name in (schema.time, schema.value):
        raise DataError(f"{name!r} cannot be the origin too. Name the column of starting times.")
    parsed = times(table, name)
    if kind_of(parsed) != calendar.time_kind and parsed.notna().any():
        raise DataError(
            f"The origin {name!r} holds {kind_of(parsed)}s, and {schema.time!r} holds "
            f"{calendar.time_kind}s. Give both the same kind."
        )
    start = to_days(parsed)
    if zone_of(parsed) and not calendar.time_zone:  # both are then read on the local clock
        start += utc_offsets(table, name, parsed)
    elif calendar.time_zone and not zone_of(parsed):
        offsets = pd.Series(utc_offsets(table, schema.time, rows.parsed))
        earliest = np.argsort(to_days(rows.parsed), kind="stable")
        start -= offsets[earliest].groupby(rows.curve[earliest]).transform("first").sort_index()
        start = np.asarray(start)
    origins = _shared(start, rows.curve).reindex(range(len(rows.curves))).to_numpy()
    changing = ~np.isnan(start) & (rows.curve >= 0) & np.isnan(np.append(origins, 0)[rows.curve])
    if changing.any():
        row = int(changing.argmax())
        problem = f"the origin changes within {schema.unit} {quote(rows.curves[rows.curve[row]])}."
        raise table.error(name, row, f"{problem} Give each {schema.unit} one.")
    owner = owners_of(rows.curves, schema)
    return np.where(np.isnan(origins), _shared(origins, owner).to_numpy()[owner], origins)
