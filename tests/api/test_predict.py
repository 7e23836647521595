"""Predictions and model comparison, against direct calculation from the draws."""

from functools import partial

import numpy as np
import one_subject
import pandas as pd
import pytest
import quick
from scipy import special, stats

import nemo_jax as nemo
from nemo_jax._families.count import CountLink
from nemo_jax._families.inflated import InflatedLink
from nemo_jax._families.logit import LogitLink
from nemo_jax._families.ordinal import OrdinalLink
from nemo_jax._families.probit import ProbitLink

TABLE = quick.table()
CHILD = TABLE[TABLE["id"] == 3].assign(id="new")


@pytest.fixture(scope="module")
def fit():
    return quick.fit(TABLE, draws=500)


def pooled(fit, name):
    return np.concatenate(quick.draws(fit, name))


def curves(fit):
    return pooled(fit, "mu")[:, None] + pooled(fit, "scores") @ pooled(fit, "loadings").mT


def test_known_subjects_in_the_order_asked(fit):
    rows = TABLE.sample(40, random_state=0)
    found, draws = fit.predict(rows, prob=0.8), curves(fit).reshape(1000, -1)[:, rows.index]
    assert list(found.index) == list(rows.index)
    np.testing.assert_allclose(found["estimate"], draws.mean(0), atol=1e-7)
    np.testing.assert_allclose(found["upper"], np.quantile(draws, 0.9, axis=0), atol=1e-7)


def test_new_subject_is_gaussian_conditioning(fit):
    loadings, mean, sigma = (pooled(fit, name) for name in ("loadings", "population_mean", "sigma"))
    covariance = loadings @ loadings.mT
    gain = covariance[..., :4] @ np.linalg.inv(
        covariance[:, :4, :4] + sigma[:, None, None] ** 2 * np.eye(4)
    )
    centre = mean + (gain @ (CHILD["value"].to_numpy()[:4] - mean[:, :4])[..., None])[..., 0]
    variance = np.einsum("dtt->dt", covariance - gain @ covariance[:, :4]) + sigma[:, None] ** 2
    found = fit.predict(CHILD, given=CHILD[:4], kind="observation")
    np.testing.assert_allclose(found["estimate"], centre.mean(0), atol=0.02)
    below = stats.norm.cdf(found["upper"].to_numpy(), centre, np.sqrt(variance)).mean(0)
    np.testing.assert_allclose(below, 0.975, atol=4 * np.sqrt(0.025 * 0.975 / 1000))


def test_new_subject_without_data_is_the_population(fit):
    np.testing.assert_allclose(fit.predict(CHILD)["estimate"], fit.mean()["estimate"], atol=0.03)


def test_result_does_not_depend_on_the_other_rows(fit):
    other = TABLE[TABLE["id"] == 5].assign(id="another")
    together = fit.predict(pd.concat([other, CHILD]), given=pd.concat([CHILD, other]))
    pd.testing.assert_frame_equal(together[12:], fit.predict(CHILD, given=CHILD))


def test_slopes_of_curves(fit):
    above, below = (
        fit.predict(quick.rows(3, 0.4 + step))["estimate"].item() for step in (1e-4, -1e-4)
    )
    assert fit.predict(quick.rows(3, 0.4), derivative=1)["estimate"].item() == pytest.approx(
        (above - below) / 2e-4, abs=1e-4
    )


def test_rows_that_cannot_be_used_are_named(fit):
    with pytest.raises(nemo.DataError, match=r"time = 6.5 is outside the fitted range"):
        fit.predict(quick.rows(3, 6.5))
    with pytest.raises(nemo.DataError, match="No subject of given"):
        fit.predict(quick.rows("typo", 0.0), given=CHILD)


def test_a_fitted_subjects_new_rows_count_beside_its_old_ones(fit):
    old, ask = TABLE[TABLE["id"] == 3], quick.rows(3, [0.0, 0.5, 1.0])
    new = quick.rows(3, [0.45, 0.5, 0.55], value=old["value"].max() + 1)
    before, after = fit.predict(ask), fit.predict(ask, given=new)
    assert after["estimate"][1] > before["upper"][1]
    whole = pd.concat([old, new])
    as_a_stranger = fit.predict(ask.assign(id="new"), given=whole.assign(id="new"))
    pd.testing.assert_frame_equal(after.iloc[:, 1:], as_a_stranger.iloc[:, 1:])
    pd.testing.assert_frame_equal(fit.predict(ask, given=whole), after)  # no row counts twice
    pd.testing.assert_frame_equal(fit.predict(ask, given=TABLE), before)
    pd.testing.assert_frame_equal(fit.predict(ask, given=TABLE.round(5)), before)
    replicates = fit.predict(ask, given=old.assign(value=old["value"] + 0.01))
    assert (replicates["upper"] - replicates["lower"])[1] < (before["upper"] - before["lower"])[1]


