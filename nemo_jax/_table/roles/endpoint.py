"""An endpoint: one value for a subject, or the time to an event."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table import response
from nemo_jax._table.cells.far import check_codes, far_note, far_values
from nemo_jax._table.cells.times import times
from nemo_jax._table.files.value_labels import without_refusals
from nemo_jax._table.phrases import Doubt, count, quote
from nemo_jax._table.records import Endpoints, Records, Schema
from nemo_jax._table.roles.origin import TimedRows, elapsed
from nemo_jax._table.roles.status import read_status
from nemo_jax._table.roles.visits import owner_labels, owners_of
from nemo_jax._table.table import Table

FEWEST_KNOWN = 3  # subjects with an endpoint: for its mean, its noise and something to spare
FEW_EVENTS = 10  # the usual rule of thumb asks for as many for each coefficient
ROUND_OFF = 1e-9  # of the range of time
PROMPT = 0.02  # of that range. First rows within this of its start are a common baseline.
OTHER_UNIT = 4  # The nearest usual units of time, weeks and months, differ by a little more.
SLIPS = 0.05  # of the subjects, whose follow-up may be mistyped without hiding another unit

STATUS = response.Accepted("event", response.binary)


def with_endpoints(
    records: Records,
    table: Table,
    schema: Schema,
    curve: np.ndarray,
    time: np.ndarray,
    to_fit: bool = True,
) -> Records:
    """`curve` and `time` are those of each of the table's rows. Any of a subject's may give it."""
    assert schema.endpoint is not None
    name, table = schema.endpoint.name, without_refusals(table, schema.endpoint.name)
    if schema.endpoint.time is None:
        rows, levels = schema.endpoint.family.read(table, name)
        value = _of_subjects(records, table, schema, name, curve, rows)
        _check_values(name, value)
        _note_far(records, table, schema, name, value)
        endpoints = Endpoints.unknown(value.size)._replace(value=value)
        coding = replace(records.coding, endpoint_levels=levels)
    else:
        fitted = None if to_fit else records.coding
        rows, event, statuses = read_status(table, name, schema.endpoint.event, fitted)
        endpoints = _events(records, table, schema, curve, time, rows)
        coding = replace(records.coding, event=event, statuses=statuses)
        _note_few(table, name, coding.causes, endpoints.value)
    if missing := int(np.isnan(endpoints.value[first_visits(records, schema)]).sum()):
        table.notes.append(
            f"The endpoint {name!r} is unknown for {count(missing, 'subject')}, whose curves are "
            "fitted all the same."
        )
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
            "of their rows or on any one; or give an event's rows a start and a stop, with the "
            "event in the last. What is measured repeatedly belongs in value=.",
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


def _note_far(records: Records, table: Table, schema: Schema, name: str, value: np.ndarray) -> None:
    if (far := np.isin(value, far_values(value, slips=False))).any():
        first = f"subject {_subject(records, schema, int(far.argmax()))}"
        table.notes.append(far_note(table, name, value[far], first))


def _events(
    records: Records,
    table: Table,
    schema: Schema,
    curve: np.ndarray,
    time: np.ndarray,
    status: np.ndarray,
) -> Endpoints:
    assert schema.endpoint is not None
    name, _, until, _, entry = schema.endpoint
    owner = np.append(owners_of(records.subjects, schema), -1)[curve]

    def on_the_clock(column: Any) -> np.ndarray:
        rows = TimedRows(table, curve, records.subjects, times(table, column))
        return elapsed(rows, replace(schema, time=column), records.coding, [records]).time

    def of_subjects(column: Any, rows: np.ndarray) -> np.ndarray:
        return _of_subjects(records, table, schema, column, curve, rows)

    stops = on_the_clock(until)
    unused = _earlier_intervals(
        pd.DataFrame(dict(owner=owner, time=time, stop=stops, status=status))
    )
    if records.origins is not None:  # Without a first time to count from, the event has none.
        unused = unused | np.isnan(np.append(records.origins, np.nan)[curve])
    exits = of_subjects(until, np.where(unused, np.nan, stops))
    status = of_subjects(name, np.where(unused, np.nan, status))
    _note_far(records, table, schema, str(until), exits)
    if (halves := np.flatnonzero(np.isnan(status) != np.isnan(exits))).size:
        raise DataError(
            f"Only one of {until!r} and {name!r} is given for {count(halves.size, 'subject')}, "
            f"such as {_subject(records, schema, halves[0])}. Without the event, the time is that "
            "of the last contact. If nothing is known, leave both empty."
        )
    seen = at_risk(records, schema, ~np.isnan(records.value))
    if isinstance(entry, str):
        check_codes(table, entry, starts := on_the_clock(entry), np.r_[exits, time])
        entries = of_subjects(entry, pd.Series(starts).groupby(owner).transform("min").to_numpy())
    elif entry is not None and records.coding.dates:
        raise DataError(f"{schema.time!r} holds dates, so entry= must name a column of dates.")
    else:
        entries = np.full(exits.size, np.nan if entry is None else entry)
    known = Endpoints(status, np.where(np.isnan(entries), seen.entry, entries), exits)
    known = _with_rowless(records, schema, known)
    _check_follow_up(records, schema, known, seen.exit)
    return known._replace(exit=np.maximum(exits, known.entry))


def _note_few(table: Table, name: str, causes: tuple, status: np.ndarray) -> None:
    for number, cause in enumerate(causes, 1):
        if (events := int((status == number).sum())) < FEW_EVENTS:
            of_cause = f" of the cause {quote(cause)}" if causes[1:] else ""
            table.notes.append(
                Doubt(
                    f"Column {name!r} has only {count(events, 'event')}{of_cause}, so risks and "
                    "their association with the curves rest largely on the prior."
                )
            )


def _earlier_intervals(rows: pd.DataFrame) -> np.ndarray:
    """In start-stop form, the rows that end with no event before the subject's next one begins."""
    spans = rows.dropna().drop_duplicates().sort_values(["time", "stop", "status"])
    following = spans.groupby("owner")["time"].shift(-1) + ROUND_OFF * spans["time"].abs().max()
    spans = spans.assign(earlier=(spans["stop"] <= following) & (spans["status"] == 0))
    return rows.merge(spans, how="left")["earlier"].eq(True).to_numpy()


