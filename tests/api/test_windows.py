"""Effects averaged over a window of time. These tests use stored fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nemo_jax as nemo

LEVELS = nemo.load(Path(__file__).parent / "files" / "format1.nc")
DATES = nemo.load(Path(__file__).parents[1] / "release" / "files" / "dates_and_terms.nc")


def test_the_interval_is_that_of_each_draws_average():
    grid = np.array(LEVELS._posterior.setup.grid)
    time, draws = np.linspace(grid[1], grid[-2], 2001), LEVELS.idata.posterior["effects"]
    own = np.concatenate(draws.sel(covariate=["group[b]", "group[c]"]).to_numpy())
    means = np.trapezoid(LEVELS._posterior.setup.reader(time) @ own, time, axis=1) / np.ptp(time)
    found = LEVELS.effect("group", over=time[[0, -1]], prob=0.8)
    assert list(found.columns) == ["level", "estimate", "lower", "upper"]
    assert list(found["level"]) == ["b", "c"]
    expected = [means.mean(0), *np.quantile(means, [0.1, 0.9], axis=0)]
    assert_allclose(found.iloc[:, 1:].T, expected, atol=1e-4 * abs(own).max())


@pytest.mark.parametrize("name", [*DATES.model.covariates, *(t.name for t in DATES.model.terms)])
def test_every_kind_of_effect_between_two_dates(name):
    days = DATES.mean().iloc[:, 0]
    first, last = days.iloc[1], days.iloc[-2]
    historical = any(type(t) is nemo.Historical and t.name == name for t in DATES.model.terms)
    until = {"until": days.iloc[-1]} if historical else {}
    curves = DATES.effect(name, time=pd.date_range(first, last, periods=1001), **until)
    curves = curves["estimate"].to_numpy().reshape(-1, 1001)
    found = DATES.effect(name, over=(str(first.date()), str(last.date())))
    assert_allclose(found["estimate"], np.trapezoid(curves) / 1000, atol=1e-4 * abs(curves).max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": 0.5}, "a first and a last time"),
        ({"over": (0.5, 0.5)}, "end after it starts"),
        ({"over": (0.5, 1e6)}, "outside the fitted range"),
        ({"over": (0.2, 0.5), "time": 0.3}, "cannot go with time="),
    ],
)
def test_a_bad_window_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        LEVELS.effect("group", **options)
