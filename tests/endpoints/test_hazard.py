"""A hazard that reads the curves, on cohorts whose answers are known.

The cohorts are large and the intervals are of 99.9%, so a right fit passes and a biased one fails.
"""

from dataclasses import replace
from functools import cache

import events
import numpy as np
import pandas as pd
import pytest
from cohorts import EVENT, ON_SCORES
from events import FINE, VISITS
from fits import approximate
from numpy.testing import assert_allclose

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._curves import hazard
from nemo_jax._posterior.follow_up import Fates, product_limit
from nemo_jax._table import Endpoints

SURE = {"prob": 0.999}
ENDS = ["estimate", "lower", "upper"]
CAUSES = replace(EVENT, event=["relapse", "death"])


def covers(table, truth):
    return bool(((table["lower"] < truth) & (truth < table["upper"])).all())


def cohort(seed, count, log_hazard):
    """The noisy values, the times of the event, and the true curves at the visits."""
    rng = np.random.default_rng(seed)
    start, slope = events.lines(rng, count)
    when = events.event_times(rng, log_hazard(start + slope * FINE, slope))
    return rng.normal(start + slope * VISITS, 0.7), when, start + slope * VISITS


def falling(value, slope):
    return -4 - 0.4 * value - 0.8 * slope


@cache
def plain():
    values, when, _ = cohort(0, 1500, falling)
    age = np.random.default_rng(1).normal(60, 10, 1500)
    rows = events.table(values, when, age=age)
    return rows, approximate(rows, endpoint=EVENT, covariates=["age"])


def test_hazard_ratios_are_per_unit_of_the_value_the_slope_and_each_covariate():
    found = plain()[1].hazard_ratios(**SURE)
    assert found["term"].tolist() == ["value", "slope", "age"] and (found["per"] == 1).all()
    assert covers(found, np.exp([-0.4, -0.8, 0])) and (found["upper"][:2] < 1).all()
    scaled = plain()[1].hazard_ratios(per={"age": 10, "slope": -0.5}, **SURE)
    assert_allclose(scaled["estimate"], found["estimate"] ** [1, -0.5, 10])


def test_in_days_a_slopes_ratio_is_for_a_rise_that_subjects_have():
    rows, in_years = plain()
    rows = rows.assign(time=365 * rows["time"], followed=365 * rows["followed"])
    found = approximate(rows, endpoint=EVENT, covariates=["age"]).hazard_ratios()
    assert found["per"].tolist() == [1, 0.001, 1]
    assert_allclose(found[ENDS], in_years.hazard_ratios(per={"slope": 0.365})[ENDS], rtol=1e-3)


def test_of_subjects_at_one_level_the_one_who_is_getting_worse_has_the_highest_risk():
    values = [[1, -1, -3], [-3, -3, -3], [-5, -4, -3]]
    given = events.table(np.array(values), np.full(3, 2), times=VISITS[:3], age=np.full(3, 60))
    assert plain()[1].risk(4, given=given)["estimate"].is_monotonic_decreasing


def test_risks_of_new_subjects_are_calibrated():
    values, when, _ = cohort(2, 1200, falling)
    rows = events.table(values, when, age=np.full(1200, 60)).query("followed > 2")
    risks = plain()[1].risk(5, given=rows, since=2)["estimate"].to_numpy()
    happened = when[when > 2] < 5
    for own in np.array_split(risks.argsort(), 3):
        error = np.sqrt((risks[own] * (1 - risks[own])).sum() * 2)  # The fit adds as much again.
        assert abs((happened - risks)[own].sum()) < 3.3 * error


def test_the_mean_of_the_event_free_is_theirs_and_not_the_cohorts():
    fitted, (_, when, curves) = plain()[1], cohort(3, 40_000, falling)
    found = fitted.mean(time=[2, 5], among="event_free", **SURE)
    assert covers(found, [curves[when > t, t].mean() for t in (2, 5)])
    assert covers(fitted.mean(time=5, **SURE), -5) and not covers(found[1:], -5)
    assert "still free" in found.attrs["caption"] and "nobody" not in found.attrs["caption"]
    assert "still free" in fitted.plot_mean(among="event_free").get_suptitle()


def test_each_of_two_outcomes_has_its_own_ratios():
    rng = np.random.default_rng(4)
    (start, slope), (other, rate) = events.lines(rng, 800), events.lines(rng, 800)
    when = events.event_times(rng, -3 - 0.4 * (start + slope * FINE) + 0.2 * (other + rate * FINE))
    rows = events.table(rng.normal(start + slope * VISITS, 0.7), when)
    rows["other"] = 10 * events.table(rng.normal(other + rate * VISITS, 0.7), when)["value"]
    fitted = approximate(
        rows, value=["value", "other"], endpoint=replace(EVENT, association="value")
    )
    found = fitted.hazard_ratios(**SURE)
    assert found["outcome"].tolist() == ["value", "other"] and covers(found, np.exp([-0.4, 0.02]))
    assert fitted.hazard_ratios(per={("other", "value"): 10})["per"].tolist() == [1, 10]


