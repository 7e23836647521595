"""Groups' curves between their visits, centiles of slopes, and the check of groups."""

import numpy as np
import pandas as pd
import pytest
from fits import approximate, pooled
from people import TIME, as_modelled, fitted, is_near, last_values, lines, normal, table_of, unequal
from scipy import stats

import nemo_jax as nemo
from nemo_jax._answers.cohort import Cohort
from nemo_jax._posterior import unseen


def seasons():
    """Two years' crops, each weighed on days of its own.

    The first is heavy on day 42 alone, and the second is left after day 63.
    """
    rng, tables = np.random.default_rng(0), []
    for year, days in enumerate([np.arange(0, 113, 14), np.arange(7, 64, 14)]):
        curves = 3 + np.sin(days / 25) + 0.2 * year + rng.normal(0, 0.5, (40, 1))
        curves += 0.3 * (year == 0) * (days == 42)
        table = nemo.from_matrix(rng.normal(curves, 0.05), days, 40 * year + np.arange(40))
        tables.append(table.assign(year=f"y{year}"))
    return pd.concat(tables)


@pytest.mark.filterwarnings("ignore::nemo_jax.DataWarning")
def test_a_groups_curve_does_not_wander_between_its_visits(monkeypatch):
    def changes(fit, year, first, second):
        return np.diff(pooled(fit.mean(at={"year": year}, time=[first, second], draws=True)))

    table = seasons()
    fit = approximate(table, covariates=["year"])
    monkeypatch.setattr(unseen, "all_partitions", lambda *_: ())
    vague = approximate(table, covariates=["year"])
    truth = np.sin(42 / 25) - np.sin(35 / 25)
    miss, seesaw = (abs(changes(x, "y1", 35, 42).mean() - truth) for x in (fit, vague))
    assert miss < seesaw / 2
    np.testing.assert_allclose(changes(fit, "y1", 63, 112), changes(vague, "y1", 63, 112))
    pd.testing.assert_frame_equal(fit.predict(table), vague.predict(table))


def test_the_means_rise_does_not_roughen_an_effect():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 25)
    table = nemo.from_matrix(rng.normal(rng.normal(size=(100, 1)), 0.5, (100, 25)), time)
    table["arm"] = table["id"] % 2

    def roughness(rise, **prior):
        risen = table.assign(value=table["value"] + rise * table["time"])
        fit = approximate(risen, covariates=["arm"], prior=nemo.Prior(**prior))
        return pooled(fit.effect("arm", time=0.5, derivative=1, draws=True)).std()

    assert roughness(100) < 1.25 * roughness(0) < roughness(100, amplitude_scale=1.0)


@pytest.mark.parametrize(("members", "share"), [(20, 0.03), (20, 0.5), (200, 0.9)])
def test_a_cohorts_quantiles_cover(members, share):
    replicates = 1000
    values = np.random.default_rng(0).normal(size=(1, members, replicates)).repeat(400, 0)
    cohort = Cohort(np.arange(members), np.zeros((members, 0)), *[np.arange(members)] * 2)
    [draws] = cohort.quantiles(values, np.array([share]))
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    covered = np.mean((lower < stats.norm.ppf(share)) & (stats.norm.ppf(share) < upper))
    # The weights are the same in all replicates, so their 400 draws add to the error.
    assert abs(covered - 0.9) < 3.5 * np.sqrt(0.09 * (1 / replicates + 1 / 400))


def test_velocity_centiles_are_each_groups_own():
    levels = np.array([5, 50, 90])
    table = fitted(unequal).centiles(levels, by="arm", time=3, derivative=1)
    slopes = np.outer([0.3, 0.9], stats.norm.ppf(levels / 100)).ravel() + 0.5 / np.sqrt(3)
    assert list(table.columns) == ["arm", "centile", "time", "estimate", "lower", "upper"]
    assert is_near(table, slopes)
    # The doubt about the mean's slope is common to the centiles. An sd of 150 has an error of 8%.
    ranges = [np.ptp(np.reshape(x, (2, 3)), axis=1) for x in (table["estimate"], slopes)]
    np.testing.assert_allclose(*ranges, rtol=0.25)


def test_velocity_centiles_are_in_the_users_units():
    rng = np.random.default_rng(0)

    def logs(count, time):
        return rng.normal(2, 0.5, (count, 1)) + rng.normal(0.2, 0.1, (count, 1)) * time

    table = nemo.from_matrix(np.exp(rng.normal(logs(200, TIME), 0.05)), TIME)
    slopes = np.diff(np.exp(logs(200_000, np.array([2.99, 3.01])))) / 0.02
    found = approximate(table, transform="log").centiles([10, 50, 90], time=3, derivative=1)
    assert is_near(found, np.percentile(slopes, [10, 50, 90]))


