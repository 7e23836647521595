"""Covariates, terms and families, from a table to effects in the user's units."""

import numpy as np
import pandas as pd
import pytest
import quick
from scipy import special

import nemo_jax as nemo
from nemo_jax._chains.planning import moves
from nemo_jax._curves import bases

TIME = np.linspace(0, 20, 9)


def simulate(subjects=120):
    """Effects of known size, in units far from standard."""
    rng = np.random.default_rng(0)
    weight, group = rng.normal(3000, 400, subjects), rng.choice(["a", "b", "c"], subjects)
    fed, dose = rng.random((subjects, 9)) < 0.5, rng.normal(50, 10, (subjects, 9))
    score = rng.normal(size=subjects) + (weight - 3000) / 400 + 2 * (group == "c")
    history = np.pad(np.cumsum((fed[:, 1:] * 1.0 + fed[:, :-1]) * 1.25, 1), ((0, 0), (1, 0)))
    curves = 100 + np.outer(score, 4 + TIME / 10) + 0.5 * history + TIME / 100 * (dose - 50)
    columns = {
        "id": np.arange(subjects)[:, None],
        "time": TIME,
        "value": rng.normal(curves, 0.5),
        "weight": weight[:, None],
        "group": group[:, None],
        "fed": np.where(rng.random(fed.shape) < 0.1, None, np.where(fed, "yes", "no")),
        "dose": np.where(rng.random(fed.shape) < 0.1, np.nan, dose),
        "curve": curves,
    }
    return pd.DataFrame(
        {name: np.broadcast_to(each, fed.shape).ravel() for name, each in columns.items()}
    )


TABLE = simulate()


@pytest.fixture(scope="module")
def fit():
    terms = [nemo.Historical("fed", factors=0), nemo.Concurrent("dose")]
    return quick.fit(
        TABLE, nemo.Model(factors=1, covariates=["weight", "group"], terms=terms), draws=400
    )


def assert_inside(band, true, most_width):
    assert ((band["lower"] <= true + 1e-9) & (true - 1e-9 <= band["upper"])).all()
    assert (band["upper"] - band["lower"]).median() < most_width


def test_effects_are_recovered_in_their_own_units(fit):
    options = {"simultaneous": True, "prob": 0.99}
    assert_inside(fit.effect("weight", **options), (4 + TIME / 10) / 400, 0.012)
    levels = fit.effect("group", **options)
    assert list(levels["level"].unique()) == ["b", "c"]
    assert_inside(levels, np.outer([0, 2], 4 + TIME / 10).ravel(), 9)
    assert_inside(fit.effect("dose", **options), TIME / 100, 0.03)
    assert_inside(fit.effect("fed", **options), 0.5, 0.3)
    assert_inside(fit.effect("fed", until=8.0, **options), 0.5 * np.minimum(TIME, 8), 2)


def test_predictions_include_every_term(fit):
    assert (
        np.sqrt(((fit.predict(TABLE[["id", "time"]])["estimate"] - TABLE["curve"]) ** 2).mean())
        < 0.35
    )
    new = TABLE[:90].assign(id=-1 - TABLE["id"])
    assert np.sqrt(((fit.predict(new, given=new)["estimate"] - new["curve"]) ** 2).mean()) < 0.7


def test_rows_can_ask_what_if(fit):
    rows = quick.rows(0, TIME, dose=50.0)
    always, never = (fit.predict(rows.assign(fed=answer))["estimate"] for answer in ("yes", "no"))
    np.testing.assert_allclose(always - never, fit.effect("fed", until=20)["estimate"], atol=1e-6)


def test_new_subject_needs_its_covariates(fit):
    with pytest.raises(nemo.DataError, match="New subject -1 has no 'weight'"):
        fit.predict(quick.rows(-1, 5.0))
    with pytest.raises(nemo.DataError, match=r"'wieght' is not a covariate.*'weight'"):
        fit.effect("wieght")


@pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
def test_saved_fit_predicts_and_extends_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    first, second = (each.extend(10, progress=False) for each in (fit, loaded))
    pd.testing.assert_frame_equal(first.predict(TABLE[:50]), second.predict(TABLE[:50]))


def test_tents_reproduce_a_plane_on_the_triangle():
    past, time = np.sort(np.random.default_rng(0).random((2, 200)), 0)
    first, second = np.triu_indices(4)
    np.testing.assert_allclose(
        bases.tents(4, past, time) @ (1 + first - 2 * second), 1 + 3 * past - 6 * time, atol=1e-12
    )


@pytest.mark.slow
def test_covariate_recorded_at_other_times_than_the_response():
    rng, time = np.random.default_rng(1), np.linspace(0, 1, 12)
    level = rng.normal(size=(100, 1)) + 0 * time
    value = np.where(np.arange(12) % 2, rng.normal(2 * level, 0.2), np.nan)
    dose = np.where(np.isnan(value), rng.normal(level, 0.05), np.nan)
    table = nemo.from_matrix(np.ones_like(value), time).assign(
        value=value.ravel(), dose=dose.ravel()
    )
    fit = quick.fit(
        table,
        nemo.Model(factors=0, terms=[nemo.Concurrent("dose", factors=1)]),
        draws=400,
        tune=400,
    )
    assert_inside(fit.effect("dose", simultaneous=True, prob=0.99), 2, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "logit", "ordinal", "count"])
def test_family_recovers_its_curves(family):
    table, truth = nemo.simulate.sine(subjects=60, times=16, missing=0)
    rng, f = np.random.default_rng(0), 1.5 * truth.curves.ravel() + 0.5
    value, expected = {
        "probit": (np.where(f + rng.normal(size=f.size) > 0, "yes", "no"), special.ndtr(f)),
        "logit": (f + rng.logistic(size=f.size) > 0, special.expit(f)),
        "ordinal": (
            np.array(["low", "medium", "high"])[np.digitize(f + rng.normal(size=f.size), [0, 1.5])],
            special.ndtr(f) + special.ndtr(f - 1.5),
        ),
        "count": (rng.negative_binomial(5, 5 / (5 + np.exp(f))), np.exp(f)),
    }[family]
    # The dispersion's interval is about 7.25 wide, with a Monte Carlo error of 0.6 at 400 draws.
    draws = 20_000 if family == "count" else 400
    fit = quick.fit(
        table.assign(value=value), nemo.Model(factors=2, family=family), draws=draws, tune=300
    )
    band = fit.predict(table[["id", "time"]])
    assert 0.88 < ((band["lower"] < expected) & (expected < band["upper"])).mean() < 0.995
    whole = fit.predict(quick.rows(-1, truth.time), simultaneous=True)  # a subject without data
    assert (whole["lower"] >= 0).all()
    assert whole["estimate"].between(whole["lower"], whole["upper"]).all()
    assert (whole["upper"] <= {"ordinal": 2, "count": np.inf}.get(family, 1)).all()
    for name, true in {"ordinal": {"cut_points[1]": 1.5}, "count": {"dispersion": 5}}.get(
        family, {}
    ).items():
        assert_inside(fit.summary(prob=0.99).loc[[name]], true, 1.5 * true)


@pytest.mark.slow
@pytest.mark.parametrize("trajectories", [True, False])
def test_separated_outcomes_need_the_trajectories(trajectories, monkeypatch):
    """Two true factors, so large that most of the predictor is far from the edge."""
    table, _ = nemo.simulate.binary(seed=9, missing=0.75)
    if not trajectories:
        monkeypatch.setattr(moves, "MOST_CURVATURE", 0)
    fit = quick.fit(table, nemo.Model(family="probit"), chains=4, draws=2000, tune=400)
    assert fit.converged == trajectories
    assert fit.n_factors == 2
