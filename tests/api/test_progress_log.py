"""A run whose output is a log says how far it has come."""

import logging
import re
from itertools import count
from types import SimpleNamespace

import pytest
import quick

import nemo_jax as nemo
from nemo_jax import _bar as bar
from nemo_jax._chains import log

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
MODEL = nemo.Model(factors=2)


@pytest.fixture(autouse=True)
def slow_clock(monkeypatch):
    """Each task seems to take 40 s."""
    monkeypatch.setattr(log, "time", SimpleNamespace(monotonic=count(0, 40).__next__))


def test_lines_come_at_doubling_intervals_with_the_time_that_is_left(caplog):
    caplog.set_level(logging.INFO, "nemo_jax")
    quick.fit(quick.table(), tune=400, draws=700, progress=True)
    assert caplog.messages == [
        "After 40 s: 200 of 400 warm-up sweeps a chain are done. 900 more sweeps before the next "
        "verdict.",
        "After 2 min: each chain has 100 draws. 600 more sweeps before the next verdict, in about "
        "3 min.",
        "After 4 min: each chain has 400 draws. 300 more sweeps before the next verdict, in about "
        "100 s.",
    ]


def test_a_failed_verdict_is_reported(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "nemo_jax")
    monkeypatch.setattr("nemo_jax._draws.verdict.LEAST_ESS", 10**4)
    quick.fit(quick.table(), draws=None, max_sweeps=900, progress=True)
    assert re.search(r"last verdict had ESS \d+ and R-hat 1\.\d+, so .* \d+\.\d times", caplog.text)


def test_a_batch_counts_its_fits(caplog):
    caplog.set_level(logging.INFO, "nemo_jax")
    MODEL.fit_many([quick.table(), quick.table(1)], **quick.RUN | {"progress": True})
    assert "0 of 2 fits are done. 200 more sweeps" in caplog.text


def test_it_is_silent_beside_a_bar_or_if_asked(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "nemo_jax")
    quick.fit(quick.table(), progress=False)
    monkeypatch.setattr(bar, "_watched", lambda: True)
    quick.fit(quick.table(), progress=True)
    assert not caplog.messages


def test_a_script_without_logging_gets_it_on_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(log.LOGGER, "propagate", False)
    monkeypatch.setattr(log.LOGGER, "handlers", [])
    quick.fit(quick.table(), progress=True)
    assert capsys.readouterr().err.startswith("nemo_jax: After 40 s: each chain has 0 draws.")


@pytest.mark.parametrize(("level", "shown"), [("DEBUG", True), ("INFO", True), ("WARNING", False)])
def test_a_level_without_a_handler(monkeypatch, capsys, caplog, level, shown):
    caplog.set_level(level, "nemo_jax")
    monkeypatch.setattr(log.LOGGER, "propagate", False)
    monkeypatch.setattr(log.LOGGER, "handlers", [])
    quick.fit(quick.table(), progress=True)
    assert capsys.readouterr().err.startswith("nemo_jax: After 40 s") == shown
