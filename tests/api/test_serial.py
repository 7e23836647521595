"""The serial process: when it is chosen, and its results against dense normal algebra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import quick
from fits import approximate, pooled
from numpy.testing import assert_allclose
from scipy import special, stats
from several import assert_normal_mixture

import nemo_jax as nemo

pytestmark = pytest.mark.filterwarnings(
    "ignore::nemo_jax.ConvergenceWarning", "ignore:.*may be optimistic"
)
TIME, SIGMA, SIZE, LENGTH = np.linspace(0, 10, 24), 0.25, 0.8, 0.9
WEIGHTS = np.diff(TIME, prepend=0) / 2 + np.diff(TIME, append=10) / 2
SHAPES = np.stack([1.5 + 0 * TIME, 1.2 * np.sin(TIME)], 1)
PLAIN = nemo.Noise(over_time=False, heavy_tails=False, by_subject=False, serial=True)


def matern(times=TIME, length=LENGTH):
    r = np.sqrt(3) * abs(times[:, None] - times) / length
    return (1 + r) * np.exp(-r)


def simulated(subjects=80, seed=0, missing=0.15, size=SIZE):
    """The table, and each subject's true curve."""
    rng = np.random.default_rng(seed)
    curves = 5 + np.sqrt(TIME) + rng.normal(size=(subjects, 2)) @ SHAPES.T
    curves += size * rng.normal(size=curves.shape) @ np.linalg.cholesky(matern()).T
    table = nemo.from_matrix(curves + SIGMA * rng.normal(size=curves.shape), TIME)
    return table[rng.random(len(table)) > missing], curves


TABLE, CURVES = simulated()
NEW = simulated(1, seed=1, missing=0)[0].assign(id="new")


@cache
def fitted(sampler="approximate"):
    if sampler == "approximate":
        return approximate(TABLE, noise=PLAIN, factors=2)
    return nemo.Model(noise=PLAIN, factors=2).fit(TABLE, draws=250, seed=1, progress=False)


each_sampler = pytest.mark.parametrize(
    "sampler", ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
)


def moments(fit):
    """Each draw's mean, covariance of the factors, covariance of the process, and σ."""
    curves = fit._posterior.curves()
    root = np.moveaxis(curves.serial.paths(np.eye(TIME.size)[..., None]), -1, 0)
    sigma = pooled(fit._posterior.draws["sigma"])
    return curves.population, curves.loadings @ curves.loadings.mT, root @ root.mT, sigma


def has_process(fit):
    return "serial_scale" in fit.idata.posterior


def test_it_is_chosen_where_the_curves_have_one():
    fit = approximate(TABLE)
    assert has_process(fit) and fit.n_factors <= 6 and "Serial process" in str(fit)
    assert not has_process(approximate(simulated(size=0)[0]))
    for model in ({"noise": "constant"}, {"noise": nemo.Noise(serial=False)}, {"factors": 0}):
        assert not has_process(approximate(TABLE, **model))
    assert not has_process(approximate(TABLE, factors=2, prior=nemo.Prior.paper()))


def test_a_number_of_factors_stands_and_the_process_takes_the_rest():
    fit = approximate(TABLE, factors=2)
    assert fit.n_factors == 2 and has_process(fit)
    assert float(fit.idata.posterior["sigma"].mean()) == pytest.approx(SIGMA, rel=0.15)


def test_an_endpoint_keeps_its_factors():
    final = TABLE.assign(final=CURVES[TABLE["id"].astype(int), 12])
    without = approximate(final, endpoint="final", noise=nemo.Noise(serial=False))
    assert approximate(final, endpoint="final").n_factors >= without.n_factors - 1 > 5


@each_sampler
def test_the_truth_is_recovered(sampler):
    fit = fitted(sampler)
    draws = fit.idata.posterior
    assert float(draws["sigma"].mean()) == pytest.approx(SIGMA, rel=0.12)
    assert float(draws["serial_scale"].mean()) == pytest.approx(SIZE, rel=0.15)
    assert float(draws["serial_length_scale"].mean()) == pytest.approx(LENGTH, rel=0.2)
    rows = nemo.from_matrix(CURVES, TIME)
    band = fit.predict(rows.drop(columns="value"))
    assert 0.92 < rows["value"].between(band["lower"], band["upper"]).mean() < 0.975
    assert_allclose(fit.mean(of="sample")["estimate"], CURVES.mean(0), atol=0.15)
    assert (fit.mean(of="sample").eval("upper - lower") < 0.2).all()