def _with_rowless(records: Records, schema: Schema, known: Endpoints) -> Endpoints:
    """Subjects with no entry are at risk from the start, provided that the others are too."""
    start = records.time.min()
    if not (rowless := np.isnan(known.entry) & ~np.isnan(known.value)).any():
        return known
    usual_delay = np.nanmedian(known.entry) - start
    if usual_delay > PROMPT * np.ptp(records.time) or (known.exit[rowless] < start).any():
        raise DataError(
            f"{count(int(rowless.sum()), 'subject has', 'subjects have')} an end of follow-up but "
            f"no {schema.time!r}, such as {_subject(records, schema, int(rowless.argmax()))}, and "
            "the others' first rows do not show when risk begins. Say when, with "
            "Event(..., entry=0) or a column of such times (--entry)."
        )
    return known._replace(entry=np.where(rowless, start, known.entry))


def _check_follow_up(records: Records, schema: Schema, known: Endpoints, last: np.ndarray) -> None:
    """`last` is the time of each subject's last value."""
    assert schema.endpoint is not None
    until, text, slack = schema.endpoint.time, records.coding.time_text, np.ptp(records.time)
    ranges = (
        f"{schema.time!r} is from {text(records.time.min())} to {text(records.time.max())}, and "
        f"{until!r} from {text(np.nanmin(known.exit))} to {text(np.nanmax(known.exit))}"
    )
    for later, what, remedy in (
        (last, "values", "Remove the later rows"),
        (known.entry, "an entry", "Correct entry="),
    ):
        if (late := np.flatnonzero(later > known.exit + ROUND_OFF * slack)).size:
            raise DataError(
                f"{count(late.size, 'subject has', 'subjects have')} {what} after the event, or "
                f"after follow-up ended: subject {_subject(records, schema, late[0])} at "
                f"{text(later[late[0]])}, where {until!r} is {text(known.exit[late[0]])}. "
                f"{remedy}, or put both on one clock. {ranges}."
            )
    followed, measured = known.exit - known.entry, last - known.entry
    if not np.nansum(followed) > 0:
        raise DataError(f"Every {until!r} is the subject's first time, so nobody was followed.")
    ratios = (followed / np.where(measured > 0, measured, np.nan))[followed * measured > 0]
    least = np.quantile(ratios, SLIPS, method="lower") if ratios.size else 0
    if records.coding.time_kind == "number" and least > OTHER_UNIT:
        raise DataError(
            f"{ranges}, and nearly all are followed at least {least:.0f} times as long as they "
            "are measured. Give both in one unit. If they are, and risk begins when the curves "
            f"end, say so with Event(..., entry={text(records.time.max())}) (--entry)."
        )
