"""Answers are in the user's own numbers, and lie within their own intervals."""

import fits
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nemo_jax as nemo

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.DataWarning")
HOURS = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
ENDS = ["estimate", "lower", "upper"]


def concentrations(seed, subjects):
    rng = np.random.default_rng(seed)
    out, into, dose = np.exp(rng.normal(np.log([0.2, 1.2, 4]), [0.3, 0.3, 0.2], (subjects, 3))).T
    curves = dose[:, None] * (np.exp(-np.outer(out, HOURS)) - np.exp(-np.outer(into, HOURS)))
    value = curves * np.exp(0.1 * rng.normal(size=curves.shape))
    subject = np.repeat(np.arange(subjects), HOURS.size)
    return pd.DataFrame({"id": subject, "time": np.tile(HOURS, subjects), "value": value.ravel()})


def test_grades_keep_their_numbers():
    rng, grades = np.random.default_rng(0), np.array([1, 2, 3, 5, 10])
    subject, time = np.indices((80, 6)).reshape(2, -1)
    latent = rng.normal(size=80)[subject] + time / 5 + rng.normal(size=time.size)
    rank, final = np.digitize(latent, [-1, 0, 1, 2]), np.digitize(latent[5::6], [0.5, 1.5])
    table = pd.DataFrame({"id": subject, "time": time, "value": grades[rank]})
    family = {"value": "ordinal", "final": "ordinal"}
    fit = fits.approximate(table.assign(final=7 + final[subject]), family=family, endpoint="final")

    means = table.groupby("time")["value"].agg(["mean", "sem"])
    assert (abs(fit.mean(scale="response")["estimate"] - means["mean"]) < 2.5 * means["sem"]).all()
    assert fit.centiles([1, 99], time=3)["estimate"].tolist() == [1, 10]
    predicted = fit.predict(table[:12], kind="observation")
    assert_allclose(predicted["estimate"], predicted.filter(like="p[") @ grades, rtol=1e-6)
    assert predicted[["lower", "upper"]].isin(grades).all(axis=None)
    assert_allclose(fit.check().mean["observed"], means["mean"])
    assert set(fit.impute([2.5], m=2)["value"]) == set(grades)
    endpoint = fit.predict_endpoint(kind="observation")
    assert_allclose(endpoint["estimate"], endpoint.filter(like="p[") @ [7, 8, 9], rtol=1e-6)
    assert endpoint[["lower", "upper"]].isin([7, 8, 9]).all(axis=None)
    [panel] = fit.plot_subjects([0]).axes
    assert panel.get_yticks().tolist() == grades.tolist()
    assert table["value"][:6].tolist() in [line.get_ydata().tolist() for line in panel.lines]


def test_under_a_log_an_estimate_is_inside_its_interval():
    """With one sample an animal, a few draws of the last time's variance are enormous."""
    table = concentrations(7, 32).query("index % 8 == id % 8").copy()
    table.loc[table["id"] == 7, "value"] /= 3000
    fit = fits.approximate(
        table.assign(arm=table["id"] // 8 % 2),
        covariates=["arm"],
        transform="log",
        prior=nemo.Prior(clock="linear"),
    )
    draws = fit.derive("auc", at={}, draws=True)
    assert draws.mean() > draws.quantile(0.975)
    for answer in (
        fit.derive(["auc", "max"], at={}),
        fit.derive("auc", by="arm", contrast="ratio"),
        fit.mean(scale="response"),
        fit.effect("arm", scale="response"),
        fit.effect("arm", scale="response", over=(1, 24)),
    ):
        assert answer["estimate"].between(answer["lower"], answer["upper"]).all()
    curve = fit.mean(time=np.linspace(0.25, 24, 500), scale="response")
    area = np.trapezoid(curve["estimate"], curve["time"])
    assert fit.derive("auc", at={})["estimate"][0] == pytest.approx(area, rel=0.01)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_time_at_which_nearly_all_values_are_zero(seed):
    table = concentrations(seed, 30)
    late = table["value"].where(table["time"] == 24)
    table.loc[late < late.nlargest(2).min(), "value"] = 0
    fit = fits.approximate(table)
    areas = np.trapezoid(table["value"].to_numpy().reshape(30, -1), HOURS)
    _, lower, upper = fit.derive("auc", at={})[ENDS].iloc[0]
    assert lower < areas.mean() < upper
    assert fit.noise()["estimate"].min() > 1e-3
    assert fit.outliers().empty


@pytest.mark.parametrize("single", ["table", "asked"])
def test_imputation_knows_times_in_single_precision(single):
    table, time = concentrations(0, 12).eval("time = 100 + time / 10"), 100 + HOURS / 10
    if single == "table":
        table = table.astype({"time": np.float32})
    completed = fits.approximate(table).impute(
        time.astype(np.float32 if single == "asked" else float), m=2
    )
    assert len(completed) == 2 * len(table)
    assert not completed["imputed"].any()


def test_a_visit_that_is_a_covariate_too_is_imputed_in_one_column():
    table = pd.concat([concentrations(n, 12).assign(period=f"P{n}") for n in (1, 2)])
    completed = fits.approximate(table, visit="period", covariates=["period"]).impute([3], m=1)
    assert list(completed) == ["imputation", "id", "period", "time", "value", "imputed"]


@pytest.mark.parametrize("column", ["value", "dose"])
def test_a_code_for_missing_is_refused_in_given_too(column):
    table = concentrations(0, 12).eval("dose = 1 + id / 10")
    fit, new = (
        fits.approximate(table, covariates=["dose"], transform=None),
        table.head(1).assign(id=50),
    )
    new[column] = -99
    with pytest.raises(nemo.DataError, match=f"'{column}' holds -99"):
        fit.predict(new[["id", "time"]], given=new)
    assert len(fit.predict(new[["id", "time"]], given=nemo.read(new, missing=[]))) == 1
