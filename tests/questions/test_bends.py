"""Numeric covariates whose effects bend."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import approximate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from people import TIME, is_near, lines
from scipy import stats
from scipy.special import expit

import nemo_jax as nemo
from nemo_jax._cli import main

DOSES = np.array([0, 5, 15, 100])


def saturating(dose):
    return 5 * dose / (dose + 4)


def study(x, response, seed=0, **others):
    """The effect grows with time, and is `response` at the end."""
    rng = np.random.default_rng(seed)
    values = rng.normal(lines(rng, x.size, 0.4) + np.outer(response(x), TIME / TIME[-1]), 0.5)
    table = nemo.from_matrix(values, TIME, np.arange(x.size))
    return table.assign(**{name: own[table["id"]] for name, own in ({"x": x} | others).items()})


def truth(response, x):
    return 20 + np.sqrt(TIME[-1]) + response(np.asarray(x))


@cache
def dosed():
    return approximate(study(DOSES.repeat(25), saturating), covariates=["x"])


@pytest.mark.parametrize(
    "sampler", ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
)
def test_means_by_dose_follow_the_bend_which_a_line_misses(sampler):
    table = study(DOSES.repeat(25), saturating)
    fit = nemo.Model(covariates=["x"]).fit(table, sampler=sampler, seed=1, progress=False)
    assert fit.smooth == ("x",) and fit.converged and "Bends:" in str(fit)
    assert is_near(fit.mean(by="x", time=5), truth(saturating, DOSES))
    straight = approximate(table, covariates=["x"], smooth=False)
    assert not straight.smooth
    assert not is_near(straight.mean(by="x", time=5), truth(saturating, DOSES))


def test_bands_widen_between_the_doses():
    means = dosed().mean(at={"x": [15, 55, 100]}, time=5)
    before, between, after = means["upper"] - means["lower"]
    assert between > 1.2 * max(before, after)


def test_groups_coded_as_numbers_get_the_means_that_categories_do():
    table = study(np.repeat([1, 2, 3, 4], 25), lambda x: np.array([0, 0, 3, -2, 1])[x])
    numbers = approximate(table, covariates=["x"]).mean(by="x")
    words = approximate(table.assign(x=table["x"].map("group {}".format)), covariates=["x"])
    means = words.mean(by="x")
    assert (
        abs(numbers["estimate"] - means["estimate"]) < (means["upper"] - means["lower"]) / 3
    ).all()


def test_the_effect_stays_the_least_squares_slope_on_either_scale():
    effect = dosed().effect("x", time=5)
    slope = np.polyfit(DOSES, dosed().mean(by="x", time=5)["estimate"], 1)[0]
    assert effect["estimate"][0] == pytest.approx(slope, rel=1e-6)
    assert_frame_equal(dosed().effect("x", time=5, scale="response"), effect)
    table = study(DOSES.repeat(25), saturating)
    logs = approximate(
        table.assign(value=np.exp(table["value"] / 5)), covariates=["x"], transform="log"
    )
    means = logs.mean(by="x", time=5, scale="response", draws=True).to_numpy().reshape(-1, 4)
    drawn = logs.effect("x", time=5, scale="response", draws=True).to_numpy().ravel()
    assert_allclose(drawn, np.polyfit(DOSES, means.T, 1)[0])


def test_contrasts_predictions_and_centiles_follow_the_bend():
    fit = dosed()
    means = fit.mean(by="x", time=5)["estimate"].to_numpy()
    assert_allclose(fit.effect("x", time=5, reference=0)["estimate"], means[1:] - means[0])
    rows = pd.DataFrame({"id": 900 + DOSES, "time": 5.0, "x": DOSES})
    assert_allclose(fit.predict(rows)["estimate"], means, atol=0.05)
    changed = fit.predict(rows.assign(id=0))["estimate"].to_numpy()
    assert_allclose(changed - changed[0], means - means[0], atol=0.05)
    assert_allclose(fit.centile_of(rows.assign(value=means))["estimate"], 50, atol=3)
    assert_allclose(fit.centiles([50], by="x", time=5)["estimate"], means, atol=0.05)


def test_only_the_covariate_that_bends_is_chosen_from_two_that_go_together():
    x, other = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 300).T
    fit = approximate(study(x, np.square, other=other), covariates=["other", "x"])
    assert fit.smooth == ("x",)
    assert is_near(fit.mean(at={"x": [-1.5, 0, 1.5]}, time=5), truth(np.square, [-1.5, 0, 1.5]))


def test_a_bend_with_several_turns():
    x, at = np.random.default_rng(0).uniform(0, 10, 200), np.array([2.4, 3.9, 5.5])
    fit = approximate(study(x, lambda x: 10 * np.sin(2 * x)), covariates=["x"])
    assert is_near(fit.mean(at={"x": at}, time=5), truth(lambda x: 10 * np.sin(2 * x), at))


def test_groups_that_differ_in_level_alone_keep_their_means_beside_precise_values_and_slips():
    rng, code = np.random.default_rng(0), np.repeat([1, 2, 3], 8)
    levels = rng.normal(np.array([0, 270, 520, 550])[code], 35)
    values = rng.normal(levels[:, None] + TIME, 2)
    values[0, 2] += 200
    table = nemo.from_matrix(values, TIME, np.arange(code.size))
    fit = approximate(table.assign(x=code[table["id"]]), covariates=["x"])
    assert_allclose(fit.mean(by="x", time=0)["estimate"], levels.reshape(3, -1).mean(1), atol=8)


def test_a_spread_that_grows_with_the_covariate_is_no_bend():
    def table(seed):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(size=100)
        rows = nemo.from_matrix(rng.normal(lines(rng, 100, x), 0.5), TIME, np.arange(100))
        return rows.assign(x=x[rows["id"]])

    fits = (approximate(table(seed), covariates=["x"], noise="constant") for seed in range(20))
    assert sum(bool(fit.smooth) for fit in fits) <= stats.binom.ppf(0.995, 20, 0.05)


def test_a_line_through_few_values_is_said_to_be_one_and_so_is_a_bends_extrapolation():
    fit = approximate(study(DOSES.repeat(25), lambda x: x / 30), covariates=["x"])
    assert "None is clear for x" in str(fit) and "smooth=['x']" in str(fit)
    with pytest.warns(UserWarning, match="'x' is from 0 to 100"):
        dosed().mean(at={"x": 600})


def test_a_straight_effect_is_seldom_given_a_bend():
    tables = (study(DOSES.repeat(15), lambda x: x / 30, seed) for seed in range(40))
    bent = sum(bool(approximate(table, covariates=["x"]).smooth) for table in tables)
    assert bent <= stats.binom.ppf(0.995, 40, 0.05)


def test_a_bend_under_a_link():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 300)
    odds = 1 - x**2 + rng.normal(0, 0.5, 300)
    table = nemo.from_matrix(rng.random((300, 6)) < expit(odds)[:, None], TIME, np.arange(300))
    fit = approximate(table.assign(x=x[table["id"]]), covariates=["x"], family="logit")
    assert is_near(fit.mean(at={"x": [-1.5, 0, 1.5]}, time=2), np.array([-1.25, 1, -1.25]))


def test_a_named_one_may_bend_though_it_does_not_and_the_papers_prior_takes_none():
    table = study(DOSES.repeat(25), lambda x: x / 30)
    fit = approximate(table, covariates=["x"], smooth=["x"])
    assert fit.smooth == ("x",) and is_near(
        fit.mean(by="x", time=5), truth(lambda x: x / 30, DOSES)
    )
    bent = study(DOSES.repeat(25), saturating)
    assert not approximate(bent, covariates=["x"], factors=2, prior=nemo.Prior.paper()).smooth
    problem = nemo.Model(covariates=["x"], smooth="x", factors=1).problem(table)
    assert len(problem.covariates) == 1 + DOSES.size


def test_other_units_give_the_same_means():
    table = study(DOSES.repeat(25), saturating).assign(x=lambda rows: 7 + rows["x"] / 1000)
    means = approximate(table, covariates=["x"]).mean(by="x")
    assert_allclose(means["estimate"], dosed().mean(by="x")["estimate"], atol=1e-6)


def test_what_cannot_bend_is_refused():
    table = study(np.repeat([0, 1], 10), lambda x: x)
    with pytest.raises(nemo.DataError, match=r"three values or more.*out of smooth="):
        approximate(table, covariates=["x"], smooth=["x"])
    for wrong in (["age"], True, 3):
        with pytest.raises(ValueError, match="in covariates= too"):
            nemo.Model(covariates=["x"], smooth=wrong)


def test_the_plot_is_of_the_means():
    [ax] = dosed().plot_mean_against("x", time=5).axes
    x, y = ax.lines[0].get_data()
    assert set(DOSES) < set(x) and ax.lines[1].get_xdata().tolist() == DOSES.tolist()
    assert_allclose(y, dosed().mean(at={"x": x}, time=5)["estimate"])
    plain = study(DOSES.repeat(25), saturating).query("time == 5").groupby("x")["value"].mean()
    assert_allclose(ax.lines[2].get_xydata(), plain.reset_index())
    assert len(dosed().plot_mean_against("x").axes) == 3
    with pytest.raises(nemo.DataError, match="this model has 'x'"):
        dosed().plot_mean_against("time")


def test_the_command_line_keeps_the_bend_or_forbids_it(tmp_path):
    study(DOSES.repeat(25), saturating).to_csv(data := tmp_path / "data.csv", index=False)
    flags = f"fit {data} --covariate x --sampler approximate --seed 1 --out".split()
    assert main([*flags, str(tmp_path / "bent")]) == 0
    loaded = nemo.load(tmp_path / "bent" / "fit.nc")
    assert_frame_equal(loaded.mean(at={"x": [2, 50]}), dosed().mean(at={"x": [2, 50]}))
    assert is_near(loaded.extend(50, progress=False).mean(by="x", time=5), truth(saturating, DOSES))
    assert (tmp_path / "bent" / "mean_against_x.csv").exists()
    assert main([*flags, str(tmp_path / "straight"), "--no-smooth"]) == 0
    assert not nemo.load(tmp_path / "straight" / "fit.nc").smooth
