"""The serial process's algebra matches dense matrices, and its kernels keep the joint distribution.

Whole sweeps with a process are among those of `test_schedules`.
"""

from dataclasses import replace

import generative
import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small
from numpy.testing import assert_allclose
from scipy import stats

from nemo_jax import Concurrent, Noise
from nemo_jax._core import banded
from nemo_jax._core.serial import SerialPrior
from nemo_jax.gibbs._kernels import regression
from nemo_jax.gibbs._kernels.functions import Mean
from nemo_jax.gibbs._kernels.regression import Regression
from nemo_jax.gibbs._kernels.serial import parameters, paths
from nemo_jax.gibbs._kernels.serial.parameters import Remainders, SerialHMC
from nemo_jax.gibbs._kernels.serial.paths import Follow, Paths, PathsHMC
from nemo_jax.gibbs._model.evidence import Observed
from nemo_jax.gibbs._model.predictor import marginal_evidence
from nemo_jax.gibbs._model.serial import Held
from nemo_jax.gibbs._model.statistics import expected_products

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
UNEVEN = replace(small.UNEVEN, serial=True)
SAMPLED = {"length_scale": None}


def problem(noise=UNEVEN, **options):
    return small.problem(1, noise=noise, **options)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("size", [2, 9])
def test_banded_algebra(xp, size):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, size, 3)) + np.array([4, 0, 0, 0])[:, None, None]
    lower = sum(np.eye(size, k=-b) * band.T[..., None] for b, band in enumerate(root))
    matrix, right = lower.mT @ lower, rng.normal(size=(size, 3))
    factor = banded.cholesky(banded.gram(xp.asarray(root)))
    solved = banded.backward(factor, banded.forward(factor, xp.asarray(right)))
    assert_allclose(solved.T, np.linalg.solve(matrix, right.T[..., None])[..., 0])
    for b, band in enumerate(banded.inverse_bands(factor)[:size]):
        assert_allclose(band[: size - b].T, np.linalg.inv(matrix).diagonal(b, 1, 2), atol=1e-14)


def test_a_batch_of_solves_gives_each_ones_own():
    root = jnp.asarray(np.random.default_rng(0).uniform(1, 2, (4, 6, 3)))
    rights = jnp.arange(36.0).reshape(2, 6, 3)
    together = jax.vmap(banded.backward, (None, 0))(root, rights)
    assert_allclose(together, [banded.backward(root, right) for right in rights])


def test_the_process_is_nearly_matern():
    [outcome] = small.problem(1, noise=UNEVEN, irregular=True, grids=[40]).outcomes
    weights = outcome.prior.quadrature
    times = [0, 2 * weights[0]]
    for weight in weights[1:-1]:
        times.append(times[-2] + 2 * weight)
    for length in (0.03, 0.11, 0.4):
        [covariance] = generative.serial_covariance(outcome, np.log([[2, length, 1, 1, 1, 1]]))
        r = np.sqrt(3) * abs(np.subtract.outer(times, times)) / length
        error = covariance / 4 - (1 + r) * np.exp(-r)
        assert abs(error).max() < 0.04 and abs(np.tril(np.triu(error), 3)).max() < 0.005


def augmented_example(**options):
    model, position = generative.example(problem(**options))
    [outcome], [own] = model.outcomes, position.outcomes
    weight = (own.noise.sigma / generative.noise_sd(outcome, own.noise)) ** 2
    observed = Observed.of(outcome, outcome.rows.value, weight)
    return jax.device_put((model, position._replace(augmented=(observed,))))


def dense_log_likelihood(model, position):
    """Of the values given the scores, without the paths."""
    model, position = jax.device_get((model, position._replace(augmented=())))
    [outcome], [own] = model.outcomes, position.outcomes
    still = generative.repeated(position.with_outcome(0, paths=0 * own.paths), 1)
    reading, curve = small.reading(outcome), outcome.rows.curve
    [process] = generative.serial_covariance(outcome, own.serial[None])
    covariance = reading @ process @ reading.T * (curve[:, None] == curve)
    covariance += np.diag(generative.noise_sd(outcome, own.noise) ** 2)
    real, [mean] = outcome.rows.present > 0, generative.predictor(model, still, 0)
    return stats.multivariate_normal.logpdf(
        outcome.rows.value[real], mean[real], covariance[np.ix_(real, real)]
    )


