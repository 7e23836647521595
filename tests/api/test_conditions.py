"""Answers that depend on covariates: subjects under other conditions, and averages over them."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quick
from fits import saved
from numpy.testing import assert_allclose
from scipy.special import ndtr

import nemo_jax as nemo
from nemo_jax._answers.population import Population
from nemo_jax._posterior.curves import pooled

FILES = Path(__file__).parents[1] / "release" / "files"
TIME = [0.2, 0.7]


@cache
def effect(fit, name, **options):
    """The posterior mean, as predictions have it."""
    return fit.effect(name, time=TIME, **options)["estimate"].to_numpy()


def estimates(fit, given=None, **columns):
    return fit.predict(pd.DataFrame({"time": TIME} | columns), given=given)["estimate"].to_numpy()


@pytest.mark.parametrize("subject", [2, 3])
def test_a_fitted_subject_under_another_arm(subject):
    """The age is not in the rows, so the interaction must take the recorded one."""
    fit, table = saved("0.2.0/uneven_noise")
    recorded = table[table["id"] == subject].iloc[0]
    drug, control = (estimates(fit, id=subject, arm=arm) for arm in ("drug", "control"))
    assert_allclose(drug - control, effect(fit, "arm") + recorded["age"] * effect(fit, "arm:age"))
    assert_allclose({"drug": drug, "control": control}[recorded["arm"]], estimates(fit, id=subject))


def test_one_table_may_hold_a_subject_under_both():
    fit, _ = saved("0.2.0/uneven_noise")
    for columns in ({"id": 2}, {"id": 99, "age": 31}):
        rows = pd.DataFrame({"time": TIME * 2, "arm": ["drug"] * 2 + ["control"] * 2} | columns)
        apart = [estimates(fit, arm=arm, **columns) for arm in ("drug", "control")]
        assert_allclose(fit.predict(rows)["estimate"], np.concatenate(apart))
    with pytest.raises(nemo.DataError, match="'arm', row 1: it is empty"):
        fit.predict(rows.assign(arm=["drug", None, "control", "control"]))


def test_a_new_subject_is_conditioned_under_the_arm_that_it_had():
    fit, table = saved("0.2.0/uneven_noise")
    given = table[table["id"] == 2].assign(id=99)
    change = estimates(fit, given, id=99, arm="drug") - estimates(fit, given, id=99)
    assert_allclose(change, estimates(fit, id=2, arm="drug") - estimates(fit, id=2))
    assert abs(change).min() > 0.01


def test_slopes_and_visits_under_other_conditions():
    fit, table = saved("0.2.0/serial_visits")
    first, arms = table.iloc[0], table["arm"].sort_values().unique()
    for visit in (first["visit"], 99):
        low, high = (estimates(fit, id=first["id"], visit=visit, dose=1, arm=arm) for arm in arms)
        assert_allclose(high - low, effect(fit, "arm"))
    rows = pd.DataFrame({"id": first["id"], "visit": first["visit"], "time": 0.43, "dose": [0, 1]})
    slope = np.diff(fit.effect("dose", time=[0.4299, 0.4301])["estimate"]) / 0.0002
    assert_allclose(np.diff(fit.predict(rows, derivative=1)["estimate"]), slope, rtol=1e-3)


@pytest.mark.parametrize("kind", ["rare", "skewed"])
def test_the_mean_count_is_averaged_over_the_subjects_covariates(kind):
    """Against the closed form for a log link, subject by subject."""
    posterior = saved("0.2.0/mixed_outcomes")[0]._posterior.outcome("falls")
    x = 1.0 * (np.arange(500) < 40) if kind == "rare" else np.linspace(0, 1, 500) ** 6
    centre = posterior.setup.covariates[0]._replace(centre=x.mean())
    posterior = quick.changed(
        posterior,
        records=replace(posterior.records, covariates=x[:, None]),
        setup=replace(posterior.setup, covariates=(centre,)),
        draws=posterior.draws.assign(effects=0 * posterior.draws["effects"] + 4),
    )
    mean, loadings = (pooled(posterior.draws[name]) for name in ("population_mean", "loadings"))
    expected = np.exp(mean + (loadings**2).sum(-1) / 2) * np.exp(4 * (x - x.mean())).mean()
    found = Population(posterior, posterior.times()).mean_response(x[:, None])
    assert_allclose(found, expected, rtol=1e-6 if kind == "rare" else 1e-3)


def test_the_mean_probability_is_that_of_the_subjects_taken_as_new():
    fit, table = saved("0.2.0/mixed_outcomes")
    arms = table.groupby("id")["arm"].first().to_numpy()
    draws = fit.idata.posterior.sel(outcome="ill")
    shifted = draws["population_mean"].to_numpy()[..., None] + draws["effects"].to_numpy() * (
        arms - arms.mean()
    )
    spread = np.sqrt(1 + (draws["loadings"] ** 2).sum("factor")).to_numpy()[..., None]
    expected = ndtr(shifted / spread).mean((0, 1, 3))
    assert_allclose(fit.mean(scale="response", outcome="ill")["estimate"], expected, rtol=1e-5)


def test_fewer_draws_for_arviz_with_terms():
    fit = nemo.load(FILES / "dates_and_terms.nc")
    some, whole = fit.to_arviz(draws=10).log_likelihood, fit.to_arviz().log_likelihood
    assert some.sizes["draw"] == 10
    assert_allclose(some["weight"], whole["weight"].sel(draw=some["draw"]))


def test_the_bound_on_pareto_k_depends_on_the_draws():
    fit, _ = saved("0.2.0/serial_visits")
    with pytest.warns(UserWarning, match=r"a Pareto k above 0\.38") as caught:  # of 40 draws
        found = fit.loo()
    beyond = (found.pointwise["pareto_k"] > 1 - 1 / np.log10(40)).sum()
    assert str(caught[0].message).startswith(f"{beyond} of")


@pytest.mark.filterwarnings("ignore:.*may be optimistic")
@pytest.mark.parametrize(
    ("case", "names"),
    [
        ("serial_visits", {"visit": "level"}),
        ("serial_visits", {"subject": "estimate", "visit": "factor", "time": "level"}),
        ("mixed_outcomes", {"subject": "outcome", "time": "factor"}),
        ("uneven_noise", {"subject": "fitted", "time": "lower"}),
    ],
)
def test_no_table_has_a_column_twice(case, names, tmp_path):
    fit, table = saved(f"0.2.0/{case}")
    result, model = fit._result, replace(fit.model, **names)
    parts = tuple(replace(x, spec=replace(x.spec, **names)) for x in fit._posterior.parts)
    renamed = nemo.Fit(replace(result, model=model, posterior=replace(fit._posterior, parts=parts)))
    rows = table.rename(columns={getattr(fit.model, role): name for role, name in names.items()})

    def answers(fit, rows):
        rows = rows.drop(columns=np.atleast_1d(fit.model.value))[:3]
        more = [
            fit.predict(rows),
            fit.covariance(),
            fit.loo().pointwise,
            *vars(fit.check()).values(),
        ]
        return [*fit.tables().values(), *more]

    for ours, theirs in zip(answers(fit, table), answers(renamed, rows), strict=True):
        assert theirs.columns.is_unique
        pd.testing.assert_frame_equal(theirs.set_axis(ours.columns, axis=1), ours)
        for name in {"estimate", "lower", "factor", "level", "outcome", "fitted"} & set(ours):
            pd.testing.assert_series_equal(theirs[name], ours[name])
    renamed.report(tmp_path / "report.html")
