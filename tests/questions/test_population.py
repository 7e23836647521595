"""Answers about people who are not normal: skewed, unequal, of two kinds, or at a bound."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import quick
from fits import approximate, pooled
from numpy.testing import assert_allclose
from scipy import stats

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._posterior.distributions.mixture import Likelihoods, Mixture, Within, maximise, sample

TIME = np.arange(6.0)


def lines(rng, count, spread=1.0, slopes=0.0):
    own = rng.normal(size=(count, 1)) + (rng.normal(size=(count, 1)) * 0.3 + slopes) * TIME
    return 20 + np.sqrt(TIME) + np.reshape(spread, (-1, 1)) * own


def normal(rng, arm):
    return rng.normal(lines(rng, arm.size), 0.5)


def unequal(rng, arm):
    return rng.normal(lines(rng, arm.size, 1 + 2 * arm), 0.5)


def two_kinds(rng, arm):
    return rng.normal(lines(rng, arm.size, slopes=-2.5 * (rng.random((arm.size, 1)) < 0.3)), 0.5)


def flares(rng, arm):
    return normal(rng, arm) + 7 * (rng.random((arm.size, 6)) < np.where(arm, 0.05, 0.2)[:, None])


def scale_of_points(rng, arm):
    return np.round(2 * normal(rng, arm) - 18).clip(max=30)


def table_of(design, sizes=(150, 150)):
    arm = np.repeat([0, 1], sizes)
    table = nemo.from_matrix(design(np.random.default_rng(1), arm), TIME, np.arange(arm.size))
    return table.assign(arm=np.where(arm[table["id"]], "b", "a"))


@cache
def fitted(design, sizes=(150, 150)):
    return approximate(table_of(design, sizes), covariates=["arm"])


def last_values(design, arm):
    return design(np.random.default_rng(0), np.full(200_000, arm))[:, -1]


def as_modelled(fit):
    """Without the step."""
    other = approximate(table_of(normal, (20, 20)))
    object.__setattr__(other._result, "posterior", fit._posterior.as_modelled)
    return other


def is_near(band, truth):
    """Within 3.5 posterior sds, by the band's width on the truth's side."""
    lower, upper = (
        band["estimate"] + 3.5 / 1.96 * (band[x] - band["estimate"]) for x in ("lower", "upper")
    )
    return bool(((lower <= truth) & (truth <= upper)).all())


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
    mode = maximise(vague, vague, data)[0]
    draws = Mixture(
        *map(np.concatenate, zip(*(sample(mode, vague, data, rng) for _ in range(10)), strict=True))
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
