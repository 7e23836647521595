"""The E step: the scores' normal posterior given the sites, and what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from nemo_jax._approximate.data import Chunk, OutcomeRows, Reader
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.serial import Given, Slopes
from nemo_jax._approximate.sites import Moments
from nemo_jax._core.arrays import consecutive
from nemo_jax._core.data import nestings
from nemo_jax._core.scores import Elimination, ScoreLikelihood


@dataclass(frozen=True)
class ScorePosterior:
    """A chunk's curves. Their scores are a mean + `root` z + w, where w ~ N(0, `within`) is their
    own, and z are standard normals that they share with the other curves of their outer units."""

    chunk: Chunk
    cells: Float[np.ndarray, "curve cell"]  # the precision Q that the sites give a curve
    linear: Float[np.ndarray, "curve point"]  # Q times the curve that they point to
    weights: Float[np.ndarray, "curve function"]  # the design, then the mean scores
    elimination: Elimination
    given: dict[int, Given]  # by outcome, the serial processes that `cells` and `linear` lack

    @cached_property
    def within(self) -> Float[np.ndarray, "curve factor factor"]:
        """Zero for the outer levels' factors."""
        outer = (self.root.shape[-1], 0)
        return np.pad(self.by_level[-1], ((0, 0), outer, outer))

    @cached_property
    def root(self) -> Float[np.ndarray, "curve factor outer"]:
        return np.ascontiguousarray(self.elimination.outer_root().T)

    @cached_property
    def by_level(self) -> list[Float[np.ndarray, "unit factor factor"]]:
        """The covariances of each level's scores, given those of the outer levels."""
        return [np.ascontiguousarray(x.covariance.T) for x in self.elimination.conditionals]

    @property
    def own_root(self) -> Float[np.ndarray, "curve factor factor"]:
        """The R for which the last level's covariance is RRᵀ."""
        return self.elimination.conditionals[-1].root.T

    @property
    def covariance(self) -> Float[np.ndarray, "curve factor factor"]:
        return self.elimination.covariances().T

    @property
    def outer_levels(self) -> list[tuple[int, slice]]:
        """Each level but the last, with its columns of `root`."""
        return list(enumerate(consecutive([x.factors for x in self.elimination.levels[:-1]])))

    def scatter(
        self, rng: np.random.Generator, count: int, dtype: Any = np.float64
    ) -> Float[np.ndarray, "curve factor draw"]:
        """Draws of the scores, less their means."""
        own = self.own_root.astype(dtype, order="C")
        scatter = own @ rng.standard_normal((*own.shape[:2], count), dtype)
        if outer := self.root.shape[-1]:
            scatter = np.pad(scatter, ((0, 0), (outer, 0), (0, 0)))
        for level, factors in self.outer_levels:
            root, unit = self.root[..., factors].astype(dtype), self.chunk.units[level]
            scatter += (
                root @ rng.standard_normal((unit[-1] + 1, root.shape[-1], count), dtype)[unit]
            )
        return scatter


class Sums(NamedTuple):
    """Over all curves, with e for a curve's weights."""

    second: Float[np.ndarray, "function function cell"]  # E[e eᵀ] Q
    first: Float[np.ndarray, "function point"]  # E[e] times `ScorePosterior.linear`
    by_unit: Float[np.ndarray, "level function function"]  # E[e eᵀ], of each unit's first curve
    unknown: Float[np.ndarray, "factor factor"]  # `ScorePosterior.by_level`, along the diagonal
    support: Float[np.ndarray, " factor"]  # the log likelihood that is lost by dropping each factor

    def of_functions(self, columns: np.ndarray, kept: np.ndarray) -> "Sums":
        square = np.ix_(columns, columns)
        return Sums(
            self.second[square],
            self.first[columns],
            self.by_unit[:, columns][..., columns],
            self.unknown[np.ix_(kept, kept)],
            self.support[kept],
        )


