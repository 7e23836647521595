"""Reading an endpoint, and the rows that an event becomes."""

import numpy as np
import pandas as pd
import pytest
from cohorts import EVENT, table, visits
from numpy.testing import assert_allclose, assert_array_equal

import nemo_jax as nemo
from nemo_jax import Event
from nemo_jax._curves import intervals
from nemo_jax._curves.read import read
from nemo_jax._table import Endpoints


def endpoints(rows, endpoint=EVENT, **model):
    return read(nemo.Model(endpoint=endpoint, **model), rows)[0].endpoints


def changed(column, subject, value):
    rows = table()
    return rows.assign(**{column: rows[column].mask(rows["id"] == subject, value)})


def followed_to_the_end():
    return int(table().query("event == 0")["id"].iloc[0])


@pytest.mark.parametrize(
    ("rows", "endpoint", "message"),
    [
        (lambda: table().assign(final=lambda x: x["value"]), "final", "changes within subject"),
        (lambda: table().assign(followed=lambda x: x["time"]), EVENT, "changes within subject"),
        (lambda: changed("followed", followed_to_the_end(), 2.5), EVENT, "values after the event"),
        (lambda: table().assign(event=0), EVENT, "no events"),
        (lambda: changed("event", 3, 2), EVENT, "unclear which is the event.*event="),
        (lambda: table().assign(event="dead"), EVENT, "holds 'dead', and it is unclear"),
        (lambda: table().assign(event=lambda x: x["event"] + 1), EVENT, "which is the event"),
        (
            lambda: table().assign(event=lambda x: x["event"].map({0: "failure", 1: "success"})),
            EVENT,
            "unclear",
        ),
        (
            lambda: table().rename(columns={"event": "Censored"}),
            Event("followed", "censored"),
            "unclear",
        ),
        (lambda: table().rename(columns={"event": "alive"}), Event("followed", "alive"), "unclear"),
        (lambda: table(), Event("followed", "event", event="died"), "no events: it holds"),
        (lambda: table(), Event("followed", "event", entry=2), "an entry after the event"),
        (
            lambda: table().eval("followed = 12 * followed"),
            EVENT,
            "'time' is from 0 to 5, and 'followed' from .* to 60",
        ),
        (lambda: changed("followed", 3, np.nan), EVENT, "Only one of 'followed' and 'event'"),
        (lambda: table().assign(final=np.nan), "final", "known for 0 subjects"),
        (lambda: table().assign(final=1.0), "final", "the same for every subject"),
        (lambda: table(), "finale", "final"),
        (lambda: table().assign(followed=pd.Timestamp("2020")), EVENT, "'followed' holds dates"),
    ],
)
def test_bad_data_are_refused_by_name(rows, endpoint, message):
    with pytest.raises(nemo.DataError, match=message):
        endpoints(rows(), endpoint)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"endpoint": 3}, "endpoint, unless an Event"),
        ({"endpoint": "value"}, "two roles"),
        ({"endpoint": "y", "covariates": ["y"]}, "two roles"),
        ({"endpoint": "y", "family": {"y": "poisson"}}, "family must be one of"),
        ({"endpoint": EVENT, "family": {"event": "probit"}}, "family names 'event'"),
        ({"endpoint": "y", "terms": [nemo.Concurrent("z")]}, "takes no terms"),
        ({"endpoint": "y", "prior": nemo.Prior.paper()}, "shared=True"),
        ({"endpoint": EVENT, "origin": "midnight"}, "more than one"),
    ],
)
def test_bad_models_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        nemo.Model(**model)


def test_one_row_may_give_it_and_a_family_for_all_is_the_curves():
    rows = table()
    once = rows.assign(final=rows["final"].where(rows["time"] == 0))
    assert_array_equal(endpoints(once, "final").value, rows.groupby("id")["final"].first())
    model = nemo.Model(value="ill", family="probit", endpoint="final")
    assert (model._endpoint.family.name, model._outcomes[0].family) == ("gaussian", "probit")
    assert "is unknown for" in " ".join(read(nemo.Model(endpoint="final"), once)[0].notes)


def test_a_status_may_be_words_and_everyone_may_have_the_event():
    rows = table()
    words = rows.assign(event=np.where(rows["event"], "Yes", "no"))
    assert_array_equal(endpoints(words), endpoints(rows))
    assert endpoints(rows.assign(event=True)).value.all()


@pytest.mark.parametrize(
    ("column", "values", "event"),
    [
        ("CNSR", [1, 0], None),
        ("cnsr", [2, 0], None),
        ("censored", [1, 0], 0),
        ("censored", [True, False], False),
        ("status", [2, 1], np.int64(1)),
        ("status", ["Alive", "Dead"], ["dead"]),
    ],
)
def test_the_value_that_is_the_event(column, values, event):
    rows = table()
    recoded = rows.assign(**{column: np.array(values)[rows["event"]]}).drop(columns="event")
    assert_array_equal(endpoints(recoded, Event("followed", column, event=event)), endpoints(rows))