@pytest.mark.parametrize("irregular", [False, True])
def test_the_parameters_density_and_force(irregular):
    model, position = augmented_example(irregular=irregular, prior=SAMPLED)
    data, [own] = jax.device_get((Remainders.of(position, model, 0), position.outcomes))
    start, evaluate = np.asarray(data.start(own)), jax.jit(parameters.evaluate)
    step = 0.3 * np.random.default_rng(1).normal(size=start.size) * np.asarray(data.is_free)

    def dense(point):
        serial, log_sigma, profile = data.split(point)
        noise = own.noise._replace(sigma=np.exp(log_sigma))
        noise = noise if irregular else noise._replace(profile=profile)
        priors = data.prior.log_density(serial) + data.sigma_prior.log_density(noise.sigma)
        moved = position.with_outcome(0, serial=serial, noise=noise)
        return dense_log_likelihood(model, moved) + priors - profile @ profile / 2

    (here, before), (_, after) = evaluate(data, start), evaluate(data, start + step)
    assert after - before == pytest.approx(dense(start + step) - dense(start))
    slope = (dense(start + 1e-5 * step) - dense(start - 1e-5 * step)) / 2e-5
    assert here.force @ step == pytest.approx(float(slope), rel=1e-5)


def test_the_evidence_without_the_paths():
    model, position = augmented_example(irregular=True)
    [evidence], functions = marginal_evidence(position, model), position.functions
    step = np.random.default_rng(1).normal(size=functions.shape)
    scores = position.scores(model)

    def banded_form(functions):
        return -evidence.likelihood(functions).beyond(scores).misfit.sum() / 2

    def dense(functions):
        return dense_log_likelihood(model, position.with_functions(functions))

    rise = banded_form(functions + step) - banded_form(functions)
    assert rise == pytest.approx(dense(functions + step) - dense(functions))
    weights = jnp.vstack([model.counted, scores])
    gradient = evidence.gradient(functions, weights, expected_products(weights, None))
    slope = (dense(functions + step) - dense(functions - step)) / 2
    assert (gradient * step).sum() == pytest.approx(slope)


def with_parameters(irregular=False):
    return small.only(problem(irregular=irregular, prior=SAMPLED), SerialHMC(), Paths(True))


@pytest.mark.parametrize("irregular", [False, pytest.param(True, marks=slow)])
def test_the_parameters_and_the_paths(irregular):
    moved = ["serial", "sigma", "path size", *["profile"] * (not irregular)]
    joint.assert_exact(with_parameters(irregular), moved)


@slow
def test_parameters_without_their_prior_are_caught(monkeypatch):
    monkeypatch.setattr(SerialPrior, "log_density", lambda _, point: 0 * point[0])
    joint.assert_caught(with_parameters())


@slow
def test_paths_that_use_old_precisions_are_caught():
    joint.assert_caught(small.only(problem(), SerialHMC(), Paths(reweighs=False)), repeats=8)


def with_following():
    return small.only(problem(irregular=True), Follow(), Mean(attempts=1), Paths(False))


@slow
def test_a_function_while_the_paths_follow():
    joint.assert_exact(with_following(), ["size", "path size"])


@slow
def test_following_without_the_paths_prior_is_caught(monkeypatch):
    monkeypatch.setattr(
        paths, "Held", lambda following, sums, pull: Held(following, sums, 0 * pull)
    )
    joint.assert_caught(with_following())


def with_regression():
    options = {"covariates": ["x"], "effects": "free", "terms": [Concurrent("dose", factors=0)]}
    return small.only(problem(irregular=True, **options), Regression())


@slow
def test_the_regression_while_the_paths_follow():
    joint.assert_exact(with_regression(), ["effects", "coefficients", "path size"])


@slow
def test_a_regression_that_leaves_the_paths_behind_is_caught(monkeypatch):
    whole = regression._with_paths

    def unmoved(position, problem, number, given):
        return whole(position, problem, number, given)[0], lambda _: position.outcomes[0].paths

    monkeypatch.setattr(regression, "_with_paths", unmoved)
    joint.assert_caught(with_regression())


def without_auxiliary_variables(**options):
    model = problem(Noise(serial=True), irregular=True, **options)
    return replace(model, schedule=replace(model.schedule, kernels=(PathsHMC(0),)))


@slow
@pytest.mark.parametrize(
    "options", [{"family": "probit"}, {"family": "inflated"}, {"limits": True}]
)
def test_the_paths_trajectory(options):
    joint.assert_exact(without_auxiliary_variables(**options), ["path size"])


@slow
def test_a_trajectory_that_ignores_the_values_is_caught(monkeypatch):
    monkeypatch.setattr(paths, "sum_by", lambda curve, values, size: jnp.zeros(size))
    joint.assert_caught(without_auxiliary_variables(family="probit"))