@each_sampler
def test_components_are_the_axes_of_the_whole_covariance(sampler):
    fit = fitted(sampler)
    _, factors, process, _ = moments(fit)
    root = np.sqrt(WEIGHTS / 10)
    sizes, axes = np.linalg.eigh(root[:, None] * (factors + process) * root)
    loadings = pooled(fit.idata.posterior["loadings"])
    assert_allclose(np.sort(root**2 @ loadings**2), sizes[:, -2:], rtol=0.01)
    cosines = abs(axes[..., -2:].mT @ (root[:, None] * loadings)).max(1) / np.sqrt(
        root**2 @ loadings**2
    )
    assert cosines.min() > 0.999
    shares = (sizes[:, :-3:-1] / sizes.sum(1, keepdims=True)).mean(0)
    assert_allclose(fit.variance_explained()["estimate"], shares, rtol=0.01)
    verdict = fit.summary().loc[["root eigenvalue 1", "root eigenvalue 2"], "estimate"]
    assert_allclose(verdict, np.sqrt(10 * sizes[:, :-3:-1]).mean(0), rtol=0.01)
    assert_allclose(fit.covariance()["estimate"], (factors + process).mean(0).ravel())


def test_a_score_is_the_projection_of_the_curve():
    fit = fitted()
    rows = nemo.from_matrix(CURVES, TIME).drop(columns="value")
    curves = pooled(fit.predict(rows, draws=True)).reshape(-1, *CURVES.shape)
    mean, loadings, scores = (pooled(fit.idata.posterior[x]) for x in ("mu", "loadings", "scores"))
    wanted = (curves - mean[:, None]) * WEIGHTS @ loadings / (WEIGHTS @ loadings**2)[:, None]
    assert_allclose(scores, wanted, atol=1e-4)
    some = TABLE[TABLE["id"] < 5]
    assert_allclose(fit.scores(given=some)["estimate"], fit.scores()["estimate"][:10], atol=0.05)


def test_a_new_subjects_later_values_given_its_earlier_ones():
    fit, seen = fitted(), 15
    mean, factors, process, sigma = moments(fit)
    covariance = factors + process
    known = covariance[:, :seen, :seen] + sigma[:, None, None] ** 2 * np.eye(seen)
    gain = np.linalg.solve(known, covariance[:, :seen, seen:])
    errors = NEW["value"].to_numpy()[:seen] - mean[:, :seen]
    means = mean[:, seen:] + (gain * errors[..., None]).sum(1)
    rest = (covariance[:, seen:, seen:] - gain.mT @ covariance[:, :seen, seen:]).diagonal(0, 1, 2)
    assert_normal_mixture(fit.predict(NEW[seen:], given=NEW[:seen]), means, rest)


def test_a_subjects_likelihood_and_each_rows_given_the_others():
    fit = fitted()
    mean, factors, process, sigma = (x[:3] for x in moments(fit))
    own, rows = fit._posterior, TABLE[TABLE["id"] == 0]
    places, value = np.searchsorted(TIME, rows["time"]), rows["value"].to_numpy()
    by_subject, by_row = (fit.log_likelihood(by=by) for by in ("subject", "observation"))
    smooth = (
        pooled(own.draws["mu"])
        + (own.curves().loadings @ pooled(own.scores)[:, 0, :, None])[..., 0]
    )
    for draw in range(3):
        within = process[draw][np.ix_(places, places)] + sigma[draw] ** 2 * np.eye(places.size)
        whole = within + factors[draw][np.ix_(places, places)]
        wanted = stats.multivariate_normal.logpdf(value, mean[draw, places], whole)
        assert by_subject[draw, 0] == pytest.approx(wanted)
        precision = np.linalg.inv(within)
        sd = precision.diagonal() ** -0.5
        errors = precision @ (value - smooth[draw, places]) * sd**2
        assert_allclose(by_row[draw, : places.size], stats.norm.logpdf(errors, 0, sd), atol=1e-4)


def test_centiles_and_the_population_include_it():
    fit = fitted()
    mean, factors, process, sigma = moments(fit)
    sd = np.sqrt((factors + process).diagonal(0, 1, 2) + sigma[:, None] ** 2)
    top = fit.centiles([97])["estimate"].to_numpy()
    assert_allclose(special.ndtr((top - mean) / sd).mean(0), 0.97, atol=0.002)
    # Without their processes, the members' peaks would average 0.4 less.
    peak = fit.derive(["max"], by=[]).iloc[0]
    assert peak["lower"] < simulated(4000, seed=5)[1].max(1).mean() < peak["upper"] + 0.1


def test_between_and_beyond_the_grid_a_path_is_less_certain():
    fit, middle = fitted(), (TIME[10] + TIME[11]) / 2
    rows = pd.DataFrame({"id": 0, "time": [TIME[10], middle, TIME[11], 10, 12]})
    with pytest.warns(UserWarning, match="forecast"):
        band = fit.predict(rows)
    width = (band["upper"] - band["lower"]).to_numpy()
    assert_allclose(band["estimate"][[0, 2, 3]], fit.predict(rows.loc[[0, 2, 3]])["estimate"])
    assert width[4] > 3.92 * SIZE > 3 * width[1]


