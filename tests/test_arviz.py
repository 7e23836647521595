"""The groups of `idata`, and the calls that users type, on whichever ArviZ is installed."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import quick

import nemo_jax as nemo
from nemo_jax import _arviz
from nemo_jax._posterior import groups

az = _arviz.library()
LEGACY = az.__version__.startswith("0.")
STORED = Path(__file__).parent / "release" / "files"
CASES = ["irregular", "dates_and_terms", "ordinal", "extra_zeros"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@cache
def stored(case):
    return nemo.load(STORED / f"{case}.nc")


def altered(fit, column, gaps=()):
    """The same draws, as if the values' column had this name and these rows were empty."""
    own = fit._posterior
    value, spec = own.records.value.copy(), replace(own.spec, value=column)
    value[list(gaps)] = np.nan
    own = quick.changed(own, spec=spec, records=replace(own.records, value=value))
    return nemo.Fit(replace(fit._result, model=spec, posterior=own))


def elpd(found):
    return found.elpd_loo if LEGACY else found.elpd


def draws_something(plot):
    plt.close("all")
    plot()
    return any(ax.has_data() for ax in plt.gcf().axes)


def assert_bare_check_draws(idata):
    assert draws_something(lambda: (az.plot_ppc if LEGACY else az.plot_ppc_dist)(idata))


def assert_checks_draw(idata, name):
    if LEGACY:
        assert draws_something(lambda: az.plot_ppc(idata, var_names=name, num_pp_samples=5))
        assert draws_something(lambda: az.plot_loo_pit(idata, y=name, n_unif=5))
    else:
        assert draws_something(lambda: az.plot_ppc_dist(idata, var_names=name, num_samples=5))
        assert draws_something(lambda: az.plot_loo_pit(idata, var_names=name))


@pytest.mark.parametrize("case", CASES)
def test_arviz_agrees_with_the_fits_own_loo(case):
    fit = stored(case)
    [each] = fit.idata.log_likelihood.data_vars.values()
    np.testing.assert_allclose(np.concatenate(each.to_numpy()), fit.log_likelihood())
    assert elpd(az.loo(fit.idata, reff=1.0)) == pytest.approx(fit.loo().elpd)


def test_simulations_scatter_about_each_rows_curve():
    idata = stored("irregular").idata
    [name] = idata.log_likelihood.data_vars
    rows = pd.read_csv(STORED / "irregular.csv")
    curve = stored("irregular").predict(rows)["estimate"].to_numpy()
    simulated, sigma = idata.posterior_predictive[name], float(idata.posterior["sigma"].mean())
    error = simulated.mean(("chain", "draw")).to_numpy() - curve
    assert abs(error).max() < 5 * sigma / np.sqrt(simulated[..., 0].size)
    assert sigma < float((simulated - curve).std()) < 1.5 * sigma


def test_constant_data_are_the_users_columns():
    fit, rows = stored("dates_and_terms"), pd.read_csv(STORED / "dates_and_terms.csv")
    found = fit.idata.constant_data
    np.testing.assert_array_equal(found["day"], pd.to_datetime(rows["day"]))
    np.testing.assert_array_equal(found[fit.model.subject], rows[fit.model.subject])
    assert {*fit.idata.posterior["covariate"].to_numpy(), *(x.name for x in fit.model.terms)} < {
        *found.data_vars
    }


def test_an_older_fit_has_its_step_size_and_no_acceptance_rates():
    fit = stored("ordinal")
    found = fit.idata.sample_stats
    expected = np.exp(fit._result.states.adaptation.kernels["trajectory"]["log_step"])
    np.testing.assert_allclose(found["step_size"][:, -1], expected)
    assert list(found.data_vars) == ["n_sweeps", "step_size"]


def test_summary_trace_forest_and_compare():
    fit = stored("irregular")
    mean = az.summary(fit.idata, var_names=["sigma"], round_to=6)["mean"].iloc[0]
    assert float(mean) == pytest.approx(fit.summary().loc["sigma", "estimate"], abs=1e-5)
    assert draws_something(lambda: az.plot_trace(fit.idata, var_names=["sigma", "amplitude"]))
    assert draws_something(lambda: az.plot_forest(fit.idata, var_names=["amplitude"]))
    own = fit._posterior
    vague = quick.changed(own, draws=own.draws.assign(sigma=5 * own.draws["sigma"]))
    vague = nemo.Fit(replace(fit._result, posterior=vague))
    assert list(az.compare({"vague": vague.idata, "fit": fit.idata}).index) == ["fit", "vague"]


