"""What a default run does when its chains settle in different modes."""

import numpy as np
import pytest
import quick
from scipy.signal import lfilter

import nemo_jax as nemo
from nemo_jax import _sampling
from nemo_jax._chains.running import stopping
from nemo_jax._draws.verdict import Verdict, judge

DEFAULT = {"draws": None, "tune": None}
NOTE = "the chains settled in different modes"


def autoregressive(memory, sweeps, seed):
    """Four chains of five quantities, of unit sd."""
    noise = np.random.default_rng(seed).normal(size=(4, 3000, 5)) * np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise, axis=1)[:, -sweeps:]


def seem_apart(draws):
    each = (judge({"x": own[None]}) for own in draws)
    return stopping.are_apart(judge({"x": draws}), each, draws.shape[1])


@pytest.mark.parametrize(
    ("memory", "gap", "apart"), [(0.8, 2.0, True), (0.8, 0.0, False), (0.995, 0.0, False)]
)
def test_modes_are_told_from_slow_chains(memory, gap, apart):
    for seed in range(20):
        draws = autoregressive(memory, stopping.PATIENCE, seed)
        draws[:2, :, 0] += gap
        assert seem_apart(draws) == apart


@pytest.mark.parametrize(
    ("memory", "gap", "sweeps", "apart"),
    [(0.6, 1.5, 1500, True), (0.6, 1.5, 750, False), (0.95, 0.0, 1500, False)],
)
def test_long_stays_in_another_mode_count_late_in_a_run(memory, gap, sweeps, apart):
    """Three chains each spend a fifth of the run there, which leaves R-hat below 1.1."""
    for seed in range(20):
        draws = autoregressive(memory, sweeps, seed)
        draws[1:, : sweeps // 5, 0] += gap
        assert judge({"x": draws}).rhat < 1.1
        assert seem_apart(draws) == apart


def apart_below(monkeypatch, factors):
    """Script the verdicts: each chain is fine alone, and they agree given so many factors."""

    def scripted(quantities):
        agree = len(quantities["mu"]) == 1 or f"root eigenvalue {factors}" in quantities
        return Verdict(*((500, 1.0) if agree else (8, 1.5)), "mu", "mu")

    monkeypatch.setattr(_sampling, "judge", scripted)


def sweeps(fit):
    states = fit._result.states
    return states.sweeps[0] - states.tuned[0]


def test_a_fixed_number_stays_and_the_run_ends_early_unless_its_length_was_set(monkeypatch):
    apart_below(monkeypatch, 3)
    fit = quick.fit(quick.table(), **DEFAULT)
    assert (fit.n_factors, fit.converged) == (2, False)
    assert stopping.LAST_PATIENCE <= sweeps(fit) < 1.5 * stopping.LAST_PATIENCE
    assert "different modes" in str(fit)
    assert sweeps(quick.fit(quick.table(), **DEFAULT, max_sweeps=5000)) >= 4996


@pytest.mark.slow
def test_a_chosen_number_rises_and_a_checkpoint_remembers_it(monkeypatch, tmp_path):
    table, model = quick.table(), nemo.Model(noise="constant")
    assert quick.fit(table, model).n_factors == 2
    apart_below(monkeypatch, 3)
    fit = quick.fit(table, model, **DEFAULT)
    assert (fit.n_factors, fit.converged) == (3, True)
    assert any(NOTE in note for note in fit.notes)

    quick.interrupt(monkeypatch, lambda now: now.abandoned and now.drawn >= 100)
    assert quick.fit(table, model, **DEFAULT, checkpoint=tmp_path).interrupted
    resumed = quick.fit(table, model, **DEFAULT, checkpoint=tmp_path)
    quick.assert_same_draws(resumed, fit)
    assert resumed.notes == fit.notes


@pytest.mark.slow
def test_abandoned_runs_count_towards_the_limit(monkeypatch):
    apart_below(monkeypatch, 4)
    fit = quick.fit(quick.table(), nemo.Model(noise="constant"), **DEFAULT, max_sweeps=2000)
    assert (fit.n_factors, fit.converged) == (3, False)
    assert sweeps(fit) <= 2000 - stopping.PATIENCE