def covered(band, truth):
    return ((band["lower"] <= truth.ravel()) & (truth.ravel() <= band["upper"])).mean()


def test_slopes_and_values_between_close_times_have_the_wiggles():
    """With the process interpolated, the two cover about 0.25 and 0.65."""
    rng, time = np.random.default_rng(0), np.linspace(0, 10, 981)
    curves = rng.normal(size=(40, time.size)) @ np.linalg.cholesky(matern(time, 0.6)).T
    table = nemo.from_matrix(rng.normal(curves[:, ::20], 0.08), time[::20])
    fit, between = (
        approximate(table, noise=PLAIN),
        nemo.from_matrix(curves[:, 10::20], time[10::20]),
    )
    assert covered(fit.predict(between), curves[:, 10::20]) > 0.9
    assert (
        covered(fit.predict(table, derivative=1), np.gradient(curves, time, axis=1)[:, ::20]) > 0.8
    )


@each_sampler
def test_smoother_wiggles_leave_the_noise_its_share(sampler):
    """Without the wall σ is a tenth of the truth, and the bands cover under 0.2."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 50)
    wiggles = np.exp(-(((time[:, None] - time) / 0.03) ** 2) / 2)
    curves = rng.multivariate_normal(np.sin(6 * time), 1 + 0.36 * wiggles, 40)
    table = nemo.from_matrix(rng.normal(curves, 0.1), time)
    fit = nemo.Model().fit(table, sampler=sampler, draws=200, seed=1, progress=False)
    assert has_process(fit) and covered(fit.predict(table), curves) > 0.8


def test_a_grid_too_coarse_for_the_wiggles_gets_a_note():
    rng, time = np.random.default_rng(0), np.linspace(0, 10, 200)
    curves = rng.normal(size=(20, time.size)) @ np.linalg.cholesky(matern(time, 0.2)).T
    table = nemo.from_matrix(rng.normal(curves, 0.1), time)
    assert "grid=128, noise=Noise(serial=True)" in str(approximate(table))
    assert "finer detail" not in str(approximate(table, grid=200, noise=PLAIN, factors=1))


def test_periodic_curves_get_none():
    assert not has_process(approximate(TABLE, prior=nemo.Prior(kernel="periodic", period=10.5)))


def test_binary_curves_get_one_for_a_smaller_gain():
    """It is under 0.01 a row here."""
    rng, time = np.random.default_rng(1), np.linspace(0, 10, 50)
    curves = rng.normal(size=(150, time.size)) @ np.linalg.cholesky(1 + matern(time, 0.6)).T
    events = rng.normal(curves + np.sin(time / 2)) > 0
    assert has_process(approximate(nemo.from_matrix(1.0 * events, time), family="probit"))


def test_a_new_subjects_wild_value_is_discounted():
    slips = TABLE.assign(value=TABLE["value"] + 8 * (np.arange(len(TABLE)) % 97 == 0))
    fit, wild = approximate(slips), NEW.assign(value=NEW["value"] + 9 * (NEW["time"] == TIME[9]))
    assert has_process(fit) and len(fit.outliers()) >= 0.8 * len(TABLE) // 97
    found, without = (fit.predict(NEW[9:10], given=x) for x in (wild, NEW.drop(NEW.index[9])))
    assert abs(found["estimate"].item() - without["estimate"].item()) < 0.15


def test_slips_in_curves_without_noise_are_discounted():
    rng, time = np.random.default_rng(0), np.linspace(0, 10, 60)
    curves = rng.normal(size=(60, 1)) + rng.multivariate_normal(0 * time, matern(time), 60)
    table = nemo.from_matrix(curves, time)
    slipped = np.arange(len(table)) % 97 == 0
    assert "noise_df" not in approximate(table).idata.posterior
    fit = approximate(table.assign(value=table["value"] + 3 * slipped))
    assert abs((fit.predict(table)["estimate"] - table["value"])[slipped].mean()) < 0.1


@pytest.mark.parametrize(("height", "followed"), [(3, 1), (40, 0)])
def test_bursts_are_followed_unless_they_are_wild(height, followed):
    """With heavy tails the curves reach 0.6 of the lower bursts."""
    rng, time = np.random.default_rng(0), np.linspace(0, 10, 60)
    curves = rng.normal(size=(80, 1)) + rng.multivariate_normal(0 * time, matern(time), 80)
    bursts = np.zeros_like(curves)
    for subject in range(6):
        bursts[subject, 5 + 8 * subject : 9 + 8 * subject] = 0.4, 1, 1, 0.4
    table = nemo.from_matrix(rng.normal(curves + height * bursts, 0.05), time)
    drawn = approximate(table).predict(table)["estimate"].to_numpy().reshape(curves.shape)
    assert (drawn - curves)[bursts == 1].mean() / height == pytest.approx(followed, abs=0.1)


@pytest.mark.parametrize(("points", "has_scales"), [(50, False), (200, True)])
def test_subjects_have_scales_only_where_the_noise_shows(points, has_scales):
    """With one row a grid point the wall holds σ up, and their scales would evade it."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, points)
    wiggles = np.exp(-(((time[:, None] - time) / 0.04) ** 2) / 2)
    curves = rng.multivariate_normal(0 * time, 1 + 0.36 * wiggles, 40)
    values = rng.normal(0, 0.05, curves.shape) + curves
    values *= np.exp(rng.normal(0, 0.5, (40, 1)))
    fit = approximate(nemo.from_matrix(values, time))
    assert has_process(fit) and ("noise_spread" in fit.idata.posterior) == has_scales


