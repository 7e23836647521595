"""What a default run does when its chains settle in different modes."""

import quick

from nemo_jax import _sampling
from nemo_jax._chains.running import stopping
from nemo_jax._draws.verdict import Verdict

DEFAULT = {"draws": None, "tune": None}


def sweeps(fit):
    states = fit._result.states
    return states.sweeps[0] - states.tuned[0]


def test_the_run_ends_early_unless_its_length_was_set(monkeypatch):
    monkeypatch.setattr(_sampling, "judge", lambda _: Verdict(8, 1.5, "mu", "mu"))
    fit = quick.fit(quick.table(), **DEFAULT)
    assert (fit.n_factors, fit.converged) == (2, False)
    assert stopping.PATIENCE <= sweeps(fit) < 1.5 * stopping.PATIENCE
    assert "different modes" in str(fit)
    assert sweeps(quick.fit(quick.table(), **DEFAULT, max_sweeps=5000)) >= 4996
