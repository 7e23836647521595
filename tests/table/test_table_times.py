"""Numbers, dates and durations as the time axis, and back."""

import datetime
import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._table import Coding, Schema, new_records, to_records

SCHEMA = Schema("id", "time", "value")
DAYS = pd.to_datetime(["2024-01-31", "2024-02-01", "2024-03-05"])


def table(time):
    return pd.DataFrame({"id": [1, 1, 2], "time": time, "value": [1.0, 2.0, 3.0]})


@pytest.mark.parametrize(
    "time",
    [
        DAYS,
        DAYS.as_unit("s"),
        DAYS.date,
        DAYS.to_period("D"),
        pd.Categorical(DAYS),
        pd.array(DAYS.date, dtype="date32[pyarrow]"),
        *(
            DAYS.strftime(form)
            for form in (
                *("%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y", "%m/%d/%Y"),
                *("%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d-%b-%y", "%m/%d/%Y %I:%M %p"),
            )
        ),
    ],
)
def test_dates_go_in_as_days_and_come_back(time):
    for data in (table(time), nemo.read(table(time))):
        records = to_records(data, SCHEMA)
        assert records.coding.dates
        assert records.time.tolist() == [19753, 19754, 19787]
        np.testing.assert_array_equal(records.coding.decode_time(records.time), DAYS.to_numpy())


def test_day_and_month_order_is_asked_for():
    data = table(["01/02/2024", "03/02/2024", "03/04/2024"])
    with pytest.raises(nemo.DataError, match=r"row 0: '01/02/2024' may be day/month.*dayfirst"):
        to_records(data, SCHEMA)
    assert nemo.read(data, dayfirst=True)["time"][0] == pd.Timestamp("2024-02-01")
    assert nemo.read(data, dayfirst=False)["time"][0] == pd.Timestamp("2024-01-02")


def test_dayfirst_leaves_iso_dates_alone():
    data = table(["2024-01-02", "03/02/24", "03/04/99"])
    read = nemo.read(data, dayfirst=True)["time"].dt.strftime("%F")
    assert read.tolist() == ["2024-01-02", "2024-02-03", "1999-04-03"]


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (["31/01/2024", "01/31/2024", "02/02/2024"], "order day and month differently"),
        (["24-01-03", "24-01-04", "24-02-05"], "two-digit year"),
        (["2024-01-01", "2024-02-30", "2024-03-01"], "row 1: '2024-02-30' is not a date"),
        (["2024-01-01", "2024-13-02", "2024-03-01"], "row 1: '2024-13-02' is not a date"),
        (["2024-01-01", "45300", "2024-03-01"], "row 1: '45300' is not a date"),
        (["2024-01-01 10:00Z", "2024-01-02 10:00", "2024-01-03 10:00"], "time zone"),
        (["1", "later", "2"], "row 1: 'later' is not a number"),
        ([1, np.inf, 2], "infinite"),
        ([1, np.nan, 2], "row 1: the row has a value but no time"),
        (["2024-01-01", None, "2024-03-01"], "row 1: the row has a value but no time"),
        ([4, 4, 4], "single distinct time"),
    ],
)
def test_bad_times(time, message):
    with pytest.raises(nemo.DataError, match=message):
        to_records(table(time), SCHEMA)


@pytest.mark.parametrize("zone", ["Europe/Paris", datetime.timezone(datetime.timedelta(hours=2))])
def test_time_zones_survive_saving(zone):
    time = pd.date_range("2024-03-30 12:00:00.000001", periods=3, freq="D", tz=zone)
    records = to_records(table(time), SCHEMA)
    coding = Coding.from_dict(json.loads(json.dumps(asdict(records.coding))))
    assert [str(stamp) for stamp in coding.decode_time(records.time)] == list(map(str, time))
    for same in (time.tz_localize(None), time.tz_convert("Asia/Tokyo"), list(map(str, time))):
        np.testing.assert_array_equal(coding.encode_time(same), records.time)


