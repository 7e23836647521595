"""Float32 gives float64's posterior."""

import agreement
import numpy as np
import pytest
import quick
from scipy.ndimage import gaussian_filter1d

import nemo_jax as nemo

pytestmark = pytest.mark.slow


def assert_precisions_agree(table, model, **run):
    single, double = (
        quick.fit(table, model, precision=name, seed=seed, **run).idata.posterior
        for seed, name in enumerate(["float32", "float64"])
    )
    assert agreement.worst_z(single, double) < agreement.LIMIT


def test_dense_design_over_20000_sweeps():
    assert_precisions_agree(
        nemo.simulate.dense().table, nemo.Model(factors=8), draws=2000, thin=5, tune=400
    )


def test_almost_no_noise():
    table, truth = nemo.simulate.dense()
    curves = truth.curves.ravel()
    assert_precisions_agree(
        table.assign(value=curves + (table["value"] - curves) / 300),
        nemo.Model(factors=5),
        draws=2000,
        tune=400,
    )


@pytest.mark.parametrize("noise", [0.3, 0.003])
def test_a_serial_process(noise):
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 40)
    wiggles = gaussian_filter1d(rng.normal(size=(60, time.size)), 2) * 2
    curves = rng.normal(size=(60, 2)) @ [1 + time, np.cos(6 * time)] + wiggles
    model = nemo.Model(factors=2, noise=nemo.Noise(serial=True))
    table = nemo.from_matrix(rng.normal(curves, noise), time)
    assert_precisions_agree(table, model, draws=1000, tune=200)


@pytest.mark.parametrize("family", ["probit", "logit", "ordinal", "count"])
def test_family(family):
    table = quick.table(subjects=40)
    value = (table["value"] + 1).round().clip(0, 1 if family in ("probit", "logit") else 3)
    assert_precisions_agree(
        table.assign(value=value), nemo.Model(factors=2, family=family), draws=1500, tune=400
    )
