"""Time counted from an origin, and the notes that advise it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._table import Schema, new_records, to_records

PLAIN = Schema("id", "time", "value")
HOURS = np.arange(8)


def visits():
    """Six subjects, who start weeks apart and are seen hourly on two days."""
    subject, visit, hour = (x.ravel() for x in np.mgrid[:6, :2, :8])
    start = pd.Timestamp("2024-03-01 08:07") + pd.to_timedelta(20 * subject, "D")
    time = start + pd.to_timedelta(24 * visit + hour, "h")
    return pd.DataFrame(
        {"id": subject, "visit": visit, "time": time, "value": np.sin(time.hour + subject)}
    ).assign(entry=start.normalize())


def hours(data, **roles):
    return np.unique(to_records(data, replace(PLAIN, **roles)).time) * 24


@pytest.mark.parametrize("visit", [None, "visit"])
def test_curves_that_start_far_apart_get_a_note(visit):
    schema = replace(PLAIN, visit=visit)
    assert any(f"origin={schema.unit!r}" in note for note in to_records(visits(), schema).notes)
    counted = to_records(visits(), replace(schema, origin=schema.unit))
    assert not any("origin" in note for note in counted.notes)


def test_overlapping_cohorts_and_dropout_get_none():
    subject, step = (x.ravel() for x in np.mgrid[:30, :4])
    cohorts = pd.DataFrame(
        {"id": subject, "time": subject / 3 + step, "value": np.sin(step + subject)}
    )
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(step * (1 + subject), "D")
    for table in (cohorts, cohorts.assign(time=days)):
        assert to_records(table, PLAIN).notes == ()


def test_each_origin():
    table = visits().sample(frac=1, random_state=0)
    both_days = np.r_[HOURS, HOURS + 24]
    np.testing.assert_allclose(hours(table, visit="visit", origin="visit"), HOURS)
    np.testing.assert_allclose(hours(table, visit="visit", origin="subject"), both_days)
    np.testing.assert_allclose(hours(table, visit="visit", origin="midnight"), HOURS + 8 + 7 / 60)
    once = table.assign(entry=table["entry"].mask(table["id"].duplicated()))
    for data in (table, once):
        found = hours(data, visit="visit", origin="Entry")
        np.testing.assert_allclose(found, both_days + 8 + 7 / 60)


def test_numbers_less_their_origin_have_no_round_off():
    table = visits().assign(time=lambda x: 50.1 + 1.3 * x["id"] + x.index % 16 / 10)
    records = to_records(table, replace(PLAIN, origin="subject"))
    assert np.unique(records.time).tolist() == (np.arange(16) / 10).tolist()


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%d %b %Y %H:%M UTC%z", None])
def test_midnight_is_on_the_local_clock(form):
    table = visits()
    zoned = table["time"].dt.tz_localize("Europe/Berlin")
    table["time"] = zoned if form is None else zoned.dt.strftime(form)
    for data in (table, nemo.read(table).sample(frac=1, random_state=0, ignore_index=True)):
        assert any("origin='midnight'" in note for note in to_records(data, PLAIN).notes)
        np.testing.assert_allclose(
            hours(data, visit="visit", origin="midnight"), HOURS + 8 + 7 / 60
        )
        np.testing.assert_allclose(hours(data, origin="entry")[0], 8 + 7 / 60)


@pytest.mark.parametrize(
    ("change", "origin", "message"),
    [
        ({"entry": 3}, "entry", "holds numbers, and 'time' holds dates"),
        ({"entry": lambda x: x["time"]}, "entry", "changes within subject 0"),
        ({"entry": lambda x: x["entry"].mask(x["id"] == 2)}, "entry", "missing for 1 subject: 2"),
        ({}, "entri", "Did you mean 'entry'"),
        ({}, "time", "cannot be the origin too"),
        ({"time": lambda x: x.index}, "midnight", "needs dates"),
    ],
)
def test_bad_origins_are_named(change, origin, message):
    with pytest.raises(nemo.DataError, match=message):
        hours(visits().assign(**change), origin=origin)


def test_an_origin_at_the_visit_needs_visits():
    with pytest.raises(ValueError, match="needs visit="):
        nemo.Model(origin="visit")


@pytest.mark.parametrize("origin", ["subject", "entry"])
def test_later_rows_keep_their_subjects_origin(origin):
    table, schema = visits(), replace(PLAIN, visit="visit", origin=origin)
    whole = to_records(table, schema)
    fitted = to_records(table[(table["visit"] == 0) | (table["id"] == 0)], schema)
    later = (table["visit"] == 1) & (table.index % 8 > 2)
    rows = table[later].drop(columns="entry")
    asked = new_records(rows, schema, fitted.coding, need_value=False, known=[fitted])
    np.testing.assert_array_equal(asked.time, whole.time[later])


def test_a_date_can_be_a_covariate_and_the_origin_too():
    table = visits().assign(entry=lambda x: x["entry"].dt.strftime("%d/%m/%y"))
    schema = replace(PLAIN, covariates=("entry",), origin="entry")
    records = to_records(nemo.read(table, dayfirst=True), schema)
    np.testing.assert_array_equal(np.diff(records.covariates[:, 0]), 20)
    rows = pd.DataFrame({"id": [9], "time": "2024-03-03", "entry": "2024-03-02"})
    asked = new_records(rows, schema, records.coding, need_value=False)
    assert (asked.covariates[0, 0], asked.time[0]) == (records.covariates[0, 0] + 1, 1)
    with pytest.raises(nemo.DataError, match="held dates in the fit"):
        new_records(
            rows.assign(entry=5),
            replace(schema, origin=None),
            replace(records.coding, time_kind="date"),
            need_value=False,
        )
