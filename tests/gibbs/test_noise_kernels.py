"""The kernels of uneven and censored noise keep the joint distribution."""

from dataclasses import replace

import generative
import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small
from scipy import stats
from small import only

from nemo_jax import Noise
from nemo_jax._core import noise
from nemo_jax._core.priors import SigmaPrior
from nemo_jax.gibbs._kernels import augment
from nemo_jax.gibbs._kernels.noise import precisions, profile
from nemo_jax.gibbs._kernels.noise.precisions import SubjectScales, Tails
from nemo_jax.gibbs._kernels.noise.profile import Profile
from nemo_jax.gibbs._kernels.noise.scale import Sigma
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.variates import gamma

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
PARTS = ["profile", "tails", "spread", "subject noise", "row noise", "sigma"]
EVEN = Noise(over_time=False, heavy_tails=False, by_subject=False)


def uneven(outcomes=(0,), **options):
    problem = small.problem(1, irregular=True, noise=small.UNEVEN, **options)
    return only(problem, *(kind(outcomes) for kind in (Profile, Tails, SubjectScales, Sigma)))


@pytest.mark.parametrize("shape", [1.0, 1.6, 400.0])
def test_gamma_draws(shape):
    drawn = jax.jit(gamma)(jax.random.key(0), jnp.full(200_000, shape))
    assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 1e-3
    assert stats.kstest(drawn, stats.gamma(shape + 0.03 * shape**0.5).cdf).pvalue < 1e-6


def test_every_part_with_censored_values():
    joint.assert_exact(uneven(limits=True), PARTS)


@slow
def test_outcomes_that_share_a_program_draw_their_noise_independently():
    problem = uneven((0, 1), value=["a", "b"])
    first, second = problem.outcomes
    problem = replace(problem, outcomes=(first, replace(first, prior=second.prior)))
    joint.assert_exact(problem, [*PARTS, "outcome 1 tails"])
    position = generative.example(problem)[1]
    twins = generative.repeated(position._replace(outcomes=position.outcomes[:1] * 2), 400)
    values = generative.repeated([first.rows.value] * 2, 400)
    moved = [x.noise.row_precisions[:, 0] for x in joint.run(problem, twins, values, 1).outcomes]
    assert stats.spearmanr(*moved).pvalue > 1e-3


@slow
@pytest.mark.parametrize(
    ("owner", "name", "wrong"),
    [
        (noise, "log_rising", lambda size, count: count * jnp.log(size)),
        (precisions, "gamma", lambda key, shape: gamma(key, shape + 0.25)),
        (noise, "variance_over_time", lambda profile, basis, _: jnp.ones_like(basis[0])),
    ],
    ids=["constant", "precisions", "profile"],
)
def test_a_wrong_part_is_caught(owner, name, wrong, monkeypatch):
    monkeypatch.setattr(owner, name, wrong)
    joint.assert_caught(uneven(), repeats=8)


@slow
def test_a_profile_step_without_the_prior_of_sigma_is_caught(monkeypatch):
    """On its own, since the draw of σ that ends a sweep would hide it."""
    problem = only(
        small.problem(1, irregular=True, noise=replace(EVEN, over_time=True)), Profile((0,))
    )
    joint.assert_exact(problem, ["profile", "sigma"])
    monkeypatch.setattr(SigmaPrior, "log_density", lambda *_: 0.0)
    joint.assert_caught(problem)


def following_the_level(problem):
    [outcome] = problem.outcomes
    level = np.linspace(-0.6, 0.6, outcome.points) * (outcome.prior.quadrature > 0)
    basis = np.vstack([outcome.noise.basis, level])
    return small.with_outcome(problem, noise=outcome.noise._replace(basis=basis))


@slow
def test_noise_that_follows_the_level():
    joint.assert_exact(following_the_level(uneven()), ["profile", "sigma"], repeats=8)


@slow
def test_noise_that_ignores_the_level_is_caught(monkeypatch):
    def waves_alone(profile, basis, counts, real=noise.variance_over_time):
        return real(profile[..., : noise.WAVES], basis[: noise.WAVES], counts)

    for module in (noise, profile):
        monkeypatch.setattr(module, "variance_over_time", waves_alone)
    joint.assert_caught(following_the_level(uneven()), repeats=8)


@slow
def test_limits_taken_as_values_are_caught(monkeypatch):
    observe = augment.observe

    def naive(random, position, problem, number):
        return observe(random, position, small.with_outcome(problem, side=None), number)

    monkeypatch.setattr(augment, "observe", naive)
    joint.assert_caught(only(small.problem(1, limits=True), Sigma((0,))))


@pytest.mark.parametrize(("cost", "moves"), [(1e-3, True), (1e6, False)])
def test_warm_up_accepts_a_profile_unless_it_is_far_worse(cost, moves):
    problem = small.problem(1, noise=Noise(over_time=True))
    [outcome], [parameters] = problem.outcomes, small.empty_state(problem).position.outcomes
    old = parameters.noise._replace(sigma=np.array(1.0))

    def misfit(change, jacobian):
        """Its curvature hides the cost of any change."""
        counts = outcome.noise.rows_at_point
        return profile.Misfit(cost * change @ change, counts, jacobian.T * counts @ jacobian)

    @jax.jit
    def step(key):
        random = Randomness(key, np.float64)
        return profile.step_profile(random, old, outcome.noise, outcome.prior.sigma, misfit, True)

    assert (step(jax.random.key(0)).sigma != 1) == moves
