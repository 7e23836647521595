"""The verdict looks closely at a few elements only, yet is ArviZ's verdict on all of them."""

import numpy as np
import pytest
from scipy import signal

from nemo_jax._chains.verdict import diagnose, judge


def autoregressive(rng, persistence, elements):
    return signal.lfilter([1], [1, -persistence], rng.normal(size=(4, 1001, elements)), axis=1)


@pytest.mark.parametrize("fault", ["none", "slow", "shifted", "wider", "stuck"])
def test_one_bad_element_among_many(fault):
    rng = np.random.default_rng(0)
    good, odd = autoregressive(rng, 0.5, 60), autoregressive(rng, 0.88 if fault == "slow" else 0, 1)
    odd[0] = {"shifted": odd[0] + 0.4, "wider": odd[0] * 1.6, "stuck": 0.1}.get(fault, odd[0])
    verdict, (ess, rhat) = judge({"good": good, "odd": odd}), diagnose(np.dstack([good, odd]))
    assert (verdict.ess, verdict.rhat) == (ess.min(), rhat.max())
    assert verdict.converged == (fault == "none")
    assert fault == "none" or "odd" in (verdict.slowest, verdict.furthest)
