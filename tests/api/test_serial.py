"""Serially correlated noise in results, against dense normal algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import quick
import several
from numpy.testing import assert_allclose
from scipy import signal, stats
from several import assert_normal_mixture, stacked

import nemo_jax as nemo
from nemo_jax._curves.measure import measure
from nemo_jax._curves.read import read
from nemo_jax._posterior import serial

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
RHO, TIME = 0.7, several.VISIT_TRUTH["visit"].time
CORRELATION = RHO ** abs(np.arange(TIME.size) - np.arange(TIME.size)[:, None])
SERIAL = nemo.Noise(serial=True)


@pytest.fixture(scope="module")
def fit():
    """A fit's draws, as if they had come with this correlation."""
    result = several.visit_fit()._result
    draws = result.posterior.draws
    draws = draws.assign(noise_correlation=0 * draws["sigma"] + RHO)
    return nemo.Fit(replace(result, posterior=quick.changed(result.posterior, draws=draws)))


def test_whitening_undoes_the_correlation_whatever_the_order_of_rows(fit):
    order, setup = np.random.default_rng(0).permutation(2 * TIME.size), fit._posterior.setup
    rows = pd.DataFrame({"subject": np.repeat([0, 1], TIME.size), "time": np.tile(setup.points, 2)})
    rows, both = rows.assign(value=0).iloc[order], np.kron(np.eye(2), CORRELATION)[order][:, order]
    white = serial.whitening(setup, RHO, rows).toarray()
    assert_allclose(white @ both @ white.T, np.eye(order.size), atol=1e-12)
    root = serial.correlate(setup, RHO, rows, np.eye(order.size))
    assert_allclose(root.T @ root, both, atol=1e-12)


def test_a_row_given_its_neighbours_is_that_row_given_all_others():
    seen, residual = np.array([1, 2, 3, 7, 8]), np.random.default_rng(0).normal(size=(3, 5))
    rows = pd.DataFrame({"subject": 0, "time": np.arange(TIME.size) / 10})
    known = pd.concat([rows.iloc[seen], rows.assign(subject=1)])
    others = np.pad(residual, ((0, 0), (0, TIME.size)), constant_values=9)
    mean, sd = serial.from_neighbours(RHO, 0.1, rows, known, others)
    for row in range(TIME.size):
        rest = seen[seen != row]
        gain = np.linalg.solve(CORRELATION[np.ix_(rest, rest)], CORRELATION[rest, row])
        assert_allclose(mean[:, row], residual[:, seen != row] @ gain, atol=1e-12)
        assert sd[row] ** 2 == pytest.approx(1 - gain @ CORRELATION[rest, row])


def test_a_new_subjects_later_values_given_its_earlier_ones(fit):
    rows = pd.DataFrame({"id": "new", "visit": 1, "time": TIME, "arm": 0, "dose": 0.0})
    centre = [scale.centre for scale in fit._posterior.setup.covariates]
    mean = stacked(fit, "population_mean") - stacked(fit, "effects") @ centre
    noise = stacked(fit, "sigma")[:, None, None] * np.linalg.cholesky(CORRELATION)
    root, value = np.concatenate([stacked(fit, "loadings"), noise], -1), np.linspace(4, 1, 6)
    found = fit.predict(rows[6:], given=rows[:6].assign(value=value), kind="observation")
    assert_normal_mixture(found, *several.conditional(mean, root, 6, value, np.zeros((1, 1))))


def test_a_subjects_likelihood_is_that_of_its_values(fit):
    rows = several.VISITS.query("id == 0").dropna(subset="value")
    at, visit = np.searchsorted(TIME, rows["time"]), rows["visit"].to_numpy()
    same, run = visit == visit[:, None], np.cumsum(np.diff(at, prepend=-9) != 1)
    centre = [scale.centre for scale in fit._posterior.setup.covariates]
    x = rows[["arm", "dose"]].to_numpy() - centre
    mean = stacked(fit, "population_mean")[0, at] + (stacked(fit, "effects")[0, at] * x).sum(1)
    upper, lower = np.split(stacked(fit, "loadings")[0, at], 2, 1)
    noise = stacked(fit, "sigma")[0] ** 2 * CORRELATION[np.ix_(at, at)] * (run == run[:, None])
    law = stats.multivariate_normal(mean, upper @ upper.T + same * (lower @ lower.T + noise))
    assert fit.log_likelihood(by="subject")[0, 0] == pytest.approx(law.logpdf(rows["value"]))


def offered(table, **model):
    model = nemo.Model(**model)
    return measure(model, read(model, table))[0].noise.serial


def test_it_is_on_offer_for_dense_visits_or_when_asked_for():
    dense, sparse = (nemo.simulate.visits(missing=share).table for share in (0.2, 0.7))
    assert offered(dense, visit="visit") == "auto"
    assert offered(sparse, visit="visit") is False
    assert offered(dense, subject=["id", "visit"]) is False
    assert offered(dense, subject=["id", "visit"], noise=SERIAL) is True


def test_what_it_cannot_be_combined_with():
    with pytest.raises(ValueError, match="one outcome, and no terms"):
        nemo.Model(value=["a", "b"], noise=SERIAL)
    table = several.VISITS.assign(side=lambda own: -1 * (own["value"] < 0))
    with pytest.raises(nemo.DataError, match="censored"):
        offered(table, visit="visit", censored="side", noise=SERIAL)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0, 0.6])
def test_it_is_chosen_and_no_factor_is_added_for_it(rho, tmp_path):
    table, truth = nemo.simulate.visits(subjects=30, times=48, missing=0)
    normal = np.random.default_rng(1).normal(size=len(table))
    noise = 0.4 * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], normal)
    table["value"] = truth["visit"].curves.ravel() + noise
    found = nemo.Model(visit="visit", covariates=["arm", "dose"]).fit(table, seed=1)
    assert (found.converged, found.n_factors) == (True, 4)
    assert ("serial correlation" in str(found)) == bool(rho)
    if rho:
        found.save(tmp_path / "fit.nc")
        draws = stacked(nemo.load(tmp_path / "fit.nc").extend(50), "noise_correlation")
        assert abs(draws.mean() - rho) < 4 * draws.std() < 0.1
        table = found.check().eigenvalues
        assert table["observed"].between(table["lower"], table["upper"]).all()
