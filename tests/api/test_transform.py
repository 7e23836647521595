"""`Model(transform=)`."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import quick
from numpy.testing import assert_allclose
from scipy import integrate, stats

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._families.transforms import TRANSFORMS

pytestmark = pytest.mark.filterwarnings("ignore:.*may be optimistic")
TIME = np.linspace(0, 10, 8)
SIGMA = 0.4
FORWARD = {"log": np.log, "sqrt": np.sqrt}
BACK = {"log": np.exp, "sqrt": np.square}


def latent():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(60, 2))
    curves = 3 + TIME / 2.5 + scores @ [np.full(8, 0.5), np.cos(TIME / 3) / 2]
    table = nemo.from_matrix(rng.normal(curves, SIGMA), TIME)
    return table.assign(arm=np.where(table["id"] % 2, "drug", "control"))


LATENT = latent()


def on_scale(name):
    return LATENT.assign(value=BACK[name](LATENT["value"]))


def fitted(table, **options):
    return nemo.Model(**options).fit(table, sampler="approximate", seed=1, progress=False)


@cache
def pair(name):
    """A fit with the transform, and one to values that were transformed by hand."""
    options = {"covariates": ["arm"], "noise": "constant"}
    return fitted(on_scale(name), transform=name, **options), fitted(LATENT, **options)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_is_the_model_of_the_transformed_values(name):
    fit, by_hand = pair(name)
    assert fit.transform == name and by_hand.transform is None
    for table in (nemo.Fit.mean, nemo.Fit.loadings, nemo.Fit.noise):
        assert_allclose(table(fit), table(by_hand), atol=1e-6)
    given, rows = LATENT[:3].assign(id="new"), quick.rows([3, "new"], [4.0, 9.0], arm="drug")
    given["arm"] = "drug"
    ends = ["lower", "upper"]
    for simultaneous in (False, True):
        options = {"kind": "observation", "simultaneous": simultaneous}
        band = fit.predict(rows, given=given.assign(value=BACK[name](given["value"])), **options)
        wanted = by_hand.predict(rows, given=given, **options)
        assert_allclose(FORWARD[name](band[ends]), wanted[ends], atol=1e-3)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("centre", [-0.5, 0.2, 3.0])
def test_the_expected_value_against_quadrature(name, centre):
    transform, normal = TRANSFORMS[name], stats.norm(centre, 0.7)
    wanted = integrate.quad(lambda z: transform.back(np.array(z)) * normal.pdf(z), -10, 15)[0]
    assert transform.mean(np.array(centre), 0.49) == pytest.approx(wanted, rel=1e-6)


def test_predictions_are_expected_values_and_not_medians():
    fit, by_hand = pair("log")
    ratio = fit.predict(LATENT)["estimate"] / np.exp(by_hand.predict(LATENT)["estimate"])
    sigma = by_hand.noise()["estimate"][0]
    assert ratio.mean() == pytest.approx(np.exp(sigma**2 / 2), rel=0.005)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_mean_response_is_the_datas(name):
    band = pair(name)[0].mean(scale="response")
    means = on_scale(name).groupby("time")["value"].mean().to_numpy()
    assert (band["lower"] < means).all() and (means < band["upper"]).all()
    assert (band["estimate"] / means).mean() == pytest.approx(1, abs=0.04)


def test_slopes_are_those_of_the_expected_value():
    table = LATENT.assign(value=np.exp(LATENT["value"]))
    table["value"] *= np.exp(np.random.default_rng(1).normal(0, table["time"] / 12))
    fit = fitted(table, transform="log", noise=nemo.Noise(over_time=True))
    below, above = fit.mean(time=[8.299, 8.301], scale="response", draws=True).mean(axis=(0, 1))
    slope = fit.mean(time=[8.3], scale="response", derivative=1, draws=True).mean().item()
    assert slope == pytest.approx(float(above - below) / 0.002, rel=1e-3)
    # Estimates are medians, which do not subtract exactly; the noise's part of this slope is 10%.
    below, above = fit.predict(quick.rows(3, [7.95, 8.05]))["estimate"]
    slope = fit.predict(quick.rows(3, 8.0), derivative=1)["estimate"].item()
    assert slope == pytest.approx((above - below) / 0.1, rel=0.05)


@pytest.mark.parametrize("by", ["observation", "subject"])
def test_criteria_are_in_the_users_units(by):
    fit, by_hand = pair("log")
    assert fit.loo(by=by).elpd == pytest.approx(by_hand.loo(by=by).elpd - LATENT["value"].sum())


def test_compare_and_arviz_see_the_users_values():
    fit, plain = pair("log")[0], fitted(on_scale("log"), noise="constant", transform=None)
    assert nemo.compare({"plain": plain, "log": fit}).index[0] == "log"
    data = fit.to_arviz()
    assert_allclose(data.observed_data["value"], on_scale("log")["value"])
    assert_allclose(
        data.log_likelihood["value"].mean(("chain", "draw")), fit.log_likelihood().mean(0)
    )
    assert np.log(data.posterior_predictive["value"]).mean() == pytest.approx(5, abs=0.2)


def test_checks_and_outliers_are_in_the_users_units():
    table = on_scale("log")
    table.loc[20, "value"] *= 1000
    fit = fitted(table, transform="log")
    residuals, [worst] = fit.check().residuals, fit.outliers()[:1].itertuples()
    assert_allclose(residuals["fitted"] + residuals["residual"], table["value"])
    assert_allclose(residuals.iloc[:, -2:].sum(axis=1), np.log(table["value"]))
    assert worst.value == table["value"][20] and 300 < worst.value / worst.fitted < 3000


def test_limits_are_in_the_users_units():
    low = LATENT["value"] < 3.5
    limited = LATENT.assign(value=LATENT["value"].clip(3.5), side=-1 * low)
    by_hand = fitted(limited, censored="side", noise="constant")
    limited["value"] = np.exp(limited["value"])
    fit = fitted(limited, censored="side", noise="constant", transform="log")
    assert_allclose(fit.mean(), by_hand.mean(), atol=1e-6)
    assert fit.loo().elpd == pytest.approx(by_hand.loo().elpd - LATENT["value"][~low].sum())


def test_zeros_have_a_finite_score_under_the_square_root():
    table = LATENT.assign(value=(LATENT["value"] - 3).clip(0) ** 2)
    fit = fitted(table, transform="sqrt")
    assert np.isfinite(fit.loo().elpd)
    assert fit.predict(table, kind="observation")["lower"].min() == 0


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("log", [0, 0, 0], "cannot take 3 values of 'value' that are zero or negative .* as <0.1"),
        ("sqrt", [0, -2, 0], r"cannot take 1 value of 'value' that is negative \(the first is -2"),
    ],
)
def test_values_that_it_cannot_take_are_counted(name, bad, message):
    table = on_scale(name)
    table.loc[[3, 9, 30], "value"] = bad
    with pytest.raises(nemo.DataError, match=message):
        fitted(table, transform=name)
    fit = pair(name)[0]
    assert len(fit.predict(table)) == len(table)
    with pytest.raises(nemo.DataError, match=message):
        fit.scores(given=table)


@pytest.mark.parametrize("name", [None, "sqrt", "log"])
def test_auto_finds_the_true_scale(name):
    fit = fitted(LATENT if name is None else on_scale(name), transform="auto")
    assert fit.transform == name
    assert "(chosen from the data)" in next(x for x in repr(fit).split("\n") if "Transform" in x)


def test_auto_offers_only_what_the_values_allow():
    table = on_scale("log")
    assert fitted(table.assign(value=table["value"] - 100), transform="auto").transform is None
    table.loc[0, "value"] = 0
    assert fitted(table, transform="auto").transform == "sqrt"


def test_one_is_taken_where_the_data_need_it_and_answers_stay_in_their_units():
    table = on_scale("log")
    fit, named = (fitted(table, covariates=["arm"], **x) for x in ({}, {"transform": "log"}))
    assert fit.transform == "log" and "Means and effects are of value itself" in str(fit)
    assert_allclose(fit.mean(), named.mean(scale="response"))
    assert_allclose(fit.mean(scale="link"), named.mean())
    ends = ["estimate", "lower", "upper"]
    assert_allclose(fit.effect("arm")[ends], named.effect("arm", scale="response")[ends])
    assert fitted(table, transform=None).transform is None
    assert fitted(table, prior=nemo.Prior.paper(), factors=2).transform is None
    assert fitted(LATENT.assign(value=LATENT["value"] - 1)).transform is None


@pytest.mark.slow
def test_each_outcome_has_its_own(tmp_path):
    table = LATENT.assign(size=np.exp(LATENT["value"] / 2 + np.sin(LATENT.index)))
    table["high"] = 1 * (table["value"] > 5)
    options = {"value": ["value", "size", "high"], "family": {"high": "probit"}}
    assert nemo.Model(transform="log", **options)._transforms()["high"] is None
    fitted(table, transform={"size": "log"}, **options).save(tmp_path / "fit.nc")
    fit = nemo.load(tmp_path / "fit.nc")
    assert fit.transform == {"value": None, "size": "log", "high": None}
    given = table[:8].assign(id="new")
    band = fit.predict(given, given=given, outcome="value")
    assert abs(band["estimate"] - given["value"]).mean() < 2 * SIGMA


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "exp"}, "one of sqrt, log, auto"),
        ({"transform": "log", "family": "count"}, "is for Gaussian values"),
        ({"transform": {"value": "log"}}, "only if value is a list"),
        ({"transform": {"c": "log"}, "value": ["a", "b"]}, "transform names 'c'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        nemo.Model(**options)


def test_the_exact_sampler_saves_resumes_and_extends(monkeypatch, tmp_path):
    table, model = quick.table(), nemo.Model(factors=2, transform="auto")
    table["value"] = np.exp(table["value"])
    quick.assert_resumes(monkeypatch, table, model, draws=200, checkpoint=tmp_path / "run")
    quick.fit(table, model).save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore", category=nemo.ConvergenceWarning):
        fit = nemo.load(tmp_path / "fit.nc").extend(20, progress=False)
    assert fit.transform == "log" and abs(fit.mean()["estimate"]).max() < 1


def test_the_command_line_and_the_report(tmp_path):
    on_scale("log").to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text('transform = "sqrt"\nsampler = "approximate"\n')
    command = ["fit", str(tmp_path / "data.csv"), "--config", str(tmp_path / "model.toml")]
    assert main([*command, "--transform", "log", "--out", str(tmp_path / "out")]) == 0
    assert "Here value is on the log scale." in (tmp_path / "out" / "report.html").read_text()
    fit = nemo.load(tmp_path / "out" / "fit.nc")
    assert fit.plot_loadings().axes[0].get_ylabel() == "Change in value (log scale)"
    assert fit.plot_mean(scale="response").axes[0].get_ylabel() == "value"
    assert pd.read_csv(tmp_path / "out" / "mean.csv")["estimate"].max() < 10
