"""An endpoint: one value for a subject, or the time to an event."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table import response
from nemo_jax._table.cells.scales import truth
from nemo_jax._table.cells.times import times
from nemo_jax._table.files.value_labels import without_refusals
from nemo_jax._table.labels import holds_numbers, labelled
from nemo_jax._table.phrases import Doubt, count, quote, some
from nemo_jax._table.records import Endpoints, Records, Schema
from nemo_jax._table.roles.origin import Rows, elapsed
from nemo_jax._table.roles.visits import owner_labels, owners_of
from nemo_jax._table.table import Table

FEWEST_KNOWN = 3  # subjects with an endpoint: for its mean, its noise and something to spare
FEW_EVENTS = 10  # the usual rule of thumb asks for as many for each coefficient
ROUND_OFF = 1e-9  # of the range of time


def _status(table: Table, name: str) -> response.Coded:
    """1 where the event happened, and 0 where follow-up ended without it."""
    labels = labelled(table, name, holds_numbers(table, name)).labels
    answers = [truth(label) for label in labels]
    if len(labels) > 2 and (None in answers or "-1" in map(str, labels)):
        raise DataError(
            f"Column {name!r} holds {some(labels)}, but an event's status has two values. "
            "Competing risks are not modelled. Write 1 for the event that you study, or for any "
            "of them, and 0 for the rest."
        )
    if answers == [None]:
        raise DataError(
            f"Column {name!r} holds only {quote(labels[0])}. Write 1 for the event, and 0 for "
            "follow-up that ended without it."
        )
    coded, levels = response.binary(table, name)
    return coded + (len(levels) == 1 and answers[0] == 1), ()


STATUS = response.Accepted("event", _status)


def with_endpoints(records: Records, table: Table, schema: Schema, curve: np.ndarray) -> Records:
    """`curve` is that of each of the table's rows, or -1. Any of a subject's rows may give it."""
    assert schema.endpoint is not None
    name, family, time = schema.endpoint
    rows, levels = family.read(without_refusals(table, name), name)
    value = _of_subjects(records, table, schema, name, curve, rows)
    endpoints = Endpoints.unknown(value.size)._replace(value=value)
    if time is None:
        _check_values(name, value)
    else:
        parsed = Rows(table, curve, records.subjects, times(table, time))
        rows = elapsed(parsed, replace(schema, time=time), records.coding, [records]).time
        exits = _of_subjects(records, table, schema, time, curve, rows)
        endpoints = _events(records, table, schema, value, exits)
    if missing := int(np.isnan(endpoints.value[first_visits(records, schema)]).sum()):
        table.notes.append(
            f"The endpoint {name!r} is unknown for {count(missing, 'subject')}, whose curves are "
            "fitted all the same."
        )
    coding = replace(records.coding, endpoint_levels=levels)
    return replace(records, endpoints=endpoints, coding=coding)


def first_visits(records: Records, schema: Schema) -> np.ndarray:
    """The curve that has each subject's endpoint."""
    return np.unique(owners_of(records.subjects, schema), return_index=True)[1]


def at_risk(records: Records, schema: Schema, seen: np.ndarray) -> Endpoints:
    """What rows alone say of an event: it did not come between the first and the last `seen`."""
    owner, firsts = (
        owners_of(records.subjects, schema)[records.subject],
        first_visits(records, schema),
    )
    time, subjects = pd.Series(records.time), range(firsts.size)
    known = Endpoints.unknown(len(records.subjects))
    known.entry[firsts] = time.groupby(owner).min().reindex(subjects)
    known.exit[firsts] = time.where(seen).groupby(owner).max().reindex(subjects)
    known.exit[:] = np.fmax(known.exit, known.entry)
    known.value[~np.isnan(known.entry)] = 0
    return known


def _of_subjects(
    records: Records, table: Table, schema: Schema, name: str, curve: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Per curve: its subject's one value on the first visit, and NaN on the others."""
    firsts, given = first_visits(records, schema), np.flatnonzero(~np.isnan(rows) & (curve >= 0))
    carrier = firsts[owners_of(records.subjects, schema)[curve[given]]]
    values = np.full(len(records.subjects), np.nan)
    values[carrier[::-1]] = rows[given[::-1]]
    if (differs := abs(rows[given] - values[carrier]) > 1e-12 * abs(rows[given])).any():
        subject = _subject(records, schema, carrier[differs.argmax()])
        raise table.error(
            name,
            int(given[differs.argmax()]),
            f"the endpoint changes within subject {subject}. Give each subject one value, on all "
            "of their rows or on any one. What is measured repeatedly belongs in value=.",
        )
    return values


def _subject(records: Records, schema: Schema, curve: int) -> str:
    labels = records.subjects[[curve]]
    return quote(labels[0] if schema.visit is None else owner_labels(labels, schema)[0])


def _check_values(name: str, value: np.ndarray) -> None:
    known = value[~np.isnan(value)]
    if known.size < FEWEST_KNOWN:
        raise DataError(
            f"The endpoint {name!r} is known for {count(known.size, 'subject')}, and at least "
            f"{FEWEST_KNOWN} are needed. Check the column."
        )
    if known.min() == known.max():
        raise DataError(f"The endpoint {name!r} is the same for every subject. Check the column.")


def _events(
    records: Records, table: Table, schema: Schema, status: np.ndarray, exits: np.ndarray
) -> Endpoints:
    time, name = schema.endpoint_names
    if (halves := np.flatnonzero(np.isnan(status) != np.isnan(exits))).size:
        raise DataError(
            f"Only one of {time!r} and {name!r} is given for {count(halves.size, 'subject')}, such "
            f"as {_subject(records, schema, halves[0])}. Without the event, the time is that of "
            "the last contact. If nothing is known, leave both empty."
        )
    seen = at_risk(records, schema, ~np.isnan(records.value))
    if (late := np.flatnonzero(seen.exit > exits + ROUND_OFF * np.ptp(records.time))).size:
        first, text = late[0], records.coding.time_text
        raise DataError(
            f"{count(late.size, 'subject has', 'subjects have')} values after the event, or after "
            f"follow-up ended. Subject {_subject(records, schema, first)} has {schema.value!r} at "
            f"{schema.time} {text(seen.exit[first])}, and {time!r} is {text(exits[first])}. Remove "
            f"the later rows, or check that {time!r} is on the same clock as {schema.time!r}."
        )
    status = status + seen.value  # A subject without a time was never at risk.
    if not (events := int(np.nansum(status))):
        raise DataError(
            f"Column {name!r} has no events, so there is no hazard to model. Check that 1 marks "
            "the event, or leave endpoint= out."
        )
    if not np.nansum(exits - seen.entry) > 0:
        raise DataError(f"Every {time!r} is the subject's first time, so nobody was followed.")
    if events < FEW_EVENTS:
        table.notes.append(
            Doubt(
                f"Column {name!r} has only {count(events, 'event')}, so risks and their "
                "association with the curves rest largely on the prior."
            )
        )
    return Endpoints(status, seen.entry, np.maximum(exits, seen.entry))
