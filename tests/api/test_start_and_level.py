"""A start that all curves share, and noise that follows the curves' level."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import quick
from numpy.testing import assert_allclose

import nemo_jax as nemo
from nemo_jax._curves import measure, ties

pytestmark = pytest.mark.filterwarnings("ignore:.*may be optimistic", "ignore:.*is rough here")
SAMPLERS = ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
WEEKS, DAYS = np.array([0.0, 2, 4, 8, 12, 16]), np.arange(7.0, 71, 7)
LEVEL = 0.15 + 20 / (1 + np.exp(-(DAYS - 44) / 6))


def fitted(table, sampler="approximate", **options):
    options = {"transform": None, "bounds": None} | options
    return nemo.Model(**options).fit(table, sampler=sampler, seed=1, progress=False)


def changes(irregular=False, subjects=60):
    """Two factors, and noise with sd 2 after the start."""
    rng = np.random.default_rng(0)
    week = np.tile(WEEKS, (subjects, 1))
    if irregular:
        week[:, 1:] = rng.uniform(0.2, 16, (subjects, 5))
    first, second = rng.normal(size=(2, subjects, 1))
    curves = -8 * (1 - np.exp(-week / 5)) + first * week / 2 + 4 * second * np.sin(week / 5)
    subject = np.arange(subjects).repeat(6)
    return pd.DataFrame(
        {
            "id": subject,
            "arm": np.where(subject % 2, "drug", "control"),
            "time": week.ravel(),
            "value": rng.normal(curves, 2.0 * (week > 0)).ravel(),
            "truth": curves.ravel(),
        }
    )


@cache
def from_baseline(sampler="approximate"):
    return fitted(changes(), sampler, covariates=["arm"])


def finds_the_noise(fit):
    """With 300 values the estimate's error is about 5%."""
    return fit.n_factors == 2 and np.allclose(fit.noise(time=[2, 15])["estimate"], 2, rtol=0.2)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_common_start_leaves_the_noise_alone(sampler):
    fit = from_baseline(sampler)
    assert fit.converged and finds_the_noise(fit)
    assert any("At time 0, every 'value' is 0" in note and "60 rows" in note for note in fit.notes)


def test_fitting_the_start_would_take_the_noise_with_it(monkeypatch):
    monkeypatch.setattr(ties, "LEAST_CURVES", np.inf)
    assert not finds_the_noise(fitted(changes(), covariates=["arm"]))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_everything_is_known_at_the_start(sampler):
    fit, rows = from_baseline(sampler), quick.rows([3, "new"], [0.0, 0.0], arm="drug")
    for table in (
        fit.mean(time=[0]),
        fit.loadings(time=[0]),
        fit.effect("arm", time=[0]),
        fit.noise(time=[0]),
        fit.predict(rows, kind="observation"),
    ):
        assert not table[["estimate", "lower", "upper"]].to_numpy().any()


def test_percent_of_start_at_irregular_times():
    table = changes(irregular=True)
    size = 50 + table["id"] / 7  # so that round-off leaves some starts a hair off 100
    table["value"] = 100 * (size + size * table["value"] / 100) / size
    fit = fitted(table)
    assert not fit._posterior.setup.merged and finds_the_noise(fit)
    assert_allclose(fit.mean(time=[0]).iloc[0, 1:], 100)
    early = table[table["time"].between(0.1, 2)]
    assert abs(fit.predict(early)["estimate"] - 100 - early["truth"]).mean() < 1


def test_a_tied_time_inside_the_range_joins_the_grid():
    table = changes(irregular=True)
    before = table[table["time"] > 8].assign(time=lambda rows: -rows["time"] / 7)
    fit = fitted(pd.concat([table, before]))
    assert not fit.mean(time=[0]).iloc[0, 1:].any()


def test_criteria_and_checks_skip_the_tied_rows():
    fit = from_baseline()
    assert len(fit.loo().pointwise) == len(fit.check().residuals) == 300
    assert np.isfinite(fit.loo(by="subject").elpd)
    assert fit.idata.log_likelihood.to_array().shape[-1] == 300
    paper = fitted(changes(), factors=2, prior=nemo.Prior.paper())
    with pytest.raises(nemo.DataError, match="leaves out a time at which all values are equal"):
        nemo.compare({"default": fit, "paper": paper})


def test_a_new_subject_on_another_scale_is_warned_of():
    given = quick.rows("new", [0.0, 4.0], value=[31.0, 25.0], arm="drug")
    with pytest.warns(UserWarning, match="given= has 1 other value there"):
        from_baseline().predict(quick.rows("new", 8.0), given=given)


def test_it_survives_saving_and_extending(tmp_path):
    from_baseline().save(tmp_path / "fit.nc")
    fit = nemo.load(tmp_path / "fit.nc").extend(50, progress=False)
    assert finds_the_noise(fit) and not fit.mean(time=[0]).iloc[0, 1:].any()


def test_one_outcome_of_two_may_have_a_common_start():
    table = changes()
    table["other"] = np.random.default_rng(3).normal(table["truth"] / 2)
    setups = [x.setup for x in fitted(table, value=["value", "other"])._posterior.outcomes]
    assert [setup.tied for setup in setups] == [(), (0,)]


@pytest.mark.parametrize("why", ["limits", "coarse values", "few subjects there"])
def test_equal_values_that_are_no_common_start(why):
    table = changes(subjects=4 if why == "coarse values" else 60)
    if why == "limits":
        table["value"] = table["value"].where(table["time"] > 0, "<0")
    elif why == "coarse values":
        table["value"] = np.sign(table["value"]).clip(upper=0).where(table.index % 3 != 1, 0)
    else:
        table = table[(table["time"] > 0) | (table["id"] < 5)]
    assert not fitted(table)._posterior.setup.tied


def weights():
    rng = np.random.default_rng(0)
    curves = LEVEL * np.exp(0.3 * rng.normal(size=(40, 1)))
    return nemo.from_matrix(rng.normal(curves, 0.15 * curves), DAYS)


def follows_the_level(fit):
    """A time's estimate has an error of about 10%."""
    ratios = fit.noise()["estimate"] / (0.15 * LEVEL)
    return fit.n_factors == 1 and np.allclose(ratios, 1, atol=0.3)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_noise_follows_the_level_over_a_hundredfold_range(sampler):
    fit = fitted(weights(), sampler)
    assert fit.converged and follows_the_level(fit)


def test_the_cosines_alone_could_not_follow_it(monkeypatch):
    monkeypatch.setattr(measure, "log_scatter", lambda *_: np.empty(0))
    assert not follows_the_level(fitted(weights()))


def test_a_level_that_the_scatter_ignores_is_not_offered():
    values = np.random.default_rng(0).normal(LEVEL, 0.05, (40, DAYS.size))
    assert not fitted(nemo.from_matrix(values, DAYS))._posterior.setup.log_scatter


def test_values_of_both_signs_have_no_level():
    values = np.random.default_rng(0).normal(0, LEVEL, (40, DAYS.size))
    assert not fitted(nemo.from_matrix(values, DAYS))._posterior.setup.log_scatter


def test_a_time_when_most_values_are_zero_keeps_the_scatter_of_the_rest():
    table = weights()
    table.loc[(table["time"] == 35) & (table["id"] > 5), "value"] = 0
    scatter = np.exp(fitted(table)._posterior.setup.log_scatter)
    assert scatter[4] > scatter[2]