@pytest.mark.parametrize(
    ("column", "gaps", "name"),
    [
        ("value", (), "value"),
        ("value", (0, 7), "observed_value"),
        ("mg/dL", (3,), "mg_dL"),
        ("draw", (), "observed_draw"),
    ],
)
def test_predictive_checks_whatever_the_column_and_its_gaps(column, gaps, name):
    fit = altered(stored("irregular"), column, gaps)
    idata, rows = fit.idata, fit._posterior.records.value.size
    assert idata.observed_data["value"].shape == (rows,)
    [axis] = idata.observed_data[name].dims
    np.testing.assert_array_equal(idata.log_likelihood[axis], np.delete(np.arange(rows), gaps))
    assert_checks_draw(idata, name)
    assert_bare_check_draws(idata)


def test_counts_are_whole_numbers():
    idata = stored("extra_zeros").to_arviz()
    [name] = idata.observed_data.data_vars
    assert (
        idata.observed_data[name].dtype.kind == idata.posterior_predictive[name].dtype.kind == "i"
    )
    assert_checks_draw(idata, name)


def test_to_arviz_thins_every_group_alike_and_needs_no_names():
    fit = stored("dates_and_terms")
    idata = fit.to_arviz(draws=20)
    kept = idata.posterior["draw"].to_numpy()
    assert 10 < kept.size <= 20
    for group in ("log_likelihood", "posterior_predictive", "sample_stats"):
        np.testing.assert_array_equal(idata[group]["draw"], kept)
    [whole], [part] = (x.log_likelihood.data_vars.values() for x in (fit.idata, idata))
    np.testing.assert_allclose(part, whole.sel(draw=kept))
    assert draws_something(lambda: (az.plot_ppc if LEGACY else az.plot_ppc_dist)(idata))
    with pytest.raises(ValueError, match="draws"):
        fit.to_arviz(draws=0)


def test_a_large_fit_has_fewer_pointwise_draws_and_then_no_likelihoods(monkeypatch):
    result = stored("irregular")._result
    chains, draws = result.posterior.scores.shape[:2]
    monkeypatch.setattr(groups, "MOST_NUMBERS", 10 * chains * result.posterior.records.value.size)
    assert not hasattr(nemo.Fit(result).idata, "log_likelihood")
    assert_bare_check_draws(nemo.Fit(result).idata)
    assert nemo.Fit(result).to_arviz().log_likelihood.sizes["draw"] == draws
    monkeypatch.setattr(groups, "FEWEST_DRAWS", 10)
    idata = nemo.Fit(result).idata
    assert 5 < idata.log_likelihood.sizes["draw"] <= 10 < idata.posterior.sizes["draw"] == draws


@pytest.mark.slow
def test_visits_and_several_outcomes():
    table = nemo.simulate.outcomes(subjects=24, times=8, missing=0.2).table
    table = table.assign(id=table["id"] // 2, visit=table["id"] % 2)
    model = nemo.Model(value=["weight", "length"], visit="visit", factors=(1, 1), noise="constant")
    fit = model.fit(table, chains=2, draws=50, tune=50, seed=1, progress=False)
    np.testing.assert_array_equal(fit.idata.constant_data["visit"], table["visit"])
    for name in model.value:
        np.testing.assert_array_equal(fit.idata.observed_data[name], table[name].dropna())
        found = az.loo(fit.idata, var_name=name, reff=1.0)
        assert elpd(found) == pytest.approx(fit.loo(outcome=name).elpd)
        assert_checks_draw(fit.idata, name)


def test_binary_values_and_their_simulations_have_one_type_and_so_the_same_bins():
    table = nemo.simulate.binary(seed=1).table.dropna()
    idata = nemo.Model(family="probit", factors=1).fit(table, sampler="approximate", seed=1).idata
    assert idata.observed_data["value"].dtype == idata.posterior_predictive["value"].dtype == int
