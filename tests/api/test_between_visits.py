"""Results between distant visits, and beyond the last."""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quick
from numpy.testing import assert_allclose

import nemo_jax as nemo
from nemo_jax._curves import mesh, processes
from nemo_jax._posterior import gaps

VISITS = np.array([0.0, 2, 12, 16, 20])
RELEASED = Path(__file__).parents[1] / "release" / "files" / "0.2.0"


def approximate(table, **options):
    return nemo.Model(**options).fit(table, sampler="approximate", seed=1, progress=False)


def inside(band, truth):
    return (band["lower"] <= truth) & (truth <= band["upper"])


def growth(time, subjects=20):
    scores = np.random.default_rng(0).normal(size=(subjects, 2))
    mean = 90 / (1 + np.exp(-(time - 6.5) / 2.5))
    return mean + scores @ [4 * np.sin(time / 6), 1 + time / 8]


def lines(time):
    scores = np.random.default_rng(0).normal(size=(30, 2))
    return 20 + 3 * scores[:, :1] + (3 + 0.6 * scores[:, 1:]) * time


def observed(curves, time, seed=1):
    table = nemo.from_matrix(np.random.default_rng(seed).normal(curves(time), 1), time)
    return table.assign(arm=np.where(table["id"] % 2, "drug", "control"))


def each_subject(fit, time):
    return pd.DataFrame({"id": fit._posterior.records.subjects, "time": time})


@cache
def gapped():
    return approximate(observed(growth, VISITS), covariates=["arm"])


@cache
def straight():
    return approximate(observed(lines, np.arange(0.0, 11, 2)))


def holds_in_the_gap(fit):
    truth = growth(np.array([5.0, 7.0, 6.999, 7.001]))
    slope = (truth[:, 3] - truth[:, 2]) / 0.002
    return [
        inside(fit.mean(time=[5, 7]), truth[:, :2].mean(0)).all(),
        inside(fit.predict(each_subject(fit, 5.0)), truth[:, 0]).mean() >= 0.9,
        inside(fit.predict(each_subject(fit, 7.0), derivative=1), slope).mean() >= 0.9,
    ]


def test_bands_hold_between_distant_visits():
    assert all(holds_in_the_gap(gapped()))


def test_interpolation_alone_would_miss():
    result = gapped()._result
    posterior = quick.changed(
        result.posterior, setup=replace(result.posterior.setup, fills_gaps=False)
    )
    assert not any(holds_in_the_gap(nemo.Fit(replace(result, posterior=posterior))))


@pytest.mark.parametrize("table", ["loadings", "effect"])
def test_loadings_and_effects_are_less_certain_in_a_gap(table):
    fit = gapped()
    bands = fit.effect("arm", time=[2, 7]) if table == "effect" else fit.loadings(time=[2, 7])
    at_visit, in_gap = (bands["upper"] - bands["lower"])[:2]
    assert 1.3 * at_visit < in_gap < 10 * at_visit


@pytest.mark.parametrize("broken", [False, True])
def test_draws_in_a_gap_follow_the_prior(broken, monkeypatch):
    """Functions from the prior, with their new points redrawn, must still be from the prior."""
    setup, rng = gapped()._posterior.setup, np.random.default_rng(0)
    process = processes.processes(nemo.Prior(), setup, nemo.Model()._family, setup.value)[0]
    readings, given = (
        np.array([0, 0.1, 0.35, 0.6, 0.8, 1, 1.2]),
        np.array([1, 1, 0, 1, 1, 1, 0]) > 0,
    )
    mass = np.exp(process.log_mass[:: gaps.STRIDE])
    lengths = np.exp(rng.choice(process.log_lengths[:: gaps.STRIDE], 20_000, p=mass / mass.sum()))
    roots = np.linalg.cholesky(process.covariance(readings, lengths) + process.nugget * np.eye(7))
    whole = abs(rng.normal(size=(20_000, 1, 1))) * roots @ rng.normal(size=(20_000, 7, 1))
    if broken:
        monkeypatch.setattr(gaps, "OFFSETS", np.zeros(1))  # The amplitude is held at its mode.
    first, second = (
        gaps.fill(process, readings, given, whole[:, given] + shift) for shift in (0, 1e-4)
    )
    # The truth and a second draw are each as likely to be the further from the first.
    further = abs(whole - first) > abs(second - first)
    z = (further[:, ~given].mean(0) - 0.5) / (0.5 / np.sqrt(20_000))
    assert (abs(z).max() > 3.5) == broken


def test_a_result_does_not_depend_on_what_else_is_asked():
    fit = gapped()
    with pytest.warns(UserWarning, match="forecast"):
        together = fit.mean(time=[5, 12, 25])
    assert_allclose(together.iloc[[0]], fit.mean(time=[5]))
    assert_allclose(together.iloc[[1]], fit.mean(time=[12]))


def test_a_saved_fit_gives_the_same_draws_in_a_gap(tmp_path):
    gapped().save(tmp_path / "fit.nc")
    assert_allclose(nemo.load(tmp_path / "fit.nc").mean(time=[5]), gapped().mean(time=[5]))


