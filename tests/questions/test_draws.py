"""`draws=True`: the draws behind a table, joint over its rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import quick
from fits import SAVED, binary, pooled, saved, trial
from numpy.testing import assert_allclose, assert_array_equal

import nemo_jax as nemo
from nemo_jax._answers import predict
from nemo_jax._posterior import predictor


def assert_behind(table, draws):
    assert draws.dims == ("chain", "draw", "row")
    ends = np.nanquantile(pooled(draws), [0.025, 0.975], axis=0)
    assert_allclose(ends.T, table[["lower", "upper"]], rtol=1e-9, atol=1e-12)
    for name in table.columns[: table.columns.get_loc("estimate")]:
        assert_array_equal(draws[name], table[name].to_numpy())


@pytest.mark.parametrize("case", SAVED)
def test_tables_are_the_quantiles_of_their_draws(case):
    fit, table = saved(case)
    rows = table.dropna().iloc[:5]
    calls = [(fit.mean, {"scale": "response"}), (fit.predict, {"rows": rows})]
    calls += [(fit.effect, {"name": name}) for name in fit.model.covariates]
    calls += [(fit.effect, {"name": term.name}) for term in fit.model.terms]
    calls += [(fit.derive, {"what": ["auc", "max"], "at": {}}), (fit.derive, {"what": "average"})]
    for call, options in calls:
        assert_behind(call(**options), call(**options, draws=True))


def test_draws_of_different_calls_are_the_same_draws():
    fit, _ = trial()
    means = fit.mean(by="arm", time=[3, 8], draws=True).set_index(row=["arm", "week"]).unstack()
    difference = means.sel(arm="treated") - means.sel(arm="placebo")
    assert_allclose(difference, fit.effect("arm", time=[3, 8], draws=True), atol=1e-10)


@pytest.mark.parametrize("case", ["trial", "binary", "0.2.0/serial_visits"])
def test_new_subjects_are_independent_given_the_model(case):
    fit, table = {"trial": trial, "binary": binary}.get(case, lambda: saved(case))()
    rows = table.iloc[[0, 0]].assign(**{fit.model.subject: ["new", "newer"]})
    draws = pooled(fit.predict(rows, draws=True))
    # Shared random numbers would make this 1. Opposite pairs leave half as many free draws.
    assert abs(np.corrcoef(draws.T)[0, 1]) < 0.05 + 4 * np.sqrt(2 / len(draws))
    assert_behind(fit.predict(rows[:1]), fit.predict(rows[:1], draws=True))


def test_each_row_has_noise_of_its_own():
    fit, table = trial()
    rows = table[table["patient"] == table["patient"].mode()[0]]
    noise = pooled(
        fit.predict(rows, kind="observation", draws=True) - fit.predict(rows, draws=True)
    )
    sigma = float(fit.idata.posterior["sigma"].mean())
    assert_allclose(np.cov(noise.T) / sigma**2, np.eye(len(rows)), atol=6 / np.sqrt(len(noise)))
    band = fit.predict(rows, kind="observation", simultaneous=True, prob=0.8)
    values = pooled(fit.predict(rows, draws=True)) + np.random.default_rng(0).permuted(
        noise, axis=0
    )
    inside = ((values > band["lower"].to_numpy()) & (values < band["upper"].to_numpy())).all(1)
    assert inside.mean() == pytest.approx(0.8, abs=4 * np.sqrt(2 * 0.16 / len(noise)))


def test_with_new_subjects_all_rows_have_the_same_fewer_draws(monkeypatch):
    fit, table = trial()
    for module in (predict, predictor):
        monkeypatch.setattr(module, "CONDITIONED_DRAWS", 90)
    mixed = fit.predict(table.iloc[[0, 0]].assign(patient=[0, 1000]), draws=True)
    assert mixed.sizes["chain"] * mixed.sizes["draw"] == 88
    whole = fit.predict(table[:1], draws=True)
    assert_allclose(mixed[..., :1], whole.sel(draw=mixed["draw"]))


def test_thinned_scores_keep_their_draws_numbers():
    fit, _ = trial()
    posterior = quick.changed(fit._posterior, scores=fit._posterior.scores[:, ::7])
    thinned = nemo.Fit(replace(fit._result, posterior=posterior))
    few, whole = (x.derive("average", draws=True) for x in (thinned, fit))
    assert_array_equal(few["draw"], whole["draw"][::7])
    # Between visits the curves are drawn anew, with a far smaller sd than a subject's.
    assert np.corrcoef(pooled(few)[:, 0], pooled(whole[:, ::7])[:, 0])[0, 1] > 0.8


def test_a_column_named_like_an_axis_gives_way():
    fit, table = saved("irregular")
    posterior = fit._posterior
    posterior = quick.changed(posterior, spec=replace(posterior.spec, subject="row"))
    rows = pd.DataFrame({"row": 0, "time": table["time"][:2]})
    draws = nemo.Fit(replace(fit._result, posterior=posterior)).predict(rows, draws=True)
    assert_array_equal(draws["row_"], [0, 0])
