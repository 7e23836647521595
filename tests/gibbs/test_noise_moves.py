"""The moves of uneven and censored noise keep the joint distribution; broken ones are caught."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small
from scipy import stats

from nemo_jax import Concurrent
from nemo_jax.gibbs import init
from nemo_jax.gibbs._moves.noise import marginal_profile, precisions, profile
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.variates import gamma
from nemo_jax.gibbs._sweeps.blocked import draw_linear, observe
from nemo_jax.gibbs._target import noise
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.scores import conditional_of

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
    monkeypatch.setattr(noise if name == "by_time" else precisions, name, wrong)
    joint.assert_caught(move, uneven(), repeats=8)


@slow
def test_a_profile_step_without_the_prior_of_sigma_is_caught(monkeypatch):
    """On its own, since the draw of σ that ends a sweep would hide it."""

    def alone(random, state, problem):
        residual = problem.rows.value - linear_predictor(state, problem)
        squares = residual**2 * problem.rows.present * noise.row_weights(state, problem)
        return profile.draw_profile(
            random, state, problem, problem.uneven, squares / state.sigma**2, False
        )

    monkeypatch.setattr(profile, "log_sigma_prior", lambda *_: 0.0)
    joint.assert_caught(alone, uneven())


def following_the_level(problem):
    level = np.linspace(-0.6, 0.6, problem.prior.quadrature.size) * (problem.prior.quadrature > 0)
    basis = np.vstack([problem.uneven.basis, level])
    return replace(problem, uneven=problem.uneven._replace(basis=basis))


def test_noise_that_follows_the_level():
    joint.assert_exact(move, following_the_level(uneven()), ["profile", "sigma"], repeats=8)


@slow
def test_noise_that_ignores_the_level_is_caught(monkeypatch):
    def waves_alone(profile, basis, at_point, real=noise.variance_over_time):
        return real(profile[..., : noise.WAVES], basis[: noise.WAVES], at_point)

    for module in (noise, profile):
        monkeypatch.setattr(module, "variance_over_time", waves_alone)
    joint.assert_caught(move, following_the_level(uneven()), repeats=8)


def without_scores(random, state, problem):
    state, observed = observe(random, state, problem)
    state, observed = marginal_profile.marginal_profile(random, state, problem, observed)
    return draw_linear(random, state, problem, observed)


@pytest.fixture
def every_sweep(monkeypatch):
    monkeypatch.setattr(marginal_profile, "PERIOD", 1)


def on_grid(**options):
    problem = small.problem(2, capacity=3, noise=small.UNEVEN, **options)
    assert problem.has_marginal_profile
    return problem


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["x"], "effects": "free"},
        pytest.param({"limits": True}, marks=slow),
        pytest.param({"terms": [Concurrent("dose")]}, marks=slow),
    ],
    ids=["effects", "limits", "term"],
)
def test_profile_with_the_scores_integrated_out(options, every_sweep):
    joint.assert_exact(without_scores, on_grid(**options), ["profile", "sigma"], repeats=6)


@slow
def test_a_profile_step_that_ignores_the_scores_spread_is_caught(monkeypatch, every_sweep):
    def without_determinant(problem, precision, linear, *rest):
        given = conditional_of(problem, precision, linear, *rest)
        return given._replace(log_likelihood=(linear * given.mean).sum() / 2)

    monkeypatch.setattr(marginal_profile, "conditional_of", without_determinant)
    joint.assert_caught(without_scores, on_grid(), repeats=6)


@slow
def test_the_observations_get_the_new_profiles_weights(every_sweep):
    """The joint test is too weak to see scores that were drawn with the old ones."""
    problem = jax.device_put(on_grid())

    @jax.jit
    def moved(key):
        random = Randomness(key, problem)
        state, old = observe(random, init(key, problem), problem)
        state, new = marginal_profile.marginal_profile(random, state, problem, old)
        return old.evidence, new.evidence, observe(random, state, problem)[1].evidence

    old, new, wanted = jax.vmap(moved)(jax.random.split(jax.random.key(0), 8))
    assert not np.allclose(old.bands, wanted.bands)
    jax.tree.map(np.testing.assert_allclose, new, wanted)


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
