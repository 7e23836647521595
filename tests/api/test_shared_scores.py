"""New subjects' scores under visits and joined outcomes, against dense calculations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from nemo_jax._families.gaussian import GaussianLink
from nemo_jax._families.joined import Joined
from nemo_jax._families.probit import ProbitLink
from nemo_jax._posterior import condition, nested

DRAWS, GRID, SIGMA = 4000, 5, 0.5
ROWS = [np.array([0, 2, 4, 6]), np.array([1, 3, 5]), np.array([7])]


def repeated(array):
    return np.tile(array, (DRAWS, *[1] * array.ndim))


def subject(between, within, binary=False):
    """Three visits under one draw of the model, and the design of all their scores at once."""
    rng = np.random.default_rng(0)
    reader, loadings = rng.dirichlet(np.ones(GRID), 8), rng.normal(size=(GRID, between + within))
    value, expected = rng.normal(size=(2, 8))
    own = reader @ loadings
    visits = [np.isin(np.arange(8), rows)[:, None] * own[:, between:] for rows in ROWS]
    value = 1.0 * (value > 0) if binary else value
    found = nested.Visits(value, repeated(expected), reader, repeated(loadings), between, ROWS)
    return found, np.hstack([own[:, :between], *visits])


def assert_moments(draws, mean, covariance):
    """Whitened, a mean's error is 1/√n, and a variance's at most 2/√n for draws in pairs."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(DRAWS))
    assert_allclose(white @ white.T / DRAWS, np.eye(len(white)), atol=8 / np.sqrt(DRAWS))


@pytest.mark.parametrize("between, within", [(2, 2), (1, 3), (2, 0), (0, 2)])
def test_normal_noise_gives_the_exact_conditional(between, within):
    visits, design = subject(between, within)
    found = nested.shared_scores(GaussianLink(np.full(DRAWS, SIGMA)), visits)
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / SIGMA**2)
    mean = covariance @ design.T @ (visits.value - visits.expected[0]) / SIGMA**2
    law = stats.multivariate_normal(visits.expected[0], design @ design.T + SIGMA**2 * np.eye(8))
    assert_allclose(found.log_marginal, law.logpdf(visits.value), atol=1e-5)
    assert_moments(found.deviations, mean[:between], covariance[:between, :between])


def test_taking_the_visits_scores_as_known_would_be_caught():
    visits, design = subject(2, 2)
    found = nested.shared_scores(GaussianLink(np.full(DRAWS, SIGMA)), visits).deviations
    too_sure = np.linalg.inv(np.eye(2) + design[:, :2].T @ design[:, :2] / SIGMA**2)
    with pytest.raises(AssertionError):
        assert_moments(found, found.mean(0), too_sure)


def test_binary_values_give_laplaces_approximation():
    visits, design = subject(2, 1, binary=True)
    side, scores = 2 * visits.value - 1, np.zeros(design.shape[1])
    for _ in range(20):
        z = side * (visits.expected[0] + design @ scores)
        ratio = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
        precision = np.eye(scores.size) + design.T * (ratio * (z + ratio)) @ design
        scores += np.linalg.solve(precision, design.T @ (side * ratio) - scores)
    found = nested.shared_scores(ProbitLink(), visits)
    assert_moments(found.deviations, scores[:2], np.linalg.inv(precision)[:2, :2])
    height = special.log_ndtr(z).sum() - scores @ scores / 2 - np.linalg.slogdet(precision)[1] / 2
    assert_allclose(found.log_marginal, height, atol=2 * nested._SETTLED)


def test_joined_normals_weigh_each_outcome_by_its_own_noise():
    rng, sigma = np.random.default_rng(1), np.repeat([0.2, 2.0], [3, 4])
    loadings, value = rng.normal(size=(7, 2)), rng.normal(size=7)
    link = Joined([GaussianLink(np.full(DRAWS, each)) for each in (0.2, 2.0)], [3, 4])
    found = condition.subject(link, value, np.zeros((DRAWS, 7)), repeated(loadings))
    covariance = np.linalg.inv(np.eye(2) + loadings.T / sigma**2 @ loadings)
    assert_moments(found.deviations, covariance @ loadings.T @ (value / sigma**2), covariance)
    law = stats.multivariate_normal(cov=loadings @ loadings.T + np.diag(sigma**2))
    assert_allclose(found.log_marginal, law.logpdf(value))


@pytest.mark.parametrize("normal", [2, 0])
def test_a_normal_and_a_binary_outcome_match_quadrature(normal):
    rng = np.random.default_rng(2)
    loadings, value = rng.normal(size=(6, 2)), np.r_[rng.normal(size=normal), 1, 0, 1, 1, 0, 1][:6]
    link = Joined([GaussianLink(np.ones(DRAWS)), ProbitLink()], [normal, 6 - normal])
    found = condition.subject(link, value, np.zeros((DRAWS, 6)), repeated(loadings))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    scores = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    f = (loadings @ scores).T
    mass = np.outer(weights, weights).ravel() / (2 * np.pi)
    mass *= stats.norm.pdf(value - f)[:, :normal].prod(1)
    mass *= special.ndtr((2 * value - 1) * f)[:, normal:].prod(1)
    assert_moments(
        found.deviations, scores @ mass / mass.sum(), np.cov(scores, aweights=mass, ddof=0)
    )
    marginal = np.exp(found.log_marginal)
    assert abs(marginal.mean() - mass.sum()) < 4 * stats.sem(marginal)
