"""The moves of uneven and censored noise keep the joint distribution; broken ones are caught."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small
from scipy import stats

from nemo_jax.gibbs._moves import noise
from nemo_jax.gibbs._numerics.variates import gamma
from nemo_jax.gibbs._target.predictor import linear_predictor

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
PARTS = ["profile", "tails", "spread", "subject noise", "row noise", "sigma"]


def move(random, state, problem):
    value, _ = problem.family.observe(random, state, problem)
    return problem.family.finish(random, state, problem, value, False)


def uneven(**options):
    return small.problem(1, irregular=True, noise=small.UNEVEN, **options)


@pytest.mark.parametrize("shape", [1.0, 1.6, 400.0])
def test_gamma_draws(shape):
    drawn = jax.jit(gamma)(jax.random.key(0), jnp.full(200_000, shape))
    assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 1e-3
    assert stats.kstest(drawn, stats.gamma(shape + 0.03 * shape**0.5).cdf).pvalue < 1e-6


def test_every_part_with_censored_values():
    joint.assert_exact(move, uneven(limits=True), PARTS)


@slow
@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("log_rising", lambda size, count: count * jnp.log(size)),
        ("gamma", lambda key, shape: gamma(key, shape + 0.25)),
        ("by_time", lambda *_: 1.0),
    ],
)
def test_a_wrong_part_is_caught(name, wrong, monkeypatch):
    monkeypatch.setattr(noise, name, wrong)
    joint.assert_caught(move, uneven(), repeats=8)


@slow
def test_a_profile_step_without_the_prior_of_sigma_is_caught(monkeypatch):
    """On its own, since the draw of σ that ends a sweep would hide it."""

    def profile(random, state, problem):
        residual = problem.rows.value - linear_predictor(state, problem)
        squares = residual**2 * problem.rows.present * noise.row_weights(state, problem)
        return noise.draw_profile(
            random, state, problem, problem.uneven, squares / state.sigma**2, False
        )

    monkeypatch.setattr(noise, "log_sigma_prior", lambda *_: 0.0)
    joint.assert_caught(profile, uneven())


@slow
def test_limits_taken_as_values_are_caught():
    def naive(random, state, problem):
        return move(random, state, replace(problem, side=None))

    joint.assert_caught(naive, small.problem(1, limits=True))


@pytest.mark.slow
def test_parts_that_are_off_stay_even():
    problem = uneven()
    parts = problem.uneven.parts._replace(over_time=np.False_, by_subject=np.False_)
    problem = replace(problem, uneven=problem.uneven._replace(parts=parts))
    changed = joint.z_scores(move, problem)
    assert set(PARTS) & set(changed) == {"tails", "row noise", "sigma"}
    assert max(changed.values()) < joint.LIMIT
