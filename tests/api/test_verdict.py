"""The verdict has ArviZ's figures, for the worst of all elements."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import quick
import xarray as xr
from scipy import signal

import nemo_jax as nemo
from nemo_jax._draws.diagnostics import diagnose
from nemo_jax._draws.verdict import Verdict, judge
from nemo_jax._output import text


def autoregressive(rng, persistence, elements):
    return signal.lfilter([1], [1, -persistence], rng.normal(size=(4, 1001, elements)), axis=1)


@pytest.mark.parametrize("fault", ["none", "slow", "shifted", "wider", "stuck"])
def test_one_bad_element_among_many(fault):
    rng = np.random.default_rng(0)
    good, odd = autoregressive(rng, 0.5, 60), autoregressive(rng, 0.88 if fault == "slow" else 0, 1)
    odd[0] = {"shifted": odd[0] + 0.4, "wider": odd[0] * 1.6, "stuck": 0.1}.get(fault, odd[0])
    verdict, (rhat, *ess) = judge({"good": good, "odd": odd}), diagnose(np.dstack([good, odd]))
    assert (verdict.ess, verdict.rhat) == pytest.approx((np.min(ess), rhat.max()))
    assert verdict.converged == (fault == "none")
    assert fault == "none" or "odd" in (verdict.slowest, verdict.furthest)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # ArviZ's, for the constant element
@pytest.mark.parametrize("chains", [1, 2, 4])
@pytest.mark.parametrize("draws", [4, 7, 10, 33, 999])
def test_figures_are_those_of_arviz(chains, draws):
    rng = np.random.default_rng(draws)
    smooth = np.dstack([autoregressive(rng, own, 4) for own in (-0.9, 0, 0.6, 0.999)])
    tied, constant = np.round(smooth / 2), np.ones((4, 1001, 1))
    values = np.dstack([smooth, tied, constant])[:chains, :draws]
    dataset = xr.Dataset({"x": (("chain", "draw", "element"), values)})
    rhat, ess, tail = diagnose(values)
    np.testing.assert_allclose(tail, az.ess(dataset, method="tail", prob=(0.05, 0.95))["x"])
    np.testing.assert_allclose(ess, az.ess(dataset, method="bulk")["x"])
    expected = az.rhat(dataset, method="rank")["x"] if chains > 1 else np.nan
    np.testing.assert_allclose(rhat.clip(max=1e6), np.clip(expected, 0, 1e6))  # 1 / round-off


def test_chains_that_linger_in_a_tail_do_not_pass():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 1000))
    for chain in draws:  # Each half of each chain makes all its visits to the upper tail at once.
        for half in chain.reshape(2, -1):
            half[:] = half[np.argsort(half > np.quantile(half, 0.95), kind="stable")]
    draws[:, 1::2] = np.where(draws[:, 1::2] < 1.6, -draws[:, ::2].clip(-1.5, 1.5), draws[:, 1::2])
    found, verdict = diagnose(draws), judge({"x": draws})
    assert found.ess_bulk > 400
    assert found.r_hat < 1.01
    assert not verdict.converged


def test_the_worst_element_is_found_and_a_known_one_is_not_judged():
    draws = np.random.default_rng(0).normal(size=(4, 400, 3))
    draws[..., 0], draws[0, :, 2] = 7, draws[0, :, 2] + 1
    verdict = judge({"mu": draws})
    assert (verdict.furthest, verdict.furthest_at, verdict.slowest_at) == ("mu", 2, 2)


def test_a_failed_verdict_names_the_time_or_the_level():
    table = quick.table().assign(time=lambda rows: pd.factorize(rows["time"])[0] * 2)
    table["value"] = pd.qcut(table["value"], 3, ["mild", "moderate", "severe"])
    model = nemo.Model(family="ordinal", factors=1)
    with pytest.warns(UserWarning, match="rough here"):
        result = model.fit(table, sampler="approximate", seed=1, progress=False)._result
    failed = Verdict(50.0, 1.2, "cut_points", "mu", 0, 6)
    words = text.verdict(replace(result, verdict=failed))
    assert "R-hat of mu at time 12 is" in words
    assert "ESS of cut_points between levels 'moderate' and 'severe' is" in words
