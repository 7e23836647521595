"""New subjects' scores under nested levels and several outcomes, against dense calculations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from one_subject import conditioned, rows
from scipy import special, stats

import nemo_jax as nemo
from nemo_jax._core.arrays import consecutive
from nemo_jax._families.gaussian import GaussianLink
from nemo_jax._families.probit import ProbitLink
from nemo_jax._posterior.conditioning import modes

DRAWS, SIGMA = 4000, 0.5
NORMAL = GaussianLink(np.full(DRAWS, SIGMA))
VISIT = np.array([0, 0, 0, 0, 1, 1, 1, 3])  # The third has no rows.
UNITS = {2: [[0, 0, 0, 0], [0, 1, 2, 3]], 3: [[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 2, 3]]}


def nested(counts, link=NORMAL):
    """The result; the rows; the design of all scores at once; and each visit's places in that."""
    rng, units = np.random.default_rng(0), np.array(UNITS[len(counts)])
    own, (value, expected) = rng.normal(size=(8, sum(counts))), rng.normal(size=(2, 8))
    value = value if link is NORMAL else 1.0 * (value > 0)
    blocks, places = [], [[] for _ in range(4)]
    for unit, factors in zip(units, consecutive(counts), strict=True):
        for each in np.unique(unit):
            first = sum(block.shape[1] for block in blocks)
            blocks.append((unit[VISIT] == each)[:, None] * own[:, factors])
            for visit in np.flatnonzero(unit == each):
                places[visit] += range(first, first + blocks[-1].shape[1])
    found = conditioned(
        rows(link, value, own, DRAWS, expected, visit=VISIT), counts=counts, units=units
    )
    return found, value, expected, np.hstack(blocks), places


def assert_moments(draws, mean, covariance):
    """Whitened, a mean's error is 1/√n, and a variance's at most 2/√n for draws in pairs."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(DRAWS))
    assert_allclose(white @ white.T / DRAWS, np.eye(len(white)), atol=8 / np.sqrt(DRAWS))


@pytest.mark.parametrize("counts", [(2, 2), (1, 3), (2, 0), (0, 2), (1, 2, 2), (2, 0, 1)])
def test_normal_noise_gives_the_exact_conditional(counts):
    found, value, expected, design, places = nested(counts)
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / SIGMA**2)
    mean = covariance @ design.T @ (value - expected) / SIGMA**2
    law = stats.multivariate_normal(expected, design @ design.T + SIGMA**2 * np.eye(8))
    assert_allclose(found.log_marginal, law.logpdf(value), atol=1e-10)
    whole = np.empty((mean.size, DRAWS))
    for visit, own in enumerate(places):
        whole[own] = found.deviations[:, visit]
        assert_allclose(found.mode[:, visit, 0], mean[own], atol=1e-12)
        assert_allclose(found.covariance[:, :, visit, 0], covariance[np.ix_(own, own)], atol=1e-12)
    assert_moments(whole, mean, covariance)


def test_taking_the_visits_scores_as_known_would_be_caught():
    found, *_, design, _ = nested((2, 2))
    shared = found.deviations[:2, 0]
    too_sure = np.linalg.inv(np.eye(2) + design[:, :2].T @ design[:, :2] / SIGMA**2)
    with pytest.raises(AssertionError):
        assert_moments(shared, shared.mean(1), too_sure)


def test_binary_values_give_laplaces_approximation():
    found, value, expected, design, _ = nested((2, 1), ProbitLink())
    side, scores = 2 * value - 1, np.zeros(design.shape[1])
    for _ in range(20):
        z = side * (expected + design @ scores)
        ratio = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
        precision = np.eye(scores.size) + design.T * (ratio * (z + ratio)) @ design
        scores += np.linalg.solve(precision, design.T @ (side * ratio) - scores)
    assert_moments(found.deviations[:2, 0], scores[:2], np.linalg.inv(precision)[:2, :2])
    height = special.log_ndtr(z).sum() - scores @ scores / 2 - np.linalg.slogdet(precision)[1] / 2
    assert_allclose(found.log_marginal, height, atol=4 * modes.PILOT_SETTLED)


def test_each_outcome_is_weighed_by_its_own_noise():
    rng, sigma = np.random.default_rng(1), np.repeat([0.2, 2.0], [3, 4])
    loadings, value = rng.normal(size=(7, 2)), rng.normal(size=7)
    found = conditioned(
        *(
            rows(
                GaussianLink(np.full(DRAWS, each)),
                value[sigma == each],
                loadings[sigma == each],
                DRAWS,
            )
            for each in (0.2, 2.0)
        )
    )
    covariance = np.linalg.inv(np.eye(2) + loadings.T / sigma**2 @ loadings)
    assert_moments(found.deviations[:, 0], covariance @ loadings.T @ (value / sigma**2), covariance)
    law = stats.multivariate_normal(cov=loadings @ loadings.T + np.diag(sigma**2))
    assert_allclose(found.log_marginal, law.logpdf(value))


@pytest.mark.parametrize("normal", [2, 0])
def test_a_normal_and_a_binary_outcome_match_quadrature(normal):
    rng = np.random.default_rng(2)
    loadings, value = rng.normal(size=(6, 2)), np.r_[rng.normal(size=normal), 1, 0, 1, 1, 0, 1][:6]
    found = conditioned(
        rows(GaussianLink(np.ones(DRAWS)), value[:normal], loadings[:normal], DRAWS),
        rows(ProbitLink(), value[normal:], loadings[normal:], DRAWS),
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    scores = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    f = (loadings @ scores).T
    mass = np.outer(weights, weights).ravel() / (2 * np.pi)
    mass *= stats.norm.pdf(value - f)[:, :normal].prod(1)
    mass *= special.ndtr((2 * value - 1) * f)[:, normal:].prod(1)
    assert_moments(
        found.deviations[:, 0], scores @ mass / mass.sum(), np.cov(scores, aweights=mass, ddof=0)
    )
    marginal = np.exp(found.log_marginal[0])
    assert abs(marginal.mean() - mass.sum()) < 4 * stats.sem(marginal)


def wild_values(value, side, spread):
    """The chance that the one score is under 3: as drawn, and by quadrature."""
    options = {"noise_spread": np.full(DRAWS, spread)} if spread else {}
    link = GaussianLink(np.full(DRAWS, 0.3), noise_df=np.full(DRAWS, 4.0), **options)
    found = conditioned(rows(link, value, np.ones((len(value), 1)), DRAWS, side=side))
    score, scale = np.linspace(-6, 9, 601), np.full((1, 1), 0.3)
    mass = stats.norm.pdf(score)
    if spread:
        precision, shape = np.geomspace(1e-5, 20, 150)[:, None], (2 * spread) ** -2
        scale = scale / np.sqrt(precision)
        mass = mass * precision * stats.gamma.pdf(precision, shape, scale=1 / shape)
    for each in value:
        mass = mass * (stats.t.sf if side else stats.t.pdf)(each, 4, score, scale)
    return (found.deviations < 3).mean(), mass[:, score < 3].sum() / mass.sum()


@pytest.mark.parametrize("case", [([4], 0, 0.45), ([5, 5.1], 0, 0.45), ([4], 1, 0.45), ([4], 1, 0)])
def test_a_few_wild_values_may_all_be_noise(case):
    """The choice among few candidates has a bias of its own, about as large as the draws' error."""
    assert_allclose(*wild_values(*case), atol=0.02 + 4 * 0.5 / np.sqrt(DRAWS))


