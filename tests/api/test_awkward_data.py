"""Data that break other tools for functional principal components."""

import numpy as np
import pandas as pd
import pytest
import quick

import nemo_jax as nemo
from nemo_jax._curves import interpolation

TABLE, TRUTH = nemo.simulate.sine(seed=0, subjects=24, times=12, missing=0)
slow = pytest.mark.slow


def assert_recovers(fit, table, truth, within=0.35):
    found = fit.predict(table[["id", "time"]])["estimate"].to_numpy()
    assert np.sqrt(np.mean((found - truth) ** 2)) < within


def test_007_and_7_are_different_subjects():
    table = TABLE.assign(id=TABLE["id"].astype(str).replace({"0": "007"}))
    fit = quick.fit(table)
    assert {"007", "7"} <= set(fit.scores()["id"])
    assert_recovers(fit, table, TRUTH.curves.ravel())


def test_repeated_times_are_replicates():
    table = TABLE.assign(time=TRUTH.time[np.searchsorted(TRUTH.time, TABLE["time"]).clip(max=10)])
    assert quick.fit(table)._posterior.setup.observations == len(TABLE)


def test_dates_go_in_and_come_out():
    days = pd.to_datetime("2024-02-27") + pd.to_timedelta(TABLE.index % 12 * 7, "D")
    table = TABLE.assign(time=days)
    fit = quick.fit(table)
    np.testing.assert_allclose(
        fit.mean()["estimate"], quick.fit(TABLE).mean()["estimate"], atol=1e-6
    )
    assert list(fit.mean()["time"]) == list(days[:12])
    assert fit.predict(quick.rows(3, "2024-03-01"))["time"].item() == pd.Timestamp("2024-03-01")
    with pytest.raises(nemo.DataError, match=r"2025-01-01 is outside the fitted range, 2024-02-27"):
        fit.mean(time="2025-01-01")


def test_julian_days():
    table = TABLE.assign(time=2_452_450.6 + TABLE["time"] / 100)
    fit = quick.fit(table)
    assert_recovers(fit, table, TRUTH.curves.ravel())
    assert fit.summary().index.is_unique


def test_unseen_time_and_subjects_with_one_point_or_none():
    hidden = (
        (TABLE["time"] == TRUTH.time[5])
        | (TABLE["id"] == 0)
        | ((TABLE["id"] == 1) & (TABLE.index % 12 > 0))
    )
    fit = quick.fit(TABLE.assign(value=TABLE["value"].mask(hidden)), draws=500)
    assert_recovers(fit, TABLE[24:], TRUTH.curves[2:].ravel())
    scores = fit.scores().query("factor == 1")
    widths = (scores["upper"] - scores["lower"]).to_numpy()
    assert widths[0] > 2 * np.median(widths)


@pytest.mark.slow
def test_constant_curves_without_noise():
    table = TABLE.assign(value=np.sin(TABLE["id"]))
    assert_recovers(quick.fit(table), table, table["value"].to_numpy(), within=0.01)


@slow
def test_few_long_curves():
    table, truth = nemo.simulate.sine(subjects=20, times=3000, missing=0)
    assert_recovers(quick.fit(table), table, truth.curves.ravel(), within=0.04)


@slow
def test_more_factors_than_the_data_can_hold():
    table = TABLE[(TABLE["id"] < 2) & (TABLE.index % 12 < 2)]
    fit = quick.fit(table, nemo.Model(factors=5))
    assert fit.n_factors == 1
    assert "at most 1 factors" in str(fit)
    assert np.isfinite(fit.predict(table)["upper"]).all()


@slow
def test_times_that_share_no_grid():
    table, truth = nemo.simulate.sparse(subjects=60, irregular=True)
    fit = quick.fit(table, nemo.Model(factors=0))
    band = fit.mean(time=truth.time[1:-1], simultaneous=True)
    assert len(fit.idata.posterior["time"]) == 32
    assert np.abs(band["estimate"] - truth.curves.mean(0)[1:-1]).max() < 2.5


def test_interpolation_is_accurate_and_stays_bounded():
    def matrix(grid, time, derivative=0):
        return interpolation.matrix(grid.size, *interpolation.stencils(grid, time, derivative))

    time, grid = np.linspace(0, 1, 500), np.linspace(0, 1, 32) ** 1.3
    np.testing.assert_allclose(matrix(grid, time) @ np.sin(6 * grid), np.sin(6 * time), atol=2e-3)
    np.testing.assert_allclose(matrix(grid, time, 1) @ grid**2, 2 * time, atol=1e-9)
    assert np.abs(matrix(np.array([0, 0.5, 0.500001, 1]), time)).sum(1).max() < 1.5
