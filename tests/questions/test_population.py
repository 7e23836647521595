"""Answers about people who are not normal: skewed, unequal, of two kinds, or at a bound."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import quick
from fits import approximate, pooled
from numpy.testing import assert_allclose
from people import (
    TIME,
    as_modelled,
    fitted,
    flares,
    is_near,
    last_values,
    lines,
    normal,
    scale_of_points,
    table_of,
    two_kinds,
    unequal,
)
from scipy import stats

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._posterior.distributions.mixture import (
    Likelihoods,
    Mixture,
    Within,
    maximise,
    sample,
    update,
    within_reach,
)


def test_a_mixtures_evidence_is_the_normal_integral():
    rng = np.random.default_rng(0)
    design, values = rng.normal(size=(5, 3, 2)), rng.normal(size=(5, 3))
    data = Likelihoods((design.mT @ design).T, np.einsum("nrk,nr->kn", design, values))
    means, roots = rng.normal(size=(1, 2, 2)), np.tril(rng.normal(size=(1, 2, 2, 2)))
    found = Within.of(Mixture(np.array([[0.3, 0.7]]), means, roots), data).log_evidence[0]
    for unit, which in np.ndindex(5, 2):
        half = design[unit] @ roots[0, which]
        law = stats.multivariate_normal(design[unit] @ means[0, which], half @ half.T + np.eye(3))
        expected = law.logpdf(values[unit]) - stats.norm.logpdf(values[unit]).sum()
        assert found[which, unit] == pytest.approx(expected + np.log([0.3, 0.7][which]))


def test_one_normals_draws_are_its_posterior():
    """Against a grid, under the priors N(0, 25) and inverse χ² with 1 degree of freedom."""
    rng, vague = np.random.default_rng(0), Mixture.vague(1, 1)
    doubt = rng.uniform(0.2, 2, 12)
    values = rng.normal(1, np.sqrt(2 + doubt))
    data = Likelihoods(1 / doubt[None, None], (values / doubt)[None])
    step = partial(update, vague, data)
    mode = maximise(vague, step)[0]
    draws = Mixture(
        *map(np.concatenate, zip(*(sample(mode, step, rng) for _ in range(10)), strict=True))
    )
    mean, log_variance = np.meshgrid(np.linspace(-4, 6, 200), np.linspace(-4, 5, 200))
    variance = np.exp(log_variance)
    density = stats.norm.logpdf(values, mean[..., None], np.sqrt(variance[..., None] + doubt)).sum(
        -1
    )
    density = np.exp(density - mean**2 / 50 - log_variance / 2 - 1 / (2 * variance))
    for drawn, grid in ((draws.means, mean), (2 * np.log(draws.roots), log_variance)):
        centre = np.average(grid, weights=density)
        sd = np.sqrt(np.average((grid - centre) ** 2, weights=density))
        assert abs(drawn.mean() - centre) < 4 * sd / np.sqrt(2000)
        assert drawn.std() == pytest.approx(sd, rel=4 / np.sqrt(4000))


def test_normal_people_are_left_as_the_model_has_them():
    fit = fitted(normal)
    assert fit._posterior.learnt == (None, None, {}) and "Population" not in str(fit)


@pytest.mark.parametrize("design", [unequal, two_kinds, flares])
def test_centiles_are_the_populations(design):
    fit, levels = fitted(design), [3, 50, 90]
    truth = np.concatenate([np.percentile(last_values(design, arm), levels) for arm in (0, 1)])
    assert is_near(fit.centiles(levels, by="arm", time=5), truth)
    assert not is_near(as_modelled(fit).centiles(levels, by="arm", time=5), truth)
    rows = pd.DataFrame({"time": 5, "value": truth, "arm": np.repeat(["a", "b"], 3)})
    assert is_near(fit.centile_of(rows), np.tile(levels, 2))


def test_a_small_group_that_spreads_widely_has_its_own_doubt():
    fit, table = fitted(unequal, (150, 20)), table_of(unequal, (150, 20))
    errors = table.query("time == 5").groupby("arm")["value"].sem().to_numpy()
    assert_allclose(pooled(fit.mean(by="arm", time=5, draws=True)).std(0), errors, rtol=0.2)
    assert fit.effect("arm", time=5, draws=True).std() == pytest.approx(np.hypot(*errors), rel=0.2)
    assert "the spread of curves differs with arm" in str(fit)


def test_a_new_subject_is_of_one_kind_or_the_other():
    fit, rows = fitted(two_kinds), quick.rows("new", 5.0, arm="a")
    given = quick.rows(["new"] * 3, [0.0, 1.0, 2.0], arm="a", value=[20, 18.5, 16.4])
    assert fit.predict(rows, given=given)["estimate"].item() == pytest.approx(9.7, abs=0.7)
    between = [abs(pooled(x.predict(rows, draws=True)) - 16) < 1.5 for x in (fit, as_modelled(fit))]
    assert between[0].mean() < 0.03 < 0.1 < between[1].mean()


def test_imputed_values_have_the_populations_shape():
    table = table_of(two_kinds).query("id % 3 > 0 or time == 0")
    completed = approximate(table).impute([5.0], m=10)
    imputed = completed.query("imputed")["value"]
    assert (abs(imputed - 16) < 1.5).mean() < 0.03
    assert (imputed < 16).mean() == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize(
    "sampler", ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("slips", [0, 3])
def test_flares_count_in_the_mean_and_slips_do_not(slips, sampler):
    table = table_of(flares)
    table.loc[table.query("time == 5").index[:slips], "value"] *= 20
    fit = nemo.Model(covariates=["arm"]).fit(table, sampler=sampler, seed=1, progress=False)
    truth = [last_values(flares, arm).mean() for arm in (0, 1)]
    assert is_near(fit.mean(by="arm", time=5), truth)
    assert len(fit.outliers().query("value > 100")) == slips
    assert "its far values count in full" in str(fit)


def test_discounted_flares_would_leave_the_mean_too_low():
    fit = approximate(table_of(flares), covariates=["arm"], noise=nemo.Noise(heavy_tails=True))
    discounted, whole = (x.mean(at={"arm": "a"}, time=5) for x in (fit, fitted(flares)))
    assert discounted["upper"].item() < last_values(flares, 0).mean() < whole["upper"].item()


def average_at(table, time):
    """With its standard error."""
    return table.loc[table["time"] == time, "value"].agg(["mean", "sem"])


def test_flares_at_one_visit_count_in_its_mean():
    rng = np.random.default_rng(0)
    values = rng.normal(rng.normal(20, 1, (300, 1)), 0.5, (300, 18))
    values[:30, 0] += rng.uniform(6, 12, 30)  # These are under 1% of all the rows.
    table = nemo.from_matrix(values, np.arange(18))
    mean, error = average_at(table, 0)
    whole, discounted = (
        approximate(table, factors=1, noise=nemo.Noise(heavy_tails=x))
        .mean(time=0)["estimate"]
        .item()
        for x in ("auto", True)
    )
    assert abs(whole - mean) < error < mean - discounted


def test_rare_flares_of_one_arm_count_in_the_effect():
    rng, arm = np.random.default_rng(0), np.repeat([0, 1], 400)
    values = normal(rng, arm) + 12 * (rng.random((800, 6)) < 0.025 * arm[:, None])
    table = nemo.from_matrix(values, TIME, np.arange(800)).assign(arm=lambda x: arm[x["id"]])
    plain = values[400:].mean() - values[:400].mean()
    whole, discounted = (
        approximate(table, covariates=["arm"], noise=nemo.Noise(heavy_tails=x))
        .effect("arm", over=(0, 5))["estimate"]
        .item()
        for x in ("auto", True)
    )
    assert abs(whole - plain) < 0.1 and discounted < plain - 0.2


def test_a_few_lognormal_subjects_get_a_log():
    rng = np.random.default_rng(0)
    table = nemo.from_matrix(np.exp(rng.normal(rng.normal(size=(12, 1)), 0.3, (12, 6))), TIME)
    assert approximate(table).transform == "log"
    assert approximate(table, transform=None).centiles([3])["lower"].min() == 0


def test_subjects_who_are_far_out_count_in_the_mean():
    rng = np.random.default_rng(0)
    values = 2 + 0.3 * rng.normal(size=(90, 1)) + 0.1 * rng.standard_t(3, (90, 7))
    values[:3] += rng.normal(14, 4, (3, 7))
    table = nemo.from_matrix(values, np.arange(7))
    mean, error = average_at(table, 3)
    whole, discounted = (
        pooled(
            approximate(table, noise=nemo.Noise(heavy_tails=x, by_subject=x)).mean(
                time=3, draws=True
            )
        )
        for x in ("auto", True)
    )
    assert abs(whole.mean() - mean) < error / 2 and whole.std() > 0.7 * error > discounted.std()


@pytest.mark.parametrize("ceiling", [23.5, 26])
def test_dips_below_a_ceiling_count_in_the_mean(ceiling):
    """The lower ceiling's pile is fitted as limits, and the higher one's is too small for that."""
    rng = np.random.default_rng(0)
    values = rng.normal(lines(rng, 400, 0.7), 0.4) - 6 * (rng.random((400, 6)) < 0.12)
    table = nemo.from_matrix(values.clip(max=ceiling), TIME)
    mean, error = average_at(table, 5)
    assert abs(approximate(table).mean(time=5)["estimate"].item() - mean) < 2 * error


def test_a_rare_class_is_no_wider_than_its_units():
    values = np.r_[np.random.default_rng(0).normal(size=200), 6]
    data = Likelihoods(np.full((1, 1, 201), 100.0), 100 * values[None])
    drawn = Mixture(
        np.array([[0.99, 0.01]]), np.array([[[0], [2.0]]]), np.array([[[[1]], [[30.0]]]])
    )
    np.testing.assert_allclose(within_reach(drawn, data).roots.ravel(), [1, 2.05], atol=0.01)


def test_a_spread_that_is_wide_only_at_first_gets_a_log_clock():
    rng, years = np.random.default_rng(0), np.array([0, 0.5, 1, 2, 3, 4, 6, 9, 14])
    time = years * rng.uniform(0.9, 1.1, (300, years.size))
    own = rng.normal(0, 0.5, (300, 1)) + rng.normal(0, 0.05, (300, 1)) * time
    own += 1.5 * (rng.random((300, 1)) < 0.12) * (time == 0)
    values, subject = np.exp(own + rng.normal(0, 0.25, time.shape)), np.arange(300).repeat(9)
    table = pd.DataFrame({"id": subject, "time": time.ravel(), "value": values.ravel()})
    table = table[table["time"] < rng.uniform(1, 16, 300)[subject]]
    mean, error = average_at(table, 0)
    chosen, linear = (approximate(table, prior=nemo.Prior(clock=x)) for x in ("auto", "linear"))
    assert chosen._posterior.setup.bend
    misses = [abs(x.mean(time=0)["estimate"].item() - mean) for x in (chosen, linear)]
    assert misses[0] < 2 * error < misses[1]


def test_nothing_passes_a_ceiling(tmp_path):
    fit, truth = fitted(scale_of_points), last_values(scale_of_points, 0)
    assert "a ceiling at 30, where" in str(fit)
    assert is_near(fit.mean(time=5), truth.mean())
    assert fit.mean(time=5, scale="link")["estimate"].item() > fit.mean(time=5)["estimate"].item()
    assert is_near(fit.centiles([3, 97], time=5), np.percentile(truth, [3, 97]))
    rows = table_of(scale_of_points)
    for options in ({}, {"kind": "observation"}, {"simultaneous": True}):
        assert fit.predict(rows, **options)["upper"].max() <= 30
    imputed = fit.impute([2.5])["value"]
    assert imputed.max() == 30 and not (imputed % 1).any()
    at_ceiling = fit.centile_of(pd.DataFrame({"time": [5], "value": [30]}))
    assert is_near(at_ceiling, 100 - 50 * (truth == 30).mean())
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(nemo.load(tmp_path / "fit.nc").centiles(), fit.centiles())
    assert approximate(rows, bounds=None).centiles([97], time=5)["estimate"].item() > 31


def test_values_that_avoid_negatives_have_a_floor():
    table = table_of(normal).assign(value=lambda x: abs(x["value"] - 20 - np.sqrt(x["time"])))
    fit = approximate(table, transform=None)
    assert "a floor at 0 (found" in str(fit) and fit.centiles([0.1])["lower"].min() >= 0


def test_bounds_that_are_given_hold_and_are_checked(tmp_path):
    table = table_of(normal, (20, 20))
    low, high = table["value"].min() - 0.1, table["value"].max()
    assert approximate(table, bounds=(low, None)).centiles([0.001], time=5)["estimate"][0] == low
    with pytest.raises(nemo.DataError, match=r"1 value of 'value' is outside bounds"):
        approximate(table, bounds=(None, high - 1e-6))
    for wrong in ((3, 1), 5, (0, "x"), (0, np.nan), True):
        with pytest.raises(ValueError, match="bounds must be a lowest and a highest"):
            nemo.Model(bounds=wrong)
    with pytest.raises(ValueError, match="bounds= is for Gaussian"):
        nemo.Model(family="count", bounds=(0, 5))
    table.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--bounds", "0", "none", "--sampler", "approximate", "--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "data.csv"), *flags]) == 0
    assert nemo.load(tmp_path / "out" / "fit.nc").model.bounds == (0, None)


def test_a_few_subjects_who_look_alike_keep_a_factor():
    assert approximate(nemo.simulate.noise(subjects=8, times=12).table).n_factors == 1


def test_a_late_gap_under_a_log_does_not_flare():
    rng, hours = np.random.default_rng(0), np.array([0.5, 1, 2, 3, 6, 10, 30])
    levels = rng.lognormal(0, 0.2, (10, 1)) * (9 * np.exp(-hours) + 3 * np.exp(-hours / 9))
    table = nemo.from_matrix(levels * rng.lognormal(0, 0.1, levels.shape), hours)
    truth = 9 * np.exp(-0.5) + 27 * (np.exp(-0.5 / 9) - np.exp(-30 / 9))
    area = approximate(table, transform="log").derive("auc", at={})
    assert is_near(area, truth) and area["upper"][0] < 1.6 * truth
