"""The whole model in NumPyro. `tests/gibbs/test_against_nuts.py` compares its posterior."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import quick
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import nemo_jax as nemo
from nemo_jax.numpyro import FactorModel

pytestmark = pytest.mark.usefixtures("float64")


def traced(model):
    return handlers.trace(handlers.seed(model, 0)).get_trace()


def test_its_likelihood_is_that_of_its_results_in_the_users_units():
    rng = np.random.default_rng(0)
    table = quick.table().sample(frac=0.8, random_state=0)
    table = table.assign(value=50 + 7 * table["value"], age=rng.normal(40, 9, 25)[table["id"]])
    model = FactorModel(nemo.Model(factors=2, covariates=["age"], effects="factors"), table)
    trace = traced(model)
    mu, loadings, scores, sigma = (trace[x]["value"] for x in ("mu", "loadings", "scores", "sigma"))
    point, row = (
        np.searchsorted(model.time, table["time"]),
        np.searchsorted(model.subjects, table["id"]),
    )
    curves = mu[point] + (loadings[point] * scores[row]).sum(1)
    wanted = stats.norm(curves, sigma).logpdf(table["value"]) + np.log(table["value"].std(ddof=0))
    assert trace["value"]["fn"].log_prob(trace["value"]["value"]).sum() == pytest.approx(
        wanted.sum()
    )
    assert abs(np.trapezoid(loadings.prod(1), model.time)) < 1e-5


def test_its_sites_have_the_axes_of_a_fit():
    table = nemo.simulate.visits(subjects=12, times=8).table
    table["high"] = 1 * (table["value"] > table["value"].median())
    options = {"value": ["value", "high"], "family": {"high": "probit"}, "covariates": ["arm"]}
    model = nemo.Model(visit="visit", factors=(2, 1), **options)
    draws = model.fit(table, sampler="approximate", seed=1, progress=False).idata.posterior
    sites = handlers.seed(FactorModel(model, table), 0)()
    assert {x: site.shape for x, site in sites.items()} == {x: draws[x].shape[2:] for x in sites}
    assert np.isnan(sites["sigma"]).tolist() == [False, True]


def test_a_serial_process_is_part_of_the_curves():
    table, noise = quick.table(), nemo.Noise(heavy_tails=False, by_subject=False, serial=True)
    model = FactorModel(nemo.Model(factors=1, noise=noise), table)
    trace = traced(model)
    mu, loadings, scores, paths = (
        trace[x]["value"] for x in ("mu", "loadings", "scores", "serial_paths")
    )
    point, row = (
        np.searchsorted(model.time, table["time"]),
        np.searchsorted(model.subjects, table["id"]),
    )
    curves = (mu + scores @ loadings.T + paths)[row, point]
    standard = (curves - table["value"].mean()) / table["value"].std(ddof=0)
    assert_allclose(np.sort(trace["value"]["fn"].base_dist.loc), np.sort(standard), atol=1e-7)
    assert 0.5 < (paths / trace["serial_scale"]["value"]).std() < 1.5


def test_a_mean_alone():
    sites = handlers.seed(FactorModel(nemo.Model(factors=0), quick.table()), 0)()
    assert sites["loadings"].shape == (12, 0) and np.isfinite(sites["mu"]).all()


@pytest.mark.slow
def test_an_endpoint_can_be_added_and_fitted_by_svi():
    table, truth = nemo.simulate.sine(seed=0, subjects=60, times=12, missing=0)
    endpoint = np.random.default_rng(0).normal(2 * truth.scores[:, 0], 0.3)
    curves = FactorModel(nemo.Model(factors=2), table)

    def model():
        weights = numpyro.sample("weights", dist.Normal(0, 3).expand([2]).to_event(1))
        expected = numpyro.deterministic("expected", curves()["scores"] @ weights)
        numpyro.sample("endpoint", dist.Normal(expected, 0.3), obs=endpoint)

    guide = AutoNormal(model, init_loc_fn=init_to_median)
    run = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO()).run
    params = run(jax.random.key(0), 3000, progress_bar=False).params
    draws = Predictive(model, guide=guide, params=params, num_samples=200)(jax.random.key(1))
    assert np.corrcoef(draws["expected"].mean(0), truth.scores[:, 0])[0, 1] > 0.97
    assert_allclose(draws["sigma"].mean(), truth.sigma, rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "count"}, "'value' is 'count'"),
        ({"terms": [nemo.Concurrent("dose")]}, "no time-varying terms"),
        ({"prior": nemo.Prior.paper()}, "Give factors= a number"),
    ],
)
def test_what_it_lacks_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        FactorModel(nemo.Model(**options), quick.table())


def test_single_precision_is_refused():
    model = FactorModel(nemo.Model(factors=1), quick.table())
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        traced(model)