def test_the_check_has_each_groups_own_figures():
    groups = fitted(unequal).check().groups.set_index(["covariate", "level", "time", "statistic"])
    own = table_of(unequal).query("arm == 'b' and time == 5")["value"]
    expected = [own.mean(), own.std(), *own.quantile([0.1, 0.5, 0.9])]
    np.testing.assert_allclose(
        groups.sort_index().loc[("arm", "b", 5.0), "observed"].iloc[[3, 4, 0, 1, 2]], expected
    )
    assert len(groups) == 3 * TIME.size * 5 and ("all", "all", 0.0, "sd") in groups.index


def test_the_check_of_groups_sees_a_wrong_population():
    def inside(fit):
        sds = fit.check().groups.query("covariate == 'arm' and statistic == 'sd'")
        return sds["observed"].between(sds["lower"], sds["upper"]).mean()

    assert inside(fitted(unequal)) > 0.9 and inside(as_modelled(fitted(unequal))) < 0.2
    assert "groups, sd: " in str(fitted(unequal).check())


def test_too_few_values_leave_the_check_of_groups_empty():
    fit = approximate(nemo.from_matrix(lines(np.random.default_rng(0), 4), TIME))
    assert fit.check().groups.empty and fit.plot_checks(by="all").axes


def test_plots_of_slopes_show_the_tables():
    fit, rows = fitted(normal), table_of(normal).query("id == 3")
    [ax] = fit.plot_subjects([3], derivative=1).axes
    time, slope = ax.lines[0].get_data()
    expected = fit.predict(pd.DataFrame({"id": 3, "time": time}), derivative=1)["estimate"]
    np.testing.assert_allclose(slope, expected)
    [ax] = fit.plot_centiles([50], derivative=1, rows=rows).axes
    time, median = ax.lines[0].get_data()
    np.testing.assert_allclose(median, fit.centiles([50], time=time, derivative=1)["estimate"])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.diff(rows["value"]))
    assert ax.get_ylabel().startswith("Change in value")


def test_plots_by_group_have_each_groups_marks():
    fit = fitted(unequal, (150, 20))
    points = fit.plot_scores(by="arm").axes[0].collections
    assert [len(x.get_offsets()) for x in points] == [150, 20]
    assert len(fit.plot_scores(by="arm", factors=[1]).axes[0].containers) == 2
    titles = [ax.get_title("left") for ax in fit.plot_checks(by="arm").axes]
    assert [title.split(" of ")[1] for title in titles] == ["12 inside", "12 inside", "36 inside"]
    with pytest.raises(ValueError, match="by must be"):
        fit.plot_checks(by="sex")


def test_an_effects_sampling_error_is_not_taken_for_wiggles():
    """Its slope between two visits is about as well known as the change between them."""
    fit = fitted(normal)
    slope = pooled(fit.effect("arm", time=2.5, derivative=1, draws=True))
    change = np.diff(pooled(fit.effect("arm", time=[2, 3], draws=True)))
    assert slope.std() < 1.5 * change.std()


def test_responders_in_one_arm_are_a_class_of_its_own():
    def responders(rng, arm):
        falls = rng.random((arm.size, 1)) < 0.4 * arm[:, None]
        return rng.normal(rng.normal(30, 3, falls.shape) - 3 * falls * TIME, 1)

    fit, levels = fitted(responders, (100, 100)), [25, 50, 75]
    truth = np.percentile(last_values(responders, 1), levels)
    assert is_near(fit.centiles(levels, at={"arm": "b"}, time=5), truth)
    between = pd.DataFrame({"time": 5, "value": [20, 24], "arm": "b"})
    assert np.ptp(fit.centile_of(between)["estimate"]) < 10  # The truth is 4, and a normal's 20.


def test_a_tiny_group_leaves_the_others_their_own_spreads():
    table = table_of(unequal)
    table.loc[table["id"] < 2, "arm"] = "c"
    found = approximate(table, covariates=["arm"]).centiles([90], at={"arm": ["a", "b"]}, time=5)
    assert is_near(found, [np.percentile(last_values(unequal, arm), 90) for arm in (0, 1)])


def test_a_groups_sd_is_not_drawn_towards_the_others():
    def fanning(rng, arm):
        slopes = rng.normal(0, np.where(arm, 1, 0.2))[:, None]
        return rng.normal(rng.normal(30, 3, slopes.shape) + slopes * (TIME - 2.5), 1)

    slope = {"slope": lambda time, curves: (curves[..., -1] - curves[..., 0]) / 5}
    sds = (
        x.derive(slope, by="arm", summary="sd")
        for x in (fitted(fanning), as_modelled(fitted(fanning)))
    )
    assert [is_near(x, [0.2, 1]) for x in sds] == [True, False]


def test_curves_without_factors_have_no_sd():
    with pytest.raises(ValueError, match="no differences between subjects"):
        approximate(table_of(normal, (20, 20)), factors=0).derive("max", at={}, summary="sd")
