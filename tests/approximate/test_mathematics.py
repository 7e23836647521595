"""The approximate fit's sums, against the dense Gaussian likelihood that they stand for."""

from dataclasses import replace

import numpy as np
import pytest
import small
from scipy import linalg, stats

import nemo_jax as nemo
from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.draws import sample
from nemo_jax._approximate.fit import fit
from nemo_jax._approximate.information import information
from nemo_jax._approximate.scatter import Scatter
from nemo_jax._approximate.scores import expect, scores_of
from nemo_jax._choosing import ceilings
from nemo_jax._choosing.size import request_to_choose
from nemo_jax._curves.measure import measure
from nemo_jax._curves.problem import split
from nemo_jax._curves.read import read

SPARSE = nemo.simulate.sparse(subjects=14, points=5, irregular=True).table
CASES = {
    "one level": (SPARSE.assign(x=SPARSE["id"] % 3), {"factors": 2, "covariates": ["x"]}),
    "two outcomes": (
        SPARSE.assign(other=np.sin(SPARSE["value"])),
        {"factors": 2, "value": ["value", "other"]},
    ),
    "visits": (
        nemo.simulate.visits(subjects=7, visits=(1, 3), times=6).table,
        {"factors": (2, 1), "visit": "visit", "covariates": ["dose"]},
    ),
}
CASES["three levels"] = CASES["visits"][0], CASES["visits"][1] | {"clusters": 1}


def estimate_of(table, clusters=None, **options):
    model = nemo.Model(**{"noise": "constant"} | options)
    records = read(model, table)
    setup = measure(model, records)
    request = request_to_choose(model, setup, ceilings.most_factors(model, setup))
    problem = split(model, records, setup)[0].problem
    if clusters:
        problem = small.with_clusters(problem)
        request = Request.given((clusters, *request.most), request.noise)
    return fit(problem, request, lambda: None).estimate


def log_likelihood(estimate, functions):
    """Of all rows at once, with the scores integrated out."""
    data, readers = estimate.data, []
    for outcome, points in zip(data.outcomes, data.point_slices, strict=True):
        reader, rows = np.zeros((outcome.value.size, data.points)), np.arange(outcome.value.size)
        for band, weight in enumerate(outcome.stencil):
            reader[rows, points.start + outcome.start + band] += weight
        readers.append(reader)
    at_rows, curve = np.vstack(readers) @ functions, np.hstack([x.curve for x in data.outcomes])
    covariance = np.diag(1 / np.hstack([sites.weight for sites in estimate.sites]))
    for level, unit in zip(estimate.levels, data.units[:, curve], strict=True):
        covariance += at_rows[:, level] @ at_rows[:, level].T * (unit[:, None] == unit)
    mean = (at_rows[:, : estimate.fixed] * data.design[curve]).sum(1)
    values = np.hstack([sites.value for sites in estimate.sites])
    return stats.multivariate_normal.logpdf(values, mean, covariance)


@pytest.mark.parametrize("case", CASES)
def test_the_information_is_the_curvature_of_the_likelihood(case):
    table, options = CASES[case]
    estimate, rng = estimate_of(table, grid=6, **options), np.random.default_rng(0)
    observed, gauss_newton, _ = information(estimate)
    apart = []
    for _ in range(4):
        step = 1e-4 * rng.normal(size=estimate.functions.shape)
        below, here, above = (
            log_likelihood(estimate, estimate.functions + side * step) for side in (-1, 0, 1)
        )
        along = np.einsum("pk,klpq,ql", step, observed, step)
        assert along == pytest.approx(2 * here - below - above, rel=1e-3)
        apart.append(abs(np.einsum("pk,klpq,ql", step, gauss_newton, step) / along - 1))
    assert max(apart) > 0.01  # so an information without the residuals' terms would fail


@pytest.mark.parametrize("case", ["one level", "two outcomes"])
def test_support_is_the_likelihood_that_is_lost_without_a_factor(case):
    table, options = CASES[case]
    estimate = estimate_of(table, grid=6, **options)
    known = replace(estimate, variances=np.zeros_like(estimate.variances))
    lost = []
    for column in range(estimate.fixed, estimate.functions.shape[1]):
        fewer = estimate.functions.copy()
        fewer[:, column] = 0
        lost.append(log_likelihood(known, estimate.functions) - log_likelihood(known, fewer))
    np.testing.assert_allclose(expect(known).sums.support, lost, rtol=1e-8, atol=1e-8)
    assert (expect(estimate).sums.support < lost).all()  # An uncertain loading earns less.


def test_the_subjects_may_come_in_any_number_of_chunks(monkeypatch):
    table, options = CASES["visits"]
    whole = estimate_of(table, **options)
    monkeypatch.setattr("nemo_jax._approximate.data.NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("nemo_jax._approximate.data.LEAST_IN_A_CHUNK", 3)
    monkeypatch.setattr("nemo_jax._approximate.data.MOST_CACHED", 0)
    pieces = estimate_of(table, **options)
    assert len(list(pieces.data.chunks())) > 2
    np.testing.assert_allclose(abs(pieces.functions), abs(whole.functions), atol=1e-6)


@pytest.mark.parametrize("design", [nemo.simulate.sine, nemo.simulate.gaussian])
def test_starts_leave_the_span_by_more_than_the_posterior_does(design):
    table, rng = design(seed=1).table, np.random.default_rng(0)
    estimate = estimate_of(table, factors=2)
    drawn = nemo.Model(factors=2, noise="constant").fit(table, sampler="approximate", seed=1)
    basis, scatter = np.linalg.qr(estimate.loadings)[0], Scatter(estimate)

    def outside(loadings):
        """The mean square share of a loading that lies outside the estimate's span."""
        return np.mean(1 - ((basis.T @ loadings) ** 2).sum(-2) / (loadings**2).sum(-2))

    starts = np.array([scatter.functions(rng)[:, 1:] for _ in range(100)])
    assert outside(starts) > 1.5 * outside(drawn.idata.posterior["loadings"].to_numpy())


def test_three_levels_draws_of_the_scores_have_their_dense_posterior():
    table, options = CASES["three levels"]
    estimate, count = estimate_of(table, grid=6, **options), 20_000
    [chunk], [outcome], [sites] = estimate.data.chunks(), estimate.data.outcomes, estimate.sites
    scores = scores_of(estimate, chunk, averaged=False)
    same = [np.equal.outer(unit, unit) for unit in estimate.data.units[estimate.level_of_factor]]
    prior = linalg.block_diag(*same).astype(float)  # of (factor, curve), laid flat
    at_rows = small.reading(outcome.model)[:, : outcome.grid] @ estimate.loadings
    is_own = outcome.curve[:, None] == np.arange(estimate.data.curves)
    design = (at_rows[:, :, None] * is_own[:, None]).reshape(len(at_rows), -1)
    marginal = design @ prior @ design.T + np.diag(1 / sites.weight)
    covariance = prior - prior @ design.T @ np.linalg.solve(marginal, design @ prior)
    drawn = scores.scatter(np.random.default_rng(0), count).swapaxes(0, 1).reshape(-1, count)
    sd = np.sqrt(covariance.diagonal())
    errors = (drawn @ drawn.T / count - covariance) / np.outer(sd, sd)
    assert abs(errors).max() < 5 * np.sqrt(2 / count)
    deviations = sample(estimate, np.random.default_rng(0), 400, np.arange(400)).deviations
    clusters = deviations[:, 0, np.unique(estimate.data.owner, return_index=True)[1]]
    assert clusters.std() > 0.1 and abs(clusters.sum(1)).max() < 1e-6