def scores_of(estimate: Estimate, chunk: Chunk, averaged: bool = True) -> ScorePosterior:
    """With `averaged`, over the functions' posterior; otherwise at its mean."""
    data, fixed = estimate.data, estimate.fixed
    curves, factors = chunk.units.shape[1], estimate.factors
    cells, linear = [], []
    for reader, sites in zip(chunk.readers, estimate.sites, strict=True):
        weight = sites.weight[reader.rows]
        cells.append((weight @ reader.quadratic).reshape(curves, -1))
        linear.append((weight * sites.value[reader.rows] @ reader.linear).reshape(curves, -1))
    given = {}
    for number, process in enumerate(estimate.processes):
        if process is not None:
            outcome = data.outcomes[number]
            own = given[number] = Given(process, outcome.dense(cells[number]), linear[number])
            cells[number] = outcome.cells_of(own.precision) * outcome.repeats
            linear[number] = own.linear
    precision, linear_term = (x[0] if len(x) == 1 else np.hstack(x) for x in (cells, linear))
    pairs = data.pairs(estimate.loadings, estimate.functions)
    if averaged:
        pairs[:, fixed :: fixed + factors + 1] += estimate.variances[fixed:].T
    gram = (pairs.T @ precision.T).reshape(factors, fixed + factors, curves)
    design = data.design[chunk.curves]
    of_scores = estimate.loadings.T @ linear_term.T - (gram[:, :fixed] * design.T).sum(1)
    levels = nestings(chunk.units, estimate.counts)
    elimination = Elimination(levels, ScoreLikelihood(gram[:, fixed:], of_scores, np.zeros(curves)))
    weights = np.hstack([design, elimination.means().T])
    return ScorePosterior(chunk, precision, linear_term, weights, elimination, given)


def sensitivities(estimate: Estimate, scores: ScorePosterior) -> tuple[np.ndarray, np.ndarray]:
    """For each curve, Q times the loadings, and the gradient of its log likelihood."""
    products = estimate.data.times(scores.cells, estimate.functions)
    gradient = scores.linear - (products @ scores.weights[..., None])[..., 0]
    return products[..., estimate.fixed :], gradient


class Expected(NamedTuple):
    sums: Sums
    moments: list[Moments]  # of the predictor at each outcome's rows
    slopes: dict[int, Slopes]  # for the outcomes that have a serial process


def expect(estimate: Estimate, probes: Sequence[OutcomeRows] = ()) -> Expected:
    """`probes` are other rows of the first outcome's curves, whose moments follow the outcomes'."""
    data, fixed = estimate.data, estimate.fixed
    places = [*range(len(data.outcomes)), *[0] * len(probes)]
    moments = [Moments(*np.zeros((3, x.value.size))) for x in (*data.outcomes, *probes)]
    pairs, totals = data.pairs(estimate.loadings, estimate.loadings), None
    slopes: dict[int, Slopes] = {}
    for chunk in data.chunks():
        scores = scores_of(estimate, chunk)
        weights, covariance = scores.weights, scores.covariance
        products = weights[:, :, None] * weights[:, None]
        products[:, fixed:, fixed:] += covariance
        sums = _sums(estimate, scores, products)
        totals = sums if totals is None else Sums(*map(np.add, totals, sums))

        curves = estimate.curves(estimate.functions, weights[:, fixed:].T, chunk.curves).T
        causes = np.hstack([covariance.reshape(len(weights), -1), products.diagonal(0, 1, 2)])
        spread = causes @ np.vstack([pairs.T, estimate.variances])
        alone = {}
        for number, given in scores.given.items():
            outcome, points = data.outcomes[number], data.point_slices[number]
            cells = spread[:, data.cell_slices[number]]
            root = estimate.loadings[points, estimate.factors_by_level[-1]] @ scores.own_root
            curves[:, points], whole, found = given.whole(
                curves[:, points], outcome.dense(cells * outcome.repeats), root
            )
            cells[...], alone[number] = map(outcome.cells_of, (whole, given.on_points))
            slopes[number] = Slopes(*map(np.add, slopes.get(number, (0, 0)), found))
        readers = *chunk.readers, *(Reader(probe, chunk.curves) for probe in probes)
        for reader, place, (mean, variance, own) in zip(readers, places, moments, strict=True):
            mean[reader.rows] = reader.linear @ curves[:, data.point_slices[place]].ravel()
            variance[reader.rows] = reader.quadratic @ spread[:, data.cell_slices[place]].ravel()
            if place in scores.given:
                own[reader.rows] = reader.quadratic @ alone[place].ravel()
    assert totals is not None
    return Expected(totals, moments, slopes)


def _sums(estimate: Estimate, scores: ScorePosterior, products: np.ndarray) -> Sums:
    (curves, functions), firsts = scores.weights.shape, scores.chunk.firsts
    support = [
        _savage_dickey(scores.weights[first, columns], covariance.diagonal(0, 1, 2))
        for first, columns, covariance in zip(firsts, estimate.levels, scores.by_level, strict=True)
    ]
    return Sums(
        (products.reshape(curves, -1).T @ scores.cells).reshape(functions, functions, -1),
        scores.weights.T @ scores.linear,
        np.array([products[first].sum(0) for first in firsts]),
        block_diag(*(covariance.sum(0) for covariance in scores.by_level)),
        np.concatenate(support),
    )


def _savage_dickey(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The log of the prior's density at a score of zero over the posterior's, summed over units."""
    return (mean**2 / variance + np.log(variance)).sum(0) / 2