def test_several_ends_of_follow_up():
    rows = table()
    reasons = rows.assign(CNSR=(1 - rows["event"]) * (1 + rows["id"] % 2))
    assert_array_equal(endpoints(reasons, Event("followed", "CNSR")), endpoints(rows))
    causes = reasons.assign(cause=reasons["CNSR"])
    with pytest.warns(nemo.DataWarning, match="as a competing cause, or risks will be too high"):
        assert_array_equal(endpoints(causes, Event("followed", "cause", event=0)), endpoints(rows))
    competing = endpoints(causes, Event("followed", "cause", event=[2, 0]))
    assert_array_equal(competing[0], np.array([2, 0, 1])[causes.groupby("id")["cause"].first()])


def test_start_and_stop_rows():
    rows = table()
    stop = rows.groupby("id")["time"].shift(-1)
    split = rows.assign(followed=stop.fillna(rows["followed"]), event=rows["event"] * stop.isna())
    assert_array_equal(endpoints(split.sample(frac=1, random_state=0)), endpoints(rows))
    at_the_stop = split.assign(start=split["time"], time=split["followed"])
    assert_array_equal(
        endpoints(at_the_stop, Event("time", "event", entry="start")), endpoints(rows)
    )
    recurrent = split.assign(event=split["event"] | (split["time"] == 0))
    with pytest.raises(nemo.DataError, match="changes within subject"):
        endpoints(recurrent)


def test_subjects_whose_event_came_before_any_value():
    rows = table()
    expected = endpoints(rows)
    early = rows["followed"] < 1
    rowless = rows.assign(time=rows["time"].mask(early), value=rows["value"].mask(early))
    assert early.any()
    assert_array_equal(endpoints(rowless), expected)
    late = rowless[(rowless["time"] != 0) | (rowless["id"] % 4 == 0)]
    with pytest.raises(nemo.DataError, match="entry=0"):
        endpoints(late)
    for entry in (0, "start"):
        found = endpoints(late.assign(start=0), Event("followed", "event", entry=entry))
        assert_array_equal(found, expected)


def test_follow_up_may_begin_when_the_curves_end():
    rows = table().eval("followed = 20 + 12 * followed")
    found = endpoints(rows, Event("followed", "event", entry=5))
    assert (found.entry == 5).all()


def test_few_events_get_a_warning():
    rows = table()
    with pytest.warns(nemo.DataWarning, match="only 3 events"):
        endpoints(rows.assign(event=1 * (rows["id"] < 3)))


@pytest.mark.filterwarnings("ignore:A subject covers")
def test_an_events_date_counts_from_the_curves_origin():
    rows = table().round({"followed": 2})
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * rows["id"], "D")
    days = {name: pd.to_timedelta((100 * rows[name]).round(), "D") for name in ("time", "followed")}
    dated = rows.assign(**{name: start + amount for name, amount in days.items()})
    expected = 100 * endpoints(rows).exit
    assert_allclose(endpoints(dated, origin="subject").exit, expected)
    assert_allclose(
        endpoints(dated.assign(followed=days["followed"]), origin="subject").exit, expected
    )
    assert_allclose(np.diff(endpoints(dated).entry), 7)


def test_a_wide_table_keeps_its_endpoint():
    rows = table()
    wide = rows.pivot(index=["id", "followed", "event"], columns="time", values="value")
    wide = wide.rename(columns=lambda time: f"value_{time:.0f}").reset_index()
    assert_allclose(endpoints(wide), endpoints(rows))


def test_with_visits_the_first_has_it():
    rows, _ = visits()
    found = endpoints(rows, visit="visit")
    assert np.isnan(found.value[1::2]).all()
    assert_allclose(found.entry[::2], rows.groupby("id")["time"].min())


def test_stretches_cover_the_time_at_risk_and_no_more():
    known = Endpoints(
        value=np.array([0, 1, 1, 1, 0, 1.0]),
        entry=np.array([0.5, 0, 1.5, 1, 2, 4]),
        exit=np.array([2.5, 2, 1.6, 1, 2, 4]),
    )
    rows = zip(*intervals.stretches(np.array([0, 1, 2, 4.0]), known), strict=True)
    assert [(subject, interval, round(length, 5)) for subject, interval, length in rows] == [
        *[(0, 0, -0.5), (0, 1, -1), (0, 2, -0.5)],  # entered late, and censored
        *[(1, 0, -1), (1, 1, 1)],  # an event on an edge is in the interval before
        (2, 1, 0.5),  # the event's stretch runs to the end of its interval
        (3, 1, 1),  # an event at entry
        (5, 2, 0),  # and one at the very end, for which a sliver remains
    ]


def test_events_on_few_dates_end_an_interval_each():
    exits = np.repeat([1.0, 2, 6, 8], 5)
    edges = intervals.edges(Endpoints(1.0 * (exits < 8), 0 * exits, exits))
    assert edges.tolist() == [0, 1, 2, 6, 8]


@pytest.mark.parametrize("column", ["start", "event"])
def test_a_code_for_missing_is_no_entry_and_no_status(column):
    rows = table().assign(start=0)
    rows[column] = rows[column].mask(rows["id"] == 3, -99)
    with pytest.raises(nemo.DataError, match=f"'{column}' holds -99"):
        endpoints(rows, Event("followed", "event", event=1, entry="start"))


def test_one_slip_does_not_hide_follow_up_in_another_unit():
    rows = table()
    in_days = rows["followed"].where(rows["id"] == followed_to_the_end(), 365 * rows["followed"])
    with pytest.raises(nemo.DataError, match="Give both in one unit"):
        endpoints(rows.assign(followed=in_days))