def test_candidates_at_the_modes_alone_would_be_caught(monkeypatch):
    monkeypatch.setattr("nemo_jax._posterior.conditioning.draws.MOST_MISSED", 1.0)
    drawn, true = wild_values([5, 5.1], 0, 0.45)
    assert true - drawn > 0.2


@pytest.mark.parametrize("visits", [False, True])
def test_a_subjects_draws_do_not_depend_on_who_else_is_there(visits):
    """With heavy tails, scales by subject and limits, and from none to many rows a subject."""
    rng, options = np.random.default_rng(3), {"factors": 2}
    table = nemo.simulate.visits(subjects=12, visits=(1, 3), times=8).table
    table = table if visits else table[table["visit"] == 1].drop(columns="visit")
    table["value"] += rng.standard_t(4, len(table))
    table["censored"] = np.where(table["value"] < table["value"].quantile(0.1), "left", "")
    options |= {"visit": "visit"} if visits else {}
    noise = nemo.Noise(heavy_tails=True, by_subject=True, serial=False)
    fit = nemo.Model(noise=noise, censored="censored", **options).fit(
        table, sampler="approximate", seed=1
    )
    new = table.assign(id=table["id"] + 100)
    given = new[rng.random(len(new)) < (new["id"] % 4) / 3]
    together = fit.predict(new, given=given)
    for subject in given["id"].unique()[:4]:
        own = new["id"] == subject
        alone = fit.predict(new[own], given=given[given["id"] == subject])
        assert_allclose(alone.iloc[:, -3:], together[own].iloc[:, -3:], atol=1e-8)


def test_many_factors_under_heavy_tails_match_a_long_gibbs_run():
    """The reference draws the rows' precisions and the subject's, and the scores given those."""
    rng, df, spread = np.random.default_rng(4), 4.0, 0.3
    design = rng.normal(size=(14, 6)) / np.arange(1, 7)
    value = design @ rng.normal(size=6) + SIGMA * (rng.normal(size=14) + np.eye(14)[3] * 5)
    a, weights, subject = (2 * spread) ** -2, np.ones((DRAWS, 14)), np.ones((DRAWS, 1))
    for _ in range(100):
        weighted = design.T * (weights * subject / SIGMA**2)[:, None]
        root = np.linalg.cholesky(np.linalg.inv(weighted @ design + np.eye(6)))
        scores = (root @ (root.mT @ weighted @ value[:, None] + rng.normal(size=(DRAWS, 6, 1))))[
            ..., 0
        ]
        squares = ((value - scores @ design.T) / SIGMA) ** 2
        weights = rng.gamma((df + 1) / 2, 2 / (df + subject * squares))
        subject = rng.gamma(a + 7, 1 / (a + (weights * squares).sum(1, keepdims=True) / 2))
    each = np.ones(DRAWS)
    link = GaussianLink(SIGMA * each, noise_df=df * each, noise_spread=spread * each)

    def least_p(link):
        found = conditioned(rows(link, value, design, DRAWS))
        pairs = [*zip(found.deviations[:, 0], scores.T, strict=True)]
        pairs.append((found.log_scales[0, 0], -np.log(subject[:, 0]) / 2))
        return min(stats.ks_2samp(*pair).pvalue for pair in pairs)

    assert least_p(link) > 1e-3 / 7
    assert least_p(GaussianLink(SIGMA * each, noise_spread=spread * each)) < 1e-6