def test_a_covariates_wiggles_between_irregular_visits_are_no_evidence_of_slopes(monkeypatch):
    """At any one instant, the effect's own slope varies more than the subjects' do."""

    def width(covariates):
        slope = approximate(rows, endpoint=EVENT, covariates=covariates).hazard_ratios().iloc[1]
        return np.log(slope["upper"] / slope["lower"])

    rng = np.random.default_rng(12)
    (start, slope), times = events.lines(rng, 400), rng.exponential(0.8, (400, 12)).cumsum(1)
    start, slope, times = start / 1.5, (slope + 1) / 2, times - times[:, :1]
    when = events.event_times(rng, -2.5 + 0.7 * (start + slope * FINE))
    rows = events.table(
        rng.normal(start + slope * times, 0.5), when, times=times, arm=np.arange(400) % 2
    )
    rows = rows.query("time <= 6")
    least = 0.85 * width([])
    assert width(["arm"]) > least
    monkeypatch.setattr(hazard, "WINDOW", (0.01, 0.01))
    assert width(["arm"]) < least


def test_an_effect_that_changes_with_time_is_found_and_a_steady_one_is_left():
    def trial(seed, count, late):
        effect = np.outer(np.arange(count) % 2, np.where(FINE < 2, 1.2, late))
        return cohort(seed, count, lambda value, _: -2.6 - 0.2 * value + effect)[:2]

    arm = np.array(["a", "b"] * 400)
    crossing, steady = (
        approximate(events.table(*trial(5, 800, x), arm=arm), endpoint=EVENT, covariates=["arm"])
        for x in (-1.5, 1.2)
    )
    truth = (trial(6, 40_000, -1.5)[1] > 2).reshape(-1, 2).mean(0)
    assert covers(crossing.survival(time=2, by="arm", **SURE), truth)
    ratios = crossing.hazard_ratios(time=[1, 4], **SURE).query("term == 'arm[b]'")
    assert covers(ratios, np.exp([1.2, -1.5])) and not covers(ratios, 1)
    assert "changes with time" in str(crossing) and "changes with time" not in str(steady)
    assert "changes with time" in crossing.hazard_ratios().attrs["caption"]


def late_entrants(count=2500):
    values, when, _ = cohort(7, count, lambda value, _: -3.4 - 0.6 * value)
    return events.table(values, when, np.arange(count) % 5), when


def test_late_entry_gives_the_whole_population_where_the_scores_model_does_not():
    rows, when = late_entrants()
    fitted, old = (approximate(rows, endpoint=x) for x in (EVENT, ON_SCORES))
    assert covers(fitted.mean(time=4, **SURE), -4) and not covers(old.mean(time=4, **SURE), -4)
    assert covers(fitted.survival(time=5, **SURE), (when > 5).mean())
    assert "allows for late entry" in str(fitted) and "healthier than the population" in str(old)
    assert fitted.check().survival["p_value"].between(0.001, 0.999).all()


