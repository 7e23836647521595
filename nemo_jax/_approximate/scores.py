"""The E step: the scores' normal posterior given the sites, and what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.data import Chunk, Outcome, Reader
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.sites import Moments


@dataclass(frozen=True)
class Scores:
    """A chunk's curves. Their scores are `mean` + `reach` s + w, where s ~ N(0, `between`) is their
    subject's and w ~ N(0, `within`) their own."""

    chunk: Chunk
    cells: Float[np.ndarray, "curve cell"]  # the precision Q that the sites give a curve
    linear: Float[np.ndarray, "curve point"]  # Q times the curve that they point to
    weights: Float[np.ndarray, "curve function"]  # the design, then the mean scores
    within: Float[np.ndarray, "curve factor factor"]  # zero for the subjects' factors
    reach: Float[np.ndarray, "curve factor between"]
    between: Float[np.ndarray, "owner between between"]

    @cached_property
    def covariance(self) -> Float[np.ndarray, "curve factor factor"]:
        if not self.between.size:
            return self.within
        return self.within + self.reach @ self.between[self.chunk.owner] @ self.reach.mT


class Sums(NamedTuple):
    """Over all curves, with e for a curve's weights."""

    second: Float[np.ndarray, "function function cell"]  # E[e eᵀ] Q
    first: Float[np.ndarray, "function point"]  # E[e] times `Scores.linear`
    by_curve: Float[np.ndarray, "function function"]  # E[e eᵀ]
    by_owner: Float[np.ndarray, "function function"]  # the same, of each subject's first curve
    unknown: Float[np.ndarray, "factor factor"]  # `within`, and `between` over the subjects
    support: Float[np.ndarray, " factor"]  # the log likelihood that is lost by dropping each factor

    def of_functions(self, columns: np.ndarray, kept: np.ndarray) -> "Sums":
        square = np.ix_(columns, columns)
        return Sums(
            self.second[square],
            self.first[columns],
            self.by_curve[square],
            self.by_owner[square],
            self.unknown[np.ix_(kept, kept)],
            self.support[kept],
        )


def scores_of(estimate: Estimate, chunk: Chunk, averaged: bool = True) -> Scores:
    """With `averaged`, over the functions' posterior; otherwise at its mean."""
    data, fixed, count = estimate.data, estimate.fixed, estimate.between
    curves, factors = len(chunk.owner), estimate.factors
    cells, linear = [], []
    for reader, sites in zip(chunk.readers, estimate.sites, strict=True):
        weight = sites.weight[reader.rows]
        cells.append((weight @ reader.quadratic).reshape(curves, -1))
        linear.append((weight * sites.value[reader.rows] @ reader.linear).reshape(curves, -1))
    precision, pull = (x[0] if len(x) == 1 else np.hstack(x) for x in (cells, linear))
    pairs = data.pairs(estimate.loadings, estimate.functions)
    if averaged:
        pairs[:, fixed :: fixed + factors + 1] += estimate.variances[fixed:].T
    gram = (precision @ pairs).reshape(curves, factors, fixed + factors)
    design = data.design[chunk.curves]
    drive = (pull @ estimate.loadings)[..., None] - gram[..., :fixed] @ design[..., None]
    gram = gram[..., fixed:]

    # Each curve's own scores are eliminated first, which leaves a small system for its subject's.
    within = np.linalg.inv(gram[:, count:, count:] + np.eye(factors - count))
    mean = within @ drive[:, count:]
    reach, between = np.zeros((curves, factors, count)), np.zeros((len(chunk.firsts), 0, 0))
    if count:
        reach[:, :count], reach[:, count:] = np.eye(count), -within @ gram[:, count:, :count]
        between = np.linalg.inv(chunk.by_owner(gram[:, :count] @ reach) + np.eye(count))
        shared = between @ chunk.by_owner(reach.mT @ drive)
        mean = np.pad(mean, ((0, 0), (count, 0), (0, 0))) + reach @ shared[chunk.owner]
        within = np.pad(within, ((0, 0), (count, 0), (count, 0)))
    return Scores(chunk, precision, pull, np.hstack([design, mean[..., 0]]), within, reach, between)


def sensitivities(estimate: Estimate, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """For each curve, Q times the loadings, and the gradient of its log likelihood."""
    products = estimate.data.times(scores.cells, estimate.functions)
    gradient = scores.linear - (products @ scores.weights[..., None])[..., 0]
    return products[..., estimate.fixed :], gradient


def expect(estimate: Estimate, probes: Sequence[Outcome] = ()) -> tuple[Sums, list[Moments]]:
    """The sums for the M step, and the predictor at each outcome's rows.

    `probes` are other ways to read the first outcome's curves, whose moments follow the outcomes'.
    """
    data, fixed = estimate.data, estimate.fixed
    places = [*range(len(data.outcomes)), *[0] * len(probes)]
    moments = [Moments(*np.empty((2, x.value.size))) for x in (*data.outcomes, *probes)]
    pairs, totals = data.pairs(estimate.loadings, estimate.loadings), None
    for chunk in data.chunks():
        scores = scores_of(estimate, chunk)
        weights, covariance = scores.weights, scores.covariance
        products = weights[:, :, None] * weights[:, None]
        products[:, fixed:, fixed:] += covariance
        sums = _sums(estimate, scores, products)
        totals = sums if totals is None else Sums(*map(np.add, totals, sums))

        curves = weights @ estimate.functions.T
        causes = np.hstack([covariance.reshape(len(weights), -1), products.diagonal(0, 1, 2)])
        spread = causes @ np.vstack([pairs.T, estimate.variances])
        readers = *chunk.readers, *(Reader(probe, chunk.curves) for probe in probes)
        for reader, place, (mean, variance) in zip(readers, places, moments, strict=True):
            mean[reader.rows] = reader.linear @ curves[:, data.point_slices[place]].ravel()
            variance[reader.rows] = reader.quadratic @ spread[:, data.cell_slices[place]].ravel()
    assert totals is not None
    return totals, moments


def _sums(estimate: Estimate, scores: Scores, products: np.ndarray) -> Sums:
    (curves, functions), count = scores.weights.shape, estimate.between
    mean, firsts = scores.weights[:, estimate.fixed :], scores.chunk.firsts
    unknown = scores.within.sum(0)
    unknown[:count, :count] = scores.between.sum(0)
    by_curve = products.sum(0)
    return Sums(
        (products.reshape(curves, -1).T @ scores.cells).reshape(functions, functions, -1),
        scores.weights.T @ scores.linear,
        by_curve,
        products[firsts].sum(0) if count else by_curve,
        unknown,
        np.r_[
            _savage_dickey(mean[firsts, :count], scores.between.diagonal(0, 1, 2)),
            _savage_dickey(mean[:, count:], scores.within.diagonal(0, 1, 2)[:, count:]),
        ],
    )


def _savage_dickey(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The log of the prior's density at a score of zero over the posterior's, summed over units."""
    return (mean**2 / variance + np.log(variance)).sum(0) / 2
