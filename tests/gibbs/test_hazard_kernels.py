"""The joint-distribution test of a hazard that reads the curves, in whole sweeps."""

from dataclasses import replace

import generative
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small

from nemo_jax.gibbs._kernels import regression
from nemo_jax.gibbs._kernels.base import Schedule
from nemo_jax.gibbs._kernels.hazard import pull
from nemo_jax.gibbs._kernels.hazard.hidden import HiddenSubjects
from nemo_jax.gibbs._model import density
from nemo_jax.gibbs._numerics.randomness import Randomness

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
MOVED = ["hazard", "hazard fit", "size", "score spread"]
FREE = {"covariates": ["x"], "effects": "free"}
LEARNT = {"amplitude": None, "mean_amplitude": None, "mean_length_scale": None}
CASES = {
    "late entry": {"endpoint": small.LATE},
    "competing, with a drift and records": FREE
    | {"endpoint": small.COMPETING, "options": (0.6, 0, 0, 1), "preconditioned": True},
    "on a surface, with uneven noise": FREE
    | {"irregular": True, "trajectory": True, "collapsed": False, "noise": small.UNEVEN},
    "binary": FREE | {"family": "probit", "trajectory": True, "prior": LEARNT},
    "two outcomes": {"value": ["a", "b"]},
    "a grade and a number": FREE
    | {"value": ["a", "b"], "family": {"b": "ordinal"}, "trajectory": True},
    "late entry, preconditioned": FREE
    | {"endpoint": small.LATE, "preconditioned": True, "options": (0, 1)},
    "late entry of binary curves": {"endpoint": small.LATE, "family": "logit", "trajectory": True},
    "late entry in clusters": FREE
    | {"endpoint": small.LATE, "cluster": "site", "preconditioned": True, "noise": small.UNEVEN},
    "late entry, with effects through the factors": {"endpoint": small.LATE, "covariates": ["x"]},
}


def problem(name):
    return small.problem(2, **{"endpoint": small.HAZARD} | CASES[name])


@pytest.mark.parametrize(
    "name", [x if x == "late entry" else pytest.param(x, marks=slow) for x in CASES]
)
def test_a_sweep_keeps_the_joint_distribution(name):
    joint.assert_exact(problem(name), MOVED, repeats=3)


def test_the_log_density_has_the_steps_likelihood():
    observed, position = generative.example(problem("competing, with a drift and records"))
    hazard = observed.hazard
    [chances] = generative.step_chances(observed, generative.repeated(position, 1))
    expected = (hazard.events * np.log(chances) + hazard.trials * np.log1p(-chances)).sum()
    expected -= position.hazard[0] @ position.hazard[0] / 2
    without = density.log_density(position._replace(hazard=()), observed)
    assert density.log_density(position, observed) - without == pytest.approx(expected, rel=1e-5)


@slow
def test_late_entry_without_the_hidden_subjects_is_caught():
    whole = problem("late entry")
    kernels = tuple(x for x in whole.schedule.kernels if x != HiddenSubjects())
    joint.assert_caught(replace(whole, schedule=Schedule(kernels)))


@slow
def test_a_sweep_without_the_pull_is_caught():
    whole = problem("two outcomes")
    kernels = tuple(x for x in whole.schedule.kernels if x != pull.Pull())
    joint.assert_caught(replace(whole, schedule=Schedule(kernels)))


@slow
def test_an_error_that_is_split_evenly_between_outcomes_is_caught(monkeypatch):
    normals = Randomness.shard_normal
    monkeypatch.setattr(
        Randomness,
        "shard_normal",
        lambda random, *shape: jnp.zeros(shape) if len(shape) == 3 else normals(random, *shape),
    )
    joint.assert_caught(problem("two outcomes"))


@slow
def test_a_regression_that_ignores_the_pull_is_caught(monkeypatch):
    monkeypatch.setattr(regression, "pull_on", lambda *_: (0.0, 0.0))
    joint.assert_caught(problem("on a surface, with uneven noise"))