@pytest.mark.parametrize("family", ["probit", "count"])
def test_under_a_link_it_spreads_the_population(family):
    rng, latent = np.random.default_rng(0), (simulated(150, size=2)[1] - 7) / 2
    values = (
        latent + rng.normal(size=latent.shape) > 0
        if family == "probit"
        else rng.poisson(np.exp(latent))
    )
    table = nemo.from_matrix(1.0 * values, TIME)
    fit = approximate(table, family=family, noise=nemo.Noise(serial=True), factors=2)
    assert float(fit.idata.posterior["serial_scale"].mean()) == pytest.approx(1, rel=0.3)
    assert fit.mean(scale="response")["estimate"].mean() == pytest.approx(values.mean(), rel=0.1)
    own = table[table["id"] == 3]
    given = fit.predict(own.assign(id="new"), given=own.assign(id="new"))
    assert np.corrcoef(given["estimate"], fit.predict(own)["estimate"])[0, 1] > 0.95


def test_with_visits_it_belongs_to_the_visits():
    rng, (table, _) = np.random.default_rng(0), simulated(120)
    table = table.assign(visit=table["id"] % 4, id=table["id"] // 4)
    table["value"] += 2 * rng.normal(size=30)[table["id"]] * np.cos(table["time"] / 3)
    fit = approximate(table, visit="visit")
    between = 4 * WEIGHTS @ np.cos(TIME / 3) ** 2
    share = fit.between_share(overall=True).iloc[0]
    assert has_process(fit)
    assert (
        share["lower"]
        < between / (between + WEIGHTS @ (SHAPES**2).sum(1) + 10 * SIZE**2)
        < share["upper"]
    )
    assert fit.variance_explained(level="subject")["estimate"].sum() == pytest.approx(1)
    assert fit.variance_explained(level="visit")["estimate"].sum() < 0.98
    first = table[(table["id"] == 0) & (table["visit"] == 0)]
    seen, unseen = (fit.predict(first.assign(visit=x)).eval("upper - lower").mean() for x in (0, 9))
    assert unseen > 4 * seen


def test_each_outcome_has_its_own_or_none():
    rng = np.random.default_rng(0)
    table = TABLE.assign(calm=CURVES.mean(1)[TABLE["id"].astype(int)] + rng.normal(size=len(TABLE)))
    fit = approximate(table, value=["value", "calm"])
    scale = fit.idata.posterior["serial_scale"].mean(("chain", "draw", "time"))
    assert scale.sel(outcome="value") > 0.5 and scale.sel(outcome="calm").isnull()
    assert len(fit.scores(given=table[table["id"] == 0])) == fit.n_factors


@each_sampler
def test_it_is_saved_whole_and_extends(sampler, tmp_path):
    fit, rows = fitted(sampler), TABLE[:30]
    fit.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    for ask in (lambda x: x.predict(rows), nemo.Fit.scores, nemo.Fit.loadings, nemo.Fit.summary):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    before, after = (pooled(x.predict(rows, draws=True)[:, :250]) for x in (fit, loaded.extend(8)))
    assert_allclose(after, before)


def test_stored_paths_serve_where_only_some_draws_have_them():
    fit = fitted()
    whole, kept = fit._posterior, fit._posterior.scores["draw"][::3]
    thinned = replace(
        quick.changed(whole, paths=whole.parts[0].paths.sel(draw=kept)),
        scores=whole.scores.sel(draw=kept),
    )
    fewer = nemo.Fit(replace(fit._result, posterior=thinned))
    assert_allclose(
        fewer.predict(TABLE[:9], draws=True), fit.predict(TABLE[:9], draws=True)[:, ::3]
    )
    assert_allclose(fewer.scores()["estimate"], fit.scores()["estimate"], atol=0.05)
    assert_allclose(
        fit.to_arviz(draws=20).posterior["loadings"][:, 0], fit.idata.posterior["loadings"][:, 0]
    )