def test_a_plot_shows_both_the_old_rows_and_the_new(fit):
    [ax] = fit.plot_subjects(given=quick.rows(3, [0.45], value=1.0)).axes
    dots = np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "."])
    np.testing.assert_allclose(dots, [*TABLE["value"][TABLE["id"] == 3], 1.0])


def test_a_table_of_no_subjects_is_named(fit):
    for ask in (fit.scores, partial(fit.derive, "auc"), fit.plot_subjects):
        with pytest.raises(nemo.DataError, match="given= has no rows"):
            ask(given=CHILD[:0])


@pytest.mark.parametrize(
    ("link", "value"),
    [
        (ProbitLink(), [1, 1, 0]),
        (LogitLink(), [1, 1, 1]),
        (OrdinalLink(np.tile([0, 0.8], (4000, 1))), [2, 1, 0]),
        (CountLink(np.full(4000, 3.0)), [40, 0, 7]),
        (InflatedLink(*np.full((4000, 3), [3.0, 4, -5]).T), [9, 0, 0]),
        (InflatedLink(*np.full((4000, 3), [30.0, -8, -0.1]).T), [0, 9, 0]),  # two modes
    ],
)
def test_conditioning_in_other_families_against_quadrature(link, value):
    value, loading, nodes = (
        np.array(value, float),
        np.array([2.0, 1.0, -0.5]),
        np.linspace(-6, 6, 4000),
    )
    mass = np.exp(link.log_likelihood(value, 0.3 + np.outer(nodes, loading)).sum(1) - nodes**2 / 2)
    known = one_subject.rows(link, value, loading[:, None], 4000, 0.3)
    drawn = one_subject.conditioned(known).deviations[0, 0]
    assert (
        stats.kstest(drawn, lambda x: np.interp(x, nodes, mass.cumsum() / mass.sum())).pvalue > 1e-3
    )


def test_waic_by_observation(fit):
    pointwise = stats.norm.logpdf(
        TABLE["value"], curves(fit).reshape(1000, -1), pooled(fit, "sigma")[:, None]
    )
    np.testing.assert_allclose(fit.log_likelihood(), pointwise, atol=1e-6)
    expected = special.logsumexp(pointwise, 0, 1 / 1000) - pointwise.var(0, ddof=1)
    assert fit.waic().elpd == pytest.approx(expected.sum())
    assert fit.waic().se == pytest.approx(np.sqrt(288) * expected.std())


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_by_subject_integrates_the_scores_out(fit):
    loadings, mean, sigma = (
        pooled(fit, name)[7] for name in ("loadings", "population_mean", "sigma")
    )
    law = stats.multivariate_normal(mean, loadings @ loadings.T + sigma**2 * np.eye(12))
    np.testing.assert_allclose(
        fit.log_likelihood(by="subject")[7],
        law.logpdf(TABLE["value"].to_numpy().reshape(24, 12)),
        atol=1e-6,
    )
    assert fit.loo(by="subject").elpd == pytest.approx(fit.waic(by="subject").elpd, abs=2)


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_compare_prefers_the_better_model_whatever_the_row_order(fit):
    flat = nemo.Model(factors=2, noise=nemo.Noise(serial=False), prior=nemo.Prior(amplitude=1e-3))
    reduced, shuffled = (
        quick.fit(TABLE, flat),
        quick.fit(TABLE.sample(frac=1, random_state=0), flat),
    )
    table = nemo.compare({"reduced": reduced, "shuffled": shuffled, "full": fit})
    assert table.index[0] == "full"
    assert table.loc["reduced", "difference"] < -5 * table.loc["reduced", "difference_se"]
    np.testing.assert_allclose(table.loc["reduced"], table.loc["shuffled"])
    with pytest.raises(nemo.DataError, match="different observations"):
        nemo.compare({"full": fit, "other": quick.fit(quick.table(1))})


def test_checks_pass_a_good_model_and_catch_a_bad_one(fit):
    flat = nemo.Model(factors=2, noise="constant", prior=nemo.Prior(amplitude=1e-3))
    good, bad = fit.check(), quick.fit(TABLE, flat).check()
    assert good.eigenvalues["p_value"].between(0.05, 0.95).all()
    assert bad.eigenvalues["p_value"][0] < 0.01
    np.testing.assert_allclose(good.mean["observed"], TABLE.groupby("time")["value"].mean())
    np.testing.assert_allclose(
        good.residuals["fitted"] + good.residuals["residual"], TABLE["value"]
    )