def test_the_approximate_fit_refuses_late_entry_in_clusters():
    rows = late_entrants(200)[0]
    with pytest.raises(nemo.DataError, match="cannot allow for that within clusters"):
        approximate(rows.assign(site=rows["id"] // 20), endpoint=EVENT, cluster="site")


@pytest.mark.parametrize("jitter", [0, 0.4])
def test_a_stopping_rule_does_not_bias_the_mean(jitter):
    rng = np.random.default_rng(8)
    times = VISITS + jitter * rng.uniform(-1, 1, (600, 7)) * (VISITS % 6 > 0)
    start, slope = events.lines(rng, 600)
    values = rng.normal(start + slope * times, 1.5)
    low = values[:, :-1] < -4
    when = np.where(low.any(1), times[np.arange(600), low.argmax(1)] + 0.1, np.inf)
    rows = events.table(values, when, times=times)
    fitted, old = (approximate(rows, endpoint=x) for x in (EVENT, ON_SCORES))
    assert covers(fitted.mean(time=6, **SURE), -6) and not covers(old.mean(time=6, **SURE), -6)
    assert covers(fitted.survival(time=4.6, **SURE), (when > 4.6).mean())
    assert fitted.hazard_ratios()["term"].iloc[-1] == "last residual"
    assert not covers(fitted.association()[:1], 0)
    ruled_out = approximate(rows, endpoint=replace(EVENT, stopping_rule=False))
    assert ruled_out.hazard_ratios()["term"].tolist() == ["value", "slope"]
    assert "stopping rule" in str(fitted) and "stopping rule" not in str(plain()[1])


def competing_cohort(seed, count):
    values, relapse, _ = cohort(seed, count, lambda value, _: -3.4 - 0.4 * value)
    death = np.random.default_rng(seed + 100).exponential(1 / 0.15, count)
    when = np.minimum(relapse, death)
    return values, when, np.where(when > 6, "no", np.where(relapse < death, "relapse", "death"))


@cache
def competing():
    values, when, status = competing_cohort(9, 1000)
    rows = events.table(values, when, event=status, arm=np.array(["a", "b"] * 500))
    return rows, approximate(rows, endpoint=CAUSES, covariates=["arm"])


def test_incidences_are_those_with_the_other_cause_competing_and_add_up():
    fitted, (_, when, status) = competing()[1], competing_cohort(10, 40_000)
    found = fitted.incidence(time=5, **SURE)
    assert found["cause"].tolist() == ["relapse", "death"]
    assert covers(found, [((when < 5) & (status == x)).mean() for x in found["cause"]])
    free = fitted.survival(time=5)["estimate"].item()
    assert found["estimate"].sum() + free == pytest.approx(1)
    assert covers(fitted.incidence(time=5, by="arm", contrast=True, **SURE), 0)
    assert covers(fitted.hazard_ratios(**SURE), np.exp([-0.4, 0, 0, 0, 0, 0]))
    given = competing()[0].query("id < 5")
    risks = [fitted.risk(5, given=given, since=1, cause=x) for x in (None, "relapse", "death")]
    assert_allclose(risks[0]["estimate"], risks[1]["estimate"] + risks[2]["estimate"])
    checked = fitted.check().survival
    assert set(checked["cause"]) == {"relapse", "death"}
    assert checked["p_value"].between(0.001, 0.999).all()


def test_aalen_johansen_is_the_share_with_the_cause_and_the_weights_agree_with_it():
    rng = np.random.default_rng(11)
    known = Endpoints(rng.integers(1, 3, 200), np.zeros(200), rng.integers(1, 9, 200).astype(float))
    steps, shares = product_limit(known, 2)
    assert_allclose(shares, [((known.exit <= x) & (known.value == 2)).mean() for x in steps])
    known = known._replace(value=known.value * (rng.random(200) < 0.7))
    (steps, shares), fates = product_limit(known, 2), Fates(known, 5, [1])
    assert fates.weights(np.ones(200)) @ fates.happened == pytest.approx(shares[steps == 5].item())


def test_a_saved_fit_of_two_causes_gives_the_same_tables_and_plots_them(tmp_path):
    fitted = competing()[1]
    fitted.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert loaded.model == fitted.model and str(loaded) == str(fitted)
    ratios, incidence = loaded.hazard_ratios(), loaded.incidence(time=6, by="arm")
    pd.testing.assert_frame_equal(ratios, fitted.hazard_ratios())
    assert_allclose(loaded.plot_hazard_ratios().axes[0].lines[0].get_xdata(), ratios["estimate"])
    ends = [x.get_ydata()[-1] for ax in fitted.plot_incidence(by="arm").axes for x in ax.lines[:2]]
    assert_allclose(ends, incidence["estimate"], rtol=1e-4)


def test_the_commands_take_causes(tmp_path):
    rows, folder, out = competing()[0].query("id < 100"), tmp_path / "out", tmp_path / "risk.csv"
    rows.to_csv(data := tmp_path / "data.csv", index=False)
    event = ["--event", "followed", "event", "--event-value", "relapse", "--event-value", "death"]
    run = ["--association", "value", "--sampler", "approximate", "--out", str(folder)]
    assert main(["fit", str(data), *event, *run]) == 0
    assert pd.read_csv(folder / "hazard_ratios.csv")["term"].tolist() == ["value"] * 2
    assert main(["risk", str(folder), "5", "--cause", "death", "--out", str(out)]) == 0
    assert_allclose(pd.read_csv(out), nemo.load(folder / "fit.nc").risk(5, cause="death"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
def test_chains_fit_the_hazard_of_curves_that_do_not_differ():
    rows, when = late_entrants(300)
    model = nemo.Model(factors=0, endpoint=replace(EVENT, stopping_rule=False))
    fitted = model.fit(rows, chains=2, draws=200, seed=1, progress=False)
    assert covers(fitted.survival(time=4, **SURE), (when > 4).mean())


def validated(death):
    rows, fitted = competing()
    return fitted.validate(rows.replace({"event": {"death": death}}), since=1, time=5)


def refit(**options):
    rows = competing()[0].assign(joined=lambda x: x["followed"] + (x["id"] == 3))
    return approximate(rows, endpoint=replace(CAUSES, **options))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: refit(event=["relapse", "stroke"]), "cause 'stroke' never occurs"),
        (lambda: refit(event=["death", "Death"]), "names 'death' twice"),
        (lambda: refit(entry="joined"), "an entry after the event.* subject 3"),
        (lambda: refit(association="scores"), "Competing causes need"),
        (lambda: refit(association="slope"), "association must be"),
        (lambda: validated("Died"), "holds 'Died', but in the fitted table"),
        (lambda: competing()[1].incidence(cause="stroke"), "cause must be among"),
        (lambda: competing()[1].hazard_ratios(per={"age": 10}), "per must be a dict whose keys"),
        (lambda: competing()[1].mean(among="event_free", derivative=1), "takes no"),
    ],
)
def test_mistakes_get_clear_errors(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
