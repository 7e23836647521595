"""A subject's own scores given all its visits, one draw for each draw of the model."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from nemo_jax._families import Link
from nemo_jax._posterior import newton
from nemo_jax._posterior.condition import Scales, SubjectDraws, antithetic

_SETTLED = 1e-2  # the gain in log density that the search may leave
SCALE_CANDIDATES = 6  # Each costs a search. With so many, Laplace's method is the larger error.


class Visits(NamedTuple):
    """A subject's rows. Its predictor is `expected` + `reader` × loadings × a visit's scores."""

    value: Float[np.ndarray, "row"]
    expected: Float[np.ndarray, "draw row"]
    reader: Float[np.ndarray, "row grid"]
    loadings: Float[np.ndarray, "draw grid factor"]
    between: int  # the first factors, whose scores all visits share
    rows: list[np.ndarray]  # of each visit

    def _split(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_visits = position[self.between :].T
        shape = len(of_visits), len(self.rows), self.loadings.shape[-1] - self.between
        return position[: self.between].T[..., None], of_visits.reshape(shape).swapaxes(0, 1)[
            ..., None
        ]

    def predictor(self, position: Float[np.ndarray, "score draw"]) -> np.ndarray:
        (shared, of_visits), predictor = self._split(position), self.expected.copy()
        for rows, scores in zip(self.rows, of_visits, strict=True):
            curve = self.loadings @ np.concatenate([shared, scores], 1)
            predictor[:, rows] += curve[..., 0] @ self.reader[rows].T
        return predictor

    def expand(self, link: Link, position: Float[np.ndarray, "score draw"]) -> newton.Iterate:
        """A Newton step, by eliminating each visit's scores in turn.

        The curvature kept is the shared scores' precision, flattened, and then the log determinant
        of the whole.
        """
        (shared, of_visits), count = self._split(position), self.between
        here, slope, curvature, _ = link.expand(self.value, self.predictor(position))
        precision, gradient = np.tile(np.eye(count), (len(here), 1, 1)), -shared
        log_det, promise, solved = np.zeros(len(here)), np.zeros(len(here)), []
        for rows, scores in zip(self.rows, of_visits, strict=True):
            design = self.reader[rows] @ self.loadings
            whole = design.mT @ (curvature[:, rows, None] * design)
            pull = design.mT @ slope[:, rows, None]
            inner = whole[:, count:, count:] + np.eye(scores.shape[1])
            cross = whole[:, count:, :count]
            right = np.concatenate([pull[:, count:] - scores, cross], 2)
            solved.append(np.linalg.solve(inner, right))
            precision += whole[:, :count, :count] - cross.mT @ solved[-1][..., 1:]
            gradient = gradient + pull[:, :count] - cross.mT @ solved[-1][..., :1]
            log_det += np.linalg.slogdet(inner)[1]
            promise += (right[..., 0] * solved[-1][..., 0]).sum(1) / 2
        step = np.linalg.solve(precision, gradient)
        steps = np.concatenate([step, *(x[..., :1] - x[..., 1:] @ step for x in solved)], 1)
        log_det += np.linalg.slogdet(precision)[1]
        return newton.Iterate(
            position,
            here.sum(1) - (position**2).sum(0) / 2,
            steps[..., 0].T,
            promise + (step * gradient).sum((1, 2)) / 2,
            np.column_stack([precision.reshape(len(here), -1), log_det]).T,
        )

    def mode(self, link: Link, start: np.ndarray) -> newton.Iterate:
        expand = partial(self.expand, link)
        with np.errstate(over="ignore", invalid="ignore"):  # a step too far is shortened
            return newton.climb(expand, expand(start), lambda promise: promise.max() > _SETTLED)

    def laplace(self, link: Link, visit: int) -> tuple[np.ndarray, np.ndarray]:
        """The mode and covariance of the shared scores and one visit's, which may have no rows."""
        (draws, _, factors), count = self.loadings.shape, self.between
        end = self.mode(link, np.zeros((count + len(self.rows) * (factors - count), draws)))
        (shared, of_visits), rows = self._split(end.position), self.rows[visit]
        curvature = link.expand(self.value, self.predictor(end.position))[2]
        design = self.reader[rows] @ self.loadings
        precision = design.mT @ (curvature[:, rows, None] * design) + np.eye(factors)
        # The search eliminated every visit's scores from the shared ones'. Undo that for this one.
        cross = precision[:, count:, :count]
        eliminated = cross.mT @ np.linalg.solve(precision[:, count:, count:], cross)
        precision[:, :count, :count] = (
            end.curvature[:-1].T.reshape(draws, count, count) + eliminated
        )
        return np.concatenate([shared, of_visits[visit]], 1)[..., 0], np.linalg.inv(precision)


def shared_scores(link: Link, visits: Visits, seed: int | tuple[int, ...] = 2) -> SubjectDraws:
    """Exact for normal noise of known scale. Otherwise by Laplace's method, at a few scales."""
    visits = visits._replace(rows=[rows for rows in visits.rows if rows.size])
    (draws, _, factors), count = visits.loadings.shape, visits.between
    rng, size = np.random.default_rng(seed), count + len(visits.rows) * (factors - count)
    end = visits.mode(link, np.zeros((size, draws)))
    # Each score takes up about as much of a degree of freedom as the average one does.
    spent = size * (1 - np.exp(-end.curvature[-1] / max(size, 1)))
    scales = Scales(link, visits.value - visits.predictor(end.position), spent)
    log_scales, log_weights = scales.sample(rng, SCALE_CANDIDATES if scales.unknown else 1)
    ends = [
        visits.mode(link.scaled(np.exp(log_scale)), end.position) if scales.unknown else end
        for log_scale in log_scales
    ]
    log_weights += [end.height - end.curvature[-1] / 2 for end in ends]
    chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(0), np.arange(draws)
    centre = np.stack([end.position[:count].T for end in ends])[chosen]
    precision = np.stack([end.curvature[:-1].T for end in ends])[chosen]
    root = np.linalg.cholesky(precision.reshape(draws, count, count))
    scatter = np.linalg.solve(root.mT, antithetic(rng, draws, count, 1))[..., 0]
    log_marginal = logsumexp(log_weights, 0) - np.log(len(ends))
    return SubjectDraws(centre + scatter, np.exp(log_scales[chosen]), log_marginal)