def test_a_visit_with_no_values_is_a_gap_like_any_other():
    table = observed(growth, np.arange(0.0, 21, 4))
    blank = table.assign(value=table["value"].mask(table["time"] == 8))
    widths = []
    for data in (blank, blank.dropna()):
        band = approximate(data, covariates=["arm"]).effect("arm", time=[8])
        widths.append((band["upper"] - band["lower"]).item())
    assert widths[0] == pytest.approx(widths[1], rel=0.3)


def follows_the_line(fit):
    band, truth = fit.mean(time=[13]), lines(13.0).mean()
    width = (band["upper"] - band["lower"]).item()
    return abs(band["estimate"].item() - truth) < 1 and width < 10


def test_a_forecast_follows_the_trend_and_says_what_it_is():
    fit = straight()
    with pytest.warns(UserWarning, match="time = 13 is outside .* is a forecast") as caught:
        assert follows_the_line(fit)
        bands = fit.predict(each_subject(fit, 13.0))
    assert {warning.filename for warning in caught} == {__file__}
    assert inside(bands, lines(13.0)[:, 0]).mean() >= 0.9
    assert np.polyfit(lines(13.0)[:, 0], bands["estimate"], 1)[0] > 0.85


@pytest.mark.filterwarnings("ignore:.*forecast")
def test_a_forecast_without_the_trend_would_fall_back(monkeypatch):
    monkeypatch.setattr(processes, "MEAN_TREND", 0.0)
    assert not follows_the_line(approximate(observed(lines, np.arange(0.0, 11, 2))))


@pytest.mark.parametrize(
    "sampler", ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
)
def test_a_grid_that_reaches_beyond_the_data_forecasts_too(sampler):
    model = nemo.Model(grid=np.arange(14))
    fit = model.fit(observed(lines, np.arange(0.0, 11, 2)), sampler=sampler, seed=1, progress=False)
    assert follows_the_line(fit)
    assert any("after time 10" in note and "forecast" in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore:.*forecast")
@pytest.mark.parametrize("grid", [None, range(14)])
def test_counts_are_forecast_along_their_trend(grid):
    time = np.arange(0.0, 11, 2)
    counts = np.random.default_rng(0).poisson(np.exp(lines(time) / 10 - 1))
    band = approximate(nemo.from_matrix(counts, time), family="count", grid=grid).mean(time=[13])
    assert band["estimate"].item() == pytest.approx(lines(13.0).mean() / 10 - 1, abs=0.3)


def test_a_hair_outside_the_range_is_as_good_as_inside():
    with warnings.catch_warnings(action="error"):
        bands = straight().mean(time=[-0.01, 0, 10, 10.01])
    assert_allclose(bands.iloc[[0, 3], 1:], bands.iloc[[1, 2], 1:], atol=0.1)
    assert bands["time"].tolist() == [-0.01, 0, 10, 10.01]


def test_a_long_forecast_is_refused():
    with pytest.raises(nemo.DataError, match=r"time = 16 is outside .* reach from -5 to 15"):
        straight().mean(time=[16])


def test_a_model_with_terms_makes_no_forecast():
    table = observed(lines, np.arange(0.0, 11, 2))
    table["dose"] = np.random.default_rng(2).normal(size=len(table))
    fit = approximate(table, terms=[nemo.Historical("dose")])
    assert np.isfinite(fit.predict(quick.rows(1, [5.0, 10.01]))["estimate"]).all()
    with pytest.raises(nemo.DataError, match="terms makes no forecasts"):
        fit.predict(quick.rows(1, 12.0))


def test_on_a_log_clock_the_mesh_stays_finite_before_the_start():
    setup = replace(straight()._posterior.setup, bend=1024.0)
    readings = mesh.Mesh.filled(setup, wiggles=False).readings
    assert np.isfinite(readings).all() and (np.diff(readings) > 0).all()
    assert mesh.forecast_range(setup) == (-mesh.HAIR, 1.5)


def test_a_released_fit_keeps_its_model_and_can_forecast():
    fit = nemo.load(RELEASED / "mixed_outcomes.nc")
    setup = fit._posterior.setup
    assert not (setup.trend or setup.fills_gaps)
    middle, later = np.mean(setup.grid[:2]), setup.grid[-1] + setup.time.spread / 4
    with pytest.warns(UserWarning, match="forecast"):
        both = fit.mean(time=[middle, later], outcome="falls")
    assert_allclose(both.iloc[[0]], fit.mean(time=[middle], outcome="falls"))
    assert np.diff(both["upper"] - both["lower"]) > 0


def test_the_papers_prior_and_a_fixed_amplitude_have_no_trend():
    table = observed(lines, np.arange(0.0, 11, 2))
    assert not approximate(table, factors=2, prior=nemo.Prior.paper())._posterior.setup.trend
    setup = straight()._posterior.setup
    mean, loadings = processes.processes(
        nemo.Prior(amplitude=2.0), setup, nemo.Model()._family, setup.value
    )
    assert mean.trend > 0 and loadings.trend == 0
