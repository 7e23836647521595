"""Areas, peaks and crossings: of known functions, of subjects' curves, and of populations."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import quick
from fits import approximate, binary, drug, pooled, saved, trial
from numpy.testing import assert_allclose, assert_array_equal

import nemo_jax as nemo
from nemo_jax._answers.quantities import NAMED

# So coarse and uneven that the nearest point would be wrong by up to 0.05.
TIME = np.sort(np.r_[np.linspace(0, 6, 61), 1.03, 4.42])
PHASE = np.array([[0.13], [0.71]])


@pytest.mark.parametrize(
    ("what", "expected"),
    [
        (NAMED["auc"].reduce, np.cos(PHASE) - np.cos(6 - PHASE)),
        (NAMED["average"].reduce, (np.cos(PHASE) - np.cos(6 - PHASE)) / 6),
        (NAMED["max"].reduce, 1),
        (NAMED["min"].reduce, -1),
        (NAMED["time_of_max"].reduce, PHASE + np.pi / 2),
        (NAMED["time_of_min"].reduce, PHASE + 3 * np.pi / 2),
        (NAMED["max_slope"].reduce, 1),
        (NAMED["time_of_max_slope"].reduce, PHASE),
        (NAMED["min_slope"].reduce, -1),
        (NAMED["time_of_min_slope"].reduce, PHASE + np.pi),
        (nemo.Crossing(0.5), PHASE + np.pi / 6),
        (nemo.Crossing(0.5, "down"), PHASE + 5 * np.pi / 6),
        (nemo.Crossing(1.5), np.nan),
        (nemo.TimeIn(0.5), 2 * np.pi / 3),
        (nemo.TimeIn(high=0.5), 6 - 2 * np.pi / 3),
        (nemo.TimeIn(0, 0.5), np.pi / 3),
    ],
)
def test_quantities_of_a_sine(what, expected):
    assert_allclose(what(TIME, np.sin(TIME - PHASE)), np.ravel(expected + 0 * PHASE), atol=4e-3)


def test_a_peak_at_an_end_stays_there():
    curves = np.stack([np.sqrt(TIME + 1), np.exp(-TIME), 0 * TIME])
    assert_array_equal(NAMED["time_of_max"].reduce(TIME, curves), [6, 0, 0])
    assert_allclose(NAMED["max"].reduce(TIME, curves), [np.sqrt(7), 1, 0])


def predicted(fit, row, time, **options):
    """(draw, time) curves of the subject in this row."""
    ids = {x: row[x] for x in (fit.model.subject, fit.model.visit) if x}
    rows = pd.DataFrame(ids | {fit.model.time: time})
    return pooled(fit.predict(rows, draws=True, **options))


@pytest.mark.parametrize(
    "case", ["drug", "ordinal", "extra_zeros", "0.2.0/uneven_noise", "0.2.0/serial_visits"]
)
def test_a_subjects_quantities_are_those_of_its_predicted_curve(case):
    fit, table = drug() if case == "drug" else saved(case)
    column, row = table[fit.model.time], table.iloc[-1]
    over = tuple(np.quantile(column, [0.05, 0.8]))
    time = np.linspace(*over, 1201)
    curves = predicted(fit, row, time)
    draws = fit.derive(["auc", "max", "time_of_max"], over=over, draws=True)
    ids = [x for x in (fit.model.subject, fit.model.visit) if x]
    own = np.all([draws[name] == row[name] for name in ids], 0)
    area, top, when = pooled(draws[..., own]).T
    assert_allclose(area, np.trapezoid(curves, time), rtol=1e-3, atol=1e-3)
    assert_allclose(top, curves.max(1), rtol=1e-3, atol=1e-3)
    assert np.quantile(abs(when - time[curves.argmax(1)]), 0.95) < 1e-3 * np.ptp(time)


def test_given_subjects_are_summed_up_as_the_fitted_ones():
    fit, table = trial()
    given = table[table["patient"] < 3].assign(patient=lambda x: "new " + x["patient"].astype(str))
    new, fitted = fit.derive("auc", given=given), fit.derive("auc")[:3]
    assert list(new["patient"]) == ["new 0", "new 1", "new 2"]
    width = (fitted["upper"] - fitted["lower"]).to_numpy()
    assert (0.15 * width > abs(new.iloc[:, -3:] - fitted.iloc[:, -3:]).to_numpy().T).all()


def test_a_historical_term_is_in_a_subjects_area_and_a_concurrent_one_has_no_peak():
    fit, table = saved("dates_and_terms")
    days = pd.date_range(table["day"].min(), table["day"].max(), periods=200)
    curves = predicted(fit, table.iloc[0], days)
    average = pooled(fit.derive("average", draws=True))[:, 0]
    assert average.mean() == pytest.approx(curves.mean(), abs=0.5 * average.std())
    with pytest.raises(ValueError, match=r"jumps with the concurrent term.*'auc'"):
        fit.derive("max")


def test_times_come_back_as_dates():
    fit, table = saved("dates_and_terms")
    peak = fit.derive("time_of_max", by="arm")
    assert peak["estimate"].between(table["day"].min(), table["day"].max()).all()
    mixed = fit.derive(["auc", "time_of_max"], by="arm", contrast=True)["estimate"]
    assert isinstance(mixed[0], float)
    assert abs(mixed[1] - peak["estimate"].diff()[1]) < pd.Timedelta("1s")


def test_a_crossing_that_may_not_happen_has_its_probability():
    fit, _ = trial()
    table, draws = (fit.derive(nemo.Crossing(12), draws=x) for x in (False, True))
    lowest, highest = (pooled(fit.derive(x, draws=True)) for x in ("min", "max"))
    assert_allclose(table["probability"], ((lowest < 12) & (highest > 12)).mean(0), atol=0.003)
    never, perhaps = table["probability"] == 0, table["probability"].between(0.1, 0.9)
    assert len(table) == 90 and never.any() and perhaps.any()
    assert table[never]["estimate"].isna().all()
    assert_allclose(table[perhaps]["estimate"], np.nanmean(pooled(draws)[:, perhaps], 0))


def test_a_difference_in_area_is_the_average_effect():
    fit, _ = binary()
    area = fit.derive("auc", over=(1, 6), by="arm", contrast=True, reference="b", draws=True)
    effect = fit.effect("arm", over=(1, 6), reference="b", scale="response", draws=True)
    assert list(area["arm"]) == ["a", "c"]
    assert_allclose(area, 5 * effect, atol=1e-4)


@pytest.mark.parametrize(("case", "by"), [(trial, "arm"), (drug, "meal"), (binary, "sex")])
def test_the_fitted_subjects_stand_for_the_population(case, by):
    """As a function, the area goes by the subjects, and by name it is integrated.

    The subjects of one group leave a little more doubt than a model of all.
    """
    draws = case()[0].derive(["auc", lambda t, y: np.trapezoid(y, t)], by=by, draws=True)
    integrated, averaged = pooled(draws)[:, ::2], pooled(draws)[:, 1::2]
    assert (abs(np.median(averaged, 0) - np.median(integrated, 0)) < 0.7 * integrated.std(0)).all()
    assert_allclose(averaged.std(0), integrated.std(0), rtol=0.35)


def test_a_groups_peak_is_the_average_of_its_subjects_peaks():
    fit, table = drug()
    what, fed = ["max", "time_of_max", nemo.Crossing(8)], table["meal"] == "fed"
    own = fit.derive(what, over=(0.5, 8), draws=True)
    own = pooled(own[..., np.isin(own["subject"], table["subject"][fed])]).reshape(1000, -1, 3)
    population = fit.derive(what, at={"meal": "fed"}, over=(0.5, 8))
    error = (population["upper"] - population["lower"]) / 4
    assert (abs(population["estimate"] - np.nanmean(own, (0, 1))) < 0.3 * error).all()
    assert_allclose(population["probability"], 1 - np.isnan(own).mean((0, 1)))
    assert 0.1 < population["probability"][2] < 0.9
    spread = fit.derive("max", at={"meal": "fed"}, over=(0.5, 8), summary="sd")
    assert spread["estimate"][0] == pytest.approx(own[..., 0].std(1, ddof=1).mean(), rel=0.1)
    with pytest.raises(ValueError, match="is of a population"):
        fit.derive("max", summary="sd")


def test_a_ratio_and_names_of_ones_own():
    fit, _ = drug()
    levels = pooled(fit.derive("auc", by="meal", draws=True))
    ratio = fit.derive({"exposure": "auc"}, by="meal", contrast="ratio")
    assert list(ratio.iloc[0, :2]) == ["fed", "exposure"]
    fasted, fed = fit.derive("auc", by="meal")["estimate"]
    assert ratio["estimate"][0] == pytest.approx(fed / fasted)
    assert ratio["upper"][0] == pytest.approx(np.quantile(levels[:, 1] / levels[:, 0], 0.975))


def test_with_no_factors_and_no_covariates_everyone_is_the_mean():
    fit = approximate(nemo.simulate.noise(subjects=10).table, factors=0)
    assert_allclose(fit.derive("max")["estimate"], fit.derive("max", at={})["estimate"][0])


def test_memory_does_not_grow_with_the_subjects():
    """All curves at once would be 4,000 × 100 × 260 numbers, or 830 MB."""
    fit = approximate(nemo.simulate.sparse(subjects=4000, points=3).table, factors=2)
    few = quick.changed(fit._posterior, scores=fit._posterior.scores[:, ::10])
    tracemalloc.start()
    try:
        table = nemo.Fit(replace(fit._result, posterior=few)).derive("max")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(table) == 4000 and peak < 100e6


@pytest.mark.parametrize(
    ("what", "options", "message"),
    [
        ("AUC", {}, "Did you mean 'auc'"),
        ([], {}, "at least one quantity"),
        (nemo.Crossing, {}, r"nemo.Crossing\(140\)"),
        (lambda time, curves: curves.max(), {}, r"must return numbers of shape.*axis=-1"),
        (lambda time, curves: curves.max(0), {"by": "arm"}, "Reduce the last axis"),
        ("auc", {"over": (4, 4)}, "must end after it starts"),
        ("auc", {"over": 4}, "a first and a last time"),
        ("auc", {"over": (1, 40)}, "outside the fitted range"),
        ("auc", {"contrast": True}, "by='arm'"),
        ("auc", {"by": "arm", "contrast": "odds"}, "'ratio'"),
        ("auc", {"by": "arm", "reference": "treated"}, "contrast=True"),
        ("auc", {"by": "arm", "contrast": True, "reference": "drug"}, "no level 'drug'"),
        ("auc", {"by": "arm", "given": {}}, "cannot go with given="),
    ],
)
def test_errors_say_what_to_change(what, options, message):
    with pytest.raises(ValueError, match=message):
        trial()[0].derive(what, **options)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (nemo.Crossing, ["high"]),
        (nemo.Crossing, [1, "rising"]),
        (nemo.TimeIn, [5, 5]),
        (nemo.TimeIn, [np.nan, 5]),
        (nemo.TimeIn, []),
    ],
)
def test_levels_are_checked(kind, arguments):
    with pytest.raises(ValueError, match=r"must be|needs"):
        kind(*arguments)
