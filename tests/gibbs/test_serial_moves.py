"""Serially correlated noise, and the over-relaxed scores that go with visits."""

from dataclasses import replace

import jax
import joint
import numpy as np
import pytest
import small
from numpy.testing import assert_allclose

from nemo_jax import Noise, gibbs
from nemo_jax.gibbs._moves import scores
from nemo_jax.gibbs._moves.noise import serial
from nemo_jax.gibbs._sweeps import blocked, step
from nemo_jax.gibbs._target.evidence import Observed

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow


def correlated(factors=1, noise=small.UNEVEN, irregular=True, **options):
    problem = small.problem(
        factors, irregular=irregular, noise=replace(noise, serial=True), **options
    )
    earlier = problem.uneven.earlier._replace(most=np.array(0.9))
    return replace(problem, uneven=problem.uneven._replace(earlier=earlier))


def sweep(random, state, problem):
    return gibbs.step(random.key(), state, problem)


@pytest.mark.parametrize("irregular", [False, True])
def test_innovations_are_the_rows_less_their_share_of_the_row_before(irregular):
    problem, rho = correlated(irregular=irregular), 0.6
    plain, state = small.problem(1, irregular=irregular), small.empty_state(problem)
    state = state._replace(noise=state.noise._replace(correlation=np.array(rho)))
    linked = problem.uneven.earlier.linked
    assert 0 < linked.sum() < problem.rows.present.sum() - problem.counted.sum()  # some runs break
    assert not (linked * np.diff(problem.rows.subject, prepend=-1)).any()
    white = np.eye(linked.size) - rho * linked[:, None] * np.eye(linked.size, k=-1)
    white /= np.sqrt(1 - linked * rho**2)[:, None]
    found = jax.device_get(serial.innovations(state, problem))
    assert_allclose(found.rows.value, white @ plain.rows.value, atol=1e-12)
    assert_allclose(small.reading(found), white @ small.reading(plain), atol=1e-12)


def test_the_correlation():
    joint.assert_exact(serial.draw_correlation, correlated(), ["correlation", "sigma"])


@slow
def test_a_correlation_step_without_the_prior_of_sigma_is_caught(monkeypatch):
    monkeypatch.setattr(serial, "log_sigma_prior", lambda *_: 0.0)
    joint.assert_caught(serial.draw_correlation, correlated(), repeats=8)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"visit": "visit", "covariates": ["x"]},
        {"irregular": False, "static": {"hamiltonian": True}},
    ],
    ids=["visits", "trajectory"],
)
def test_sweep(options):
    joint.assert_exact(sweep, correlated(2, **options), ["correlation", "size"], repeats=1)


@slow
def test_a_sweep_that_takes_rows_as_independent_is_caught(monkeypatch):
    monkeypatch.setattr(step, "innovations", lambda state, problem: problem)
    even = Noise(over_time=False, heavy_tails=False, by_subject=False)
    joint.assert_caught(sweep, correlated(noise=even), repeats=2)


def linear(random, state, problem):
    observed = Observed.of(problem, problem.rows.value, None)
    return blocked.draw_linear(random, state, problem, observed)


@slow
def test_over_relaxed_scores(monkeypatch):
    problem = small.problem(2, visit="visit", covariates=["x"])
    assert problem.relaxes_scores
    joint.assert_exact(linear, problem, ["score spread", "subject scores"])
    monkeypatch.setattr(blocked, "departure", lambda *given: 0 * scores.departure(*given))
    joint.assert_caught(linear, problem)