@pytest.mark.parametrize(
    "time", [pd.to_timedelta([6, 12, 36], unit="h"), ["6:00", "12:00:00", "1 days 12:00:00"]]
)
def test_durations(time):
    records = to_records(table(time), SCHEMA)
    assert records.time.tolist() == [0.25, 0.5, 1.5]
    assert not records.coding.dates
    assert records.coding.decode_time([0.25])[0] == np.timedelta64(6, "h")


def test_julian_dates_keep_their_precision():
    time = 2_452_450.6 + np.array([0, 1e-6, 2e-6])
    np.testing.assert_array_equal(to_records(table(time), SCHEMA).time, time)


@pytest.mark.parametrize("time", [[20240131, 20240201, 20240305], [45322, 45323, 45356]])
def test_numbers_that_may_be_dates_are_noted(time):
    assert "is read as numbers" in to_records(table(time), SCHEMA).notes[0]


def test_new_times_must_be_of_the_fitted_kind():
    dated, numeric = (to_records(table(time), SCHEMA).coding for time in (DAYS, [1, 2, 3]))
    assert dated.encode_time("2024-01-31").tolist() == dated.encode_time([19753]).tolist()
    with pytest.raises(nemo.DataError, match="holds dates, but the fitted times are numbers"):
        numeric.encode_time(DAYS)
    with pytest.raises(nemo.DataError, match="holds numbers, but the fitted times are dates"):
        new_records(table([1, 2, 3]), SCHEMA, dated, need_value=False)
    with pytest.raises(nemo.DataError, match="has a time zone"):
        dated.encode_time(DAYS.tz_localize("UTC"))


@pytest.mark.parametrize(
    "text",
    [
        *("2020-01-01 12:00 UTC+02:00", "2020-01-01 12:00 GMT+2", "2020-01-01T15:30:00 UTC+5:30"),
        *("2020-01-01 07:00 utc−3", "01 Jan 2020 12:00 PM GMT+2", "2020-01-01 12:00 (UTC+02:00)"),
        "Wed Jan 01 2020 12:00:00 GMT+0200 (Eastern European Time)",
    ],
)
def test_an_offset_after_the_name_of_utc(text):
    assert nemo.read(table([text] * 3))["time"][0] == pd.Timestamp("2020-01-01 10:00Z")


def test_an_offset_from_another_zone_is_not_guessed():
    with pytest.raises(nemo.DataError, match="is not a date"):
        nemo.read(table(["2020-01-01 12:00 CET+1"] * 3))


@pytest.mark.parametrize("form", ["%d-%b-%y", "%d%b%y", "%d %B %y %H:%M", "%a, %d %b %y"])
def test_two_digit_years_have_one_rule(form):
    days = pd.to_datetime(["1970-01-01", "1969-12-31", "2012-03-04"])
    assert nemo.read(table(days.strftime(form)))["time"].tolist() == days.tolist()


def test_a_two_digit_year_in_the_future_is_noted():
    records = to_records(table(["01-Jan-68", "01-Jan-69", "01-Jan-70"]), SCHEMA)
    assert "'01-Jan-68' is read as 2068" in records.notes[0]


def test_half_days():
    records = to_records(table(["12:30 AM", "12 p.m.", "6:00:00\u202fPM"]), SCHEMA)
    np.testing.assert_allclose(24 * records.time, [0.5, 12, 18])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Week0", "Week4", "week 12"], [0, 4, 12]),
        (["Baseline", "1 month", "1.5 months"], [0, 1, 1.5]),
        (["Day -7", "Day 1", "BL"], [-7, 1, 0]),
        (["visit-1", "visit-2", "visit-3"], [1, 2, 3]),
        (["baseline", "3", "6"], [0, 3, 6]),
    ],
)
def test_labels_of_visits(labels, expected):
    records = to_records(table(labels), SCHEMA)
    assert records.time.tolist() == expected
    assert ("is read as time 0" in " ".join(records.notes)) == (
        0 in expected and "Week0" not in labels
    )
    assert records.coding.encode_time(labels).tolist() == expected


def test_labels_in_two_units_are_refused():
    with pytest.raises(nemo.DataError, match="all in one unit"):
        to_records(table(["Day 3", "Week 1", "Week 2"]), SCHEMA)
