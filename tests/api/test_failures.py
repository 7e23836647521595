"""Proposals that fail are counted, and reach `sample_stats` and the notes."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import quick
import small

import nemo_jax as nemo
from nemo_jax import gibbs
from nemo_jax._chains.running.progress import Progress
from nemo_jax._draws.kept import Draw, Shared
from nemo_jax.gibbs._kernels.rotate import Rotate

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
SPARSE = nemo.simulate.sine(seed=0, subjects=24, times=12, missing=0.6).table
MODEL = nemo.Model(factors=2, noise="constant")


@pytest.fixture(scope="module")
def fit():
    return quick.fit(SPARSE, MODEL)


def with_step_size(fit, size):
    result = fit._result
    kernels = result.states.adaptation.kernels
    longer = kernels | {
        "trajectory": kernels["trajectory"] | {"log_step": np.full(2, np.log(size))}
    }
    adaptation = result.states.adaptation._replace(kernels=longer)
    return nemo.Fit(replace(result, states=result.states._replace(adaptation=adaptation)))


def test_divergences_are_marked_at_their_draws_noted_and_saved(fit, tmp_path, monkeypatch):
    assert fit.idata.sample_stats["diverging"].mean() < 0.01
    assert not any("diverged" in note for note in fit.notes)

    # A step is an angle, so no finite one is sure to diverge.
    with_step_size(fit, np.inf).extend(100, progress=False).save(tmp_path / "fit.nc")
    wild = nemo.load(tmp_path / "fit.nc")
    stats = wild.idata.sample_stats
    diverging = stats["diverging"].to_numpy()
    assert diverging[:, :100].mean() < 0.01 and diverging[:, 100:].any()
    np.testing.assert_array_equal(stats["n_failed"][:, -1], diverging.sum(1))
    thinned = wild.to_arviz(draws=50).sample_stats["diverging"]
    np.testing.assert_array_equal(thinned, diverging[:, ::4])
    assert any(
        f"{diverging.sum()} of 400 trajectories diverged" in note for note in wild.notes
    ) == (diverging.sum() >= 4)


def test_a_sweep_without_a_trajectory_has_no_divergences():
    stats = quick.fit(quick.table(), nemo.Model(factors=0)).idata.sample_stats
    assert "diverging" not in stats and not stats["n_failed"].any()


def test_thinning_keeps_the_count_of_divergences():
    shared = Shared(*np.zeros((len(Shared._fields), 1, 5)))
    chunk = Draw((shared,), np.array([[0.0, 1, 1, 1, 1]]))
    progress = Progress(
        factors=(1,), noise=(), stage="main", tune=0, thin=1, goal=5, chunks=(chunk,)
    )
    np.testing.assert_array_equal(progress.thinned().chunks[0].divergences, [[1, 2, 1]])


def test_a_proposal_that_cannot_be_computed_is_refused_and_counted(fit, float64):
    problem = small.only(small.problem(2), Rotate(0))
    state = small.empty_state(problem)  # Loadings of zero have no orthonormal basis.
    step = jax.jit(gibbs.step, static_argnames="tune")
    for tune, failures in ((True, 0), (False, 1)):
        end = step(jax.random.key(0), state, problem, tune=tune)
        assert end.diagnostics["rotate_0"].failures == failures
        np.testing.assert_array_equal(end.loadings, state.loadings)

    states = fit._result.states
    lost = {"rotate_0": states.diagnostics["rotate_0"]._replace(failures=np.array([3, 4]))}
    failing = replace(fit._result, states=states._replace(diagnostics=states.diagnostics | lost))
    assert any("7 proposals diverged or were lost" in note for note in nemo.Fit(failing).notes)
