"""The simulation designs against their descriptions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

from nemo_jax import simulate

# name: (rows, subjects, times, factors)
SIZES = {
    "dense": (3000, 100, 30, 5),
    "sparse": (1000, 100, 30, 5),
    "sine": (1500, 100, 30, 2),
    "gaussian": (2200, 100, 30, 2),
    "binary": (2200, 100, 30, 2),
    "regression": (2200, 100, 30, 1),
    "growth": (1209, 39, 31, 3),
    "noise": (3000, 100, 30, 0),
    "cohort": (37674, 2898, 13, 5),
}


def gram(truth):
    products = truth.loadings[:, :, None] * truth.loadings[:, None, :]
    return np.trapezoid(products, truth.time, axis=0)


def latent(table, truth):
    return truth.curves[table["id"], np.searchsorted(truth.time, table["time"])]


def is_standard_normal(values):
    return stats.kstest(np.ravel(values), "norm", nan_policy="omit").pvalue > 1e-4


@pytest.mark.parametrize("name", SIZES)
def test_sizes_and_seeds(name):
    design = getattr(simulate, name)
    rows, subjects, times, factors = SIZES[name]
    table, truth = design(seed=3)
    assert list(table.columns[:3]) == ["id", "time", "value"]
    assert len(table) == rows
    assert not table.duplicated(["id", "time"]).any()
    assert truth.loadings.shape == (times, factors)
    assert truth.scores.shape == (subjects, factors)
    assert truth.curves.shape == (subjects, times)
    assert (np.diff(np.diag(gram(truth))) < 0).all()
    pd.testing.assert_frame_equal(table, design(seed=3).table)
    assert not table.equals(design(seed=4).table)


@pytest.mark.parametrize("name", sorted(SIZES.keys() - {"binary"}))
def test_values_are_the_curves_plus_noise(name):
    table, truth = getattr(simulate, name)(subjects=3000)
    residuals = (table["value"] - latent(table, truth)) / truth.sigma
    assert is_standard_normal(residuals)
    assert not is_standard_normal(1.1 * residuals)


@pytest.mark.parametrize("name", ["dense", "sine", "gaussian", "binary", "growth"])
def test_scores_have_unit_variance(name):
    assert is_standard_normal(getattr(simulate, name)(subjects=2000).truth.scores)


@pytest.mark.parametrize(
    ("name", "norms"),
    [
        ("sine", np.pi**0.5 * np.array([1, 0.5])),
        ("gaussian", [1.5, 0.75]),
        ("regression", [1.5]),
        ("growth", np.sqrt([515, 30, 15])),
        ("cohort", [1, 0.4, 0.25, 0.17, 0.12]),
    ],
)
def test_loadings_are_orthogonal_with_the_stated_norms(name, norms):
    truth = getattr(simulate, name)(subjects=2).truth
    np.testing.assert_allclose(gram(truth), np.diag(np.square(norms)), atol=1e-9)


def test_dense_loadings_are_b_splines_orthonormalised_in_order():
    truth = simulate.dense(subjects=1, times=4001).truth
    np.testing.assert_allclose(gram(truth), np.diag([25, 9, 4, 1, 0.25]), atol=1e-4)
    knots = [0, 0, 0, 0, 0.5, 1, 1, 1, 1]
    splines = interpolate.BSpline.design_matrix(truth.time, knots, 3).toarray()
    triangle = np.triu(np.linalg.lstsq(splines, truth.loadings)[0])
    np.testing.assert_allclose(splines @ triangle, truth.loadings, atol=1e-9)


def test_dense_mean_and_signal_to_noise():
    truth = simulate.dense().truth
    np.testing.assert_allclose(truth.mean[[0, -1]], [12 + 5 * np.log(0.1), 14 + 5 * np.log(1.1)])
    assert truth.sigma == pytest.approx(truth.curves.std() / 3)


def test_sparse_times_are_spread_evenly():
    table = simulate.sparse(subjects=3000).table
    assert (table.groupby("id").size() == 10).all()
    assert stats.chisquare(table["time"].value_counts()).pvalue > 1e-4


def test_irregular_values_follow_the_curves_between_grid_points():
    table, truth = simulate.sparse(subjects=12_000, times=201, points=2, irregular=True)
    assert stats.kstest(table["time"], "uniform").pvalue > 1e-4
    functions = interpolate.CubicSpline(truth.time, np.c_[truth.mean, truth.loadings])
    at = functions(table["time"])
    curves = at[:, 0] + np.sum(at[:, 1:] * truth.scores[table["id"]], axis=1)
    assert is_standard_normal((table["value"] - curves) / truth.sigma)


@pytest.mark.parametrize("irregular", [False, True])
def test_sparse_needs_little_more_memory_than_its_table(irregular):
    tracemalloc.start()
    table = simulate.sparse(subjects=200_000, irregular=irregular).table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * table.memory_usage().sum()


def test_binary_amplitude_scales_the_curves():
    one, three = (simulate.binary(amplitude=size).truth.curves for size in (1, 3))
    np.testing.assert_allclose(three, 3 * one, atol=1e-3)


def test_binary_values_are_probit():
    table, truth = simulate.binary(subjects=3000)
    assert set(table["value"]) == {0, 1}

    def misfit(curves):
        chance = stats.norm.cdf(curves)
        score = np.sum(curves * (table["value"] - chance))
        return abs(score) / np.sqrt(np.sum(curves**2 * chance * (1 - chance)))

    assert misfit(latent(table, truth)) < 4 < misfit(1.2 * latent(table, truth))


def test_regression_scores_follow_the_covariate():
    table, truth = simulate.regression(subjects=5000)
    x = table.groupby("id")["x"].first().to_numpy()
    line = stats.linregress(x, truth.scores[:, 0])
    assert abs(line.slope - truth.coefficients["x"][0]) < 4 * line.stderr < abs(line.slope)
    np.testing.assert_allclose(truth.effects["x"], truth.loadings @ truth.coefficients["x"])


def test_cohort_table_and_effects_account_for_the_curves():
    table, truth = simulate.cohort(missing=0.0)
    age, effects = truth.time, truth.effects
    children = table.groupby("id").first()
    wide = {name: column.to_numpy().reshape(-1, 13) for name, column in table.items()}
    left = truth.curves - truth.mean
    for name in ("diarrhoea", "fever", "cough"):
        left -= wide[name] * effects[name]
    for t in range(13):
        history = wide["breastfed"][:, : t + 1] * effects["breastfed"][: t + 1, t]
        left[:, t] -= np.trapezoid(history, age[: t + 1])
    np.testing.assert_allclose(left, truth.scores @ truth.loadings.T, atol=1e-12)
    assert not np.tril(effects["breastfed"], -1).any()

    scalars = {
        "mother_height": children["mother_height"],
        "sex": children["sex"] == "male",
        "area": children["area"] == "urban",
        "season": children["season"] == "rainy",
    }
    centred = pd.DataFrame({name: x - x.mean() for name, x in scalars.items()})

    def depends_on_covariates(curves):
        scores = np.linalg.lstsq(truth.loadings, curves.T)[0]
        return np.abs(scores @ (centred / centred.std()).to_numpy()).max() > 4 * 2898**0.5

    assert depends_on_covariates(left)
    left -= centred.to_numpy() @ np.stack([effects[name] for name in scalars])
    assert not depends_on_covariates(left)
    assert is_standard_normal(np.linalg.lstsq(truth.loadings, left.T)[0])


def test_cohort_gaps():
    gaps = simulate.cohort().table.isna().mean()
    varying = ["value", "breastfed", "diarrhoea", "fever", "cough"]
    np.testing.assert_allclose(gaps[varying], 0.1, atol=4 * (0.09 / 37674) ** 0.5)
    assert not gaps.drop(varying).any()


def test_no_subject_loses_every_time():
    assert simulate.gaussian(missing=0.999).table["id"].tolist() == list(range(100))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dense", {"subjects": 0}, "subjects"),
        ("growth", {"subjects": 2.5}, "subjects"),
        ("binary", {"times": 1}, "times"),
        ("binary", {"amplitude": 0}, "amplitude"),
        ("sparse", {"points": 31}, "irregular=True"),
        ("gaussian", {"missing": 25}, "missing"),
        ("cohort", {"missing": -0.1}, "missing"),
    ],
)
def test_bad_sizes(name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(simulate, name)(**options)
