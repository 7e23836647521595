"""Float32 gives float64's posterior."""

import agreement
import pytest
import quick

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


@pytest.mark.parametrize("family", ["probit", "logit", "ordinal", "count"])
def test_family(family):
    table = quick.table(subjects=40)
    value = (table["value"] + 1).round().clip(0, 1 if family in ("probit", "logit") else 3)
    assert_precisions_agree(
        table.assign(value=value), nemo.Model(factors=2, family=family), draws=1500, tune=400
    )
