"""Risks, judged by what became of new subjects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cohorts import EVENT, fit, table
from fits import approximate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.metrics import brier_score_loss, roc_auc_score

import nemo_jax as nemo
from nemo_jax._answers import validation
from nemo_jax._cli import main
from nemo_jax._posterior.follow_up import Fates, product_limit
from nemo_jax._table import Endpoints

TIMES = {"since": 2, "time": 5}


@cache
def new():
    return table(1, 200)


def cohort(rng, count, lost=0.5):
    """Risks that are right, and whether the event came by 1. Some are lost before that."""
    hazard = rng.lognormal(-0.7, 1, count)
    event, loss = rng.exponential(1 / hazard), rng.exponential(1 / lost, count)
    known = Endpoints(1.0 * (event < loss), np.zeros(count), np.minimum(event, loss))
    return validation.Forecasts(0, 1, -np.expm1(-hazard), known, np.arange(count), [0]), event < 1


def measures(happened, risk):
    return roc_auc_score(happened, risk), brier_score_loss(happened, risk)


def test_with_nobody_lost_the_measures_are_the_usual_ones():
    subjects = new().groupby("id").first().query("followed > 2")
    risks = fit().risk(given=new(), **TIMES).set_index("id")["estimate"][subjects.index]
    found = fit().validate(new(), **TIMES)
    assert found["measure"].tolist() == ["auc", "brier"]
    assert_allclose(found["estimate"], measures(subjects["event"], risks))
    assert found.loc[0, ["subjects", "events"]].tolist() == [len(risks), subjects["event"].sum()]


def test_later_values_are_not_used():
    changed = new().assign(value=lambda x: x["value"].mask(x["time"] > 2, 0))
    assert_frame_equal(fit().validate(changed, **TIMES), fit().validate(new(), **TIMES))


def test_the_weights_are_kaplan_and_meiers_even_with_ties():
    known = cohort(np.random.default_rng(0), 200)[0].known
    known = known._replace(exit=np.ceil(5 * known.exit) / 5)
    fates, (times, free) = Fates(known, 1, [0]), product_limit(known)
    weights = fates.weights(np.ones(200))
    assert_allclose([weights @ fates.free, weights.sum()], [free[times <= 1][-1], 1])


def test_intervals_cover_what_full_follow_up_would_show(monkeypatch):
    """Leaving out those who were lost is biased, by several of the average's standard errors."""
    monkeypatch.setattr(validation, "RESAMPLES", 200)
    rng, replicates = np.random.default_rng(0), 100
    whole, happened = cohort(rng, 400_000)
    truth, found, naive = np.array(measures(happened, whole.risk)), [], []
    for _ in range(replicates):
        own, happened = cohort(rng, 400, lost=1)
        found.append(validation.accuracy(fit()._posterior, [own], 0.9).iloc[:, -3:].T)
        kept = (own.known.value == 1) | (own.known.exit > 1)
        naive.append(measures(happened[kept], own.risk[kept]))
    estimate, lower, upper = np.swapaxes(found, 0, 1)
    allowed = 3.5 * estimate.std(0) / np.sqrt(replicates)
    assert (abs(estimate.mean(0) - truth) < allowed).all()
    assert (abs(np.mean(naive, 0) - truth) > allowed).any()
    covered = ((lower < truth) & (truth < upper)).mean(0)
    assert (abs(covered - 0.9) < 3 * np.sqrt(0.9 * 0.1 / replicates)).all()


def test_calibration_holds_right_risks_and_not_halved_ones():
    rng, right, halved = np.random.default_rng(0), [], []
    for _ in range(50):
        risk, observed = validation.calibration(cohort(rng, 500)[0], 0.9)
        for found, stated in ((right, risk), (halved, risk / 2)):
            found.extend((observed.lower < stated) & (stated < observed.upper))
    assert abs(np.mean(right) - 0.9) < 3.5 * np.sqrt(0.9 * 0.1 / len(right))
    assert np.mean(halved) < 0.5


def test_the_plot_has_a_panel_for_each_pair_of_times():
    first, second = fit().plot_calibration(new(), since=[1, 2], time=5).axes
    assert second.get_title("left").startswith("time 2 to 5")
    subjects, (_, observed) = new().groupby("id").first(), first.lines[0].get_data()
    assert abs(observed.mean() - subjects.query("followed > 1")["event"].mean()) < 0.01


def test_dates_words_and_several_outcomes_give_the_same():
    def restated(rows):
        dates = {
            x: pd.Timestamp("2020") + pd.to_timedelta(rows[x], "D") for x in ("time", "followed")
        }
        return rows.assign(**dates, event=np.where(rows["event"], "left", "stayed"))

    model = {"value": ["value", "attacks"], "factors": 2, "noise": "constant", "transform": None}
    plain = approximate(table(), endpoint=EVENT, **model).validate(new(), **TIMES)
    event = nemo.Event("followed", "event", event="left")
    dated = approximate(restated(table()), endpoint=event, **model)
    found = dated.validate(restated(new()), since="2020-01-03", time="2020-01-06")
    assert dated.plot_survival().axes[0].texts[2].get_text() == "150"
    assert dated.check().survival["time"].dt.year.eq(2020).all()
    assert found["since"][0] == pd.Timestamp("2020-01-03")
    assert_allclose(found.iloc[:, -3:], plain.iloc[:, -3:], atol=1e-4)


def test_fitted_subjects_and_unknown_events_get_a_warning():
    rows = new().assign(**{x: new()[x].mask(new()["id"] < 3) for x in ("followed", "event")})
    with pytest.warns(UserWarning, match="unknown for 3 subjects"):
        fit().validate(rows, **TIMES)
    with pytest.warns(UserWarning, match="are in the fit"):
        fit().validate(table(), **TIMES)


@pytest.mark.parametrize(
    ("change", "times", "said"),
    [
        (lambda x: x.drop(columns="followed"), TIMES, "followed"),
        (lambda x: x.query("event == 1"), TIMES, "0 stayed free"),
        (lambda x: x.query("event == 0"), TIMES, "no events"),
        (lambda x: x, {"since": 3, "time": 2}, "later than"),
        (lambda x: x, {"since": [1, 2], "time": [3, 4, 5]}, "as many of each"),
        (lambda x: x, {"since": 1, "time": 9}, "longest follow-up"),
    ],
)
def test_what_cannot_be_judged_is_refused(change, times, said):
    with pytest.raises(ValueError, match=said):
        fit().validate(change(new()), **times)


def test_the_command_writes_the_table(tmp_path):
    fit().save(saved := tmp_path / "fit.nc")
    new().to_csv(data := tmp_path / "new.csv", index=False, sep=";", decimal=",")
    out = tmp_path / "out.csv"
    assert main(f"validate {saved} {data} --since 1 2 --until 5 --out {out}".split()) == 0
    assert_frame_equal(pd.read_csv(out), fit().validate(new(), since=[1, 2], time=5))
