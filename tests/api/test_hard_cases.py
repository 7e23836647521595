"""Data on which uneven noise or limits could trap a chain."""

import numpy as np
import pytest

import nemo_jax as nemo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")]
RUN = {"chains": 2, "draws": 200, "seed": 1, "progress": False}


def curves(time, subjects, sd):
    rng = np.random.default_rng(0)
    true = 2 - 4 * time + rng.normal(size=(subjects, 2)) @ [1 + 0 * time, np.cos(np.pi * time)]
    return true, rng.normal(true, sd)


def test_a_peak_that_all_share_is_not_taken_for_outliers():
    time = np.linspace(0, 1, 500)
    true, values = curves(time, 16, 0.4 * time)
    table = nemo.from_matrix(values + 5 * np.exp(-(((time - 0.4) / 0.004) ** 2) / 2), time)
    fit = nemo.Model(factors=2).fit(table, **RUN)
    height = fit.mean(time=[0.4], of="sample")["estimate"][0] - np.interp(0.4, time, true.mean(0))
    assert height > 4.5
    assert fit.outliers().empty


def test_noise_does_not_collapse_where_nearly_all_values_are_tied():
    """Were all of them tied, those times would be taken as known."""
    time = np.linspace(0, 1, 12)
    values = curves(time, 60, 0.5)[1] * (time < 0.9)
    values[:2, time > 0.9] = [[-0.01], [0.01]]
    fit = nemo.Model(factors=2).fit(nemo.from_matrix(values, time), **RUN)
    scale = fit.noise()["estimate"]
    assert 0.15 < scale.min() / np.sqrt((scale**2).mean()) < 0.5


def test_chains_mix_where_nearly_all_values_are_censored():
    time = np.linspace(0, 1, 12)
    true, values = curves(time, 60, 0.25)
    table = nemo.from_matrix(np.maximum(values, -0.5), time).assign(
        side=-1 * (values < -0.5).ravel()
    )
    fit = nemo.Model(censored="side").fit(table, **RUN)
    assert fit.n_factors == 2
    assert fit.summary().filter(like="mu", axis=0)["ess_bulk"].min() > 50
    band = fit.mean(of="sample", simultaneous=True, prob=0.99)
    assert ((band["lower"] < true.mean(0)) & (true.mean(0) < band["upper"])).all()
