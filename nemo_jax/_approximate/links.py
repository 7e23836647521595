"""Sites for values seen through a link, by expectation propagation (Minka 2001).

A site gives its predictor the mean and variance that the true likelihood would. Those come from
Gauss-Hermite quadrature, so all that is asked of a family is its `Link.log_likelihood`.
"""

from copy import copy
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from nemo_jax._approximate.data import OutcomeRows
from nemo_jax._approximate.sites import Moments, PerRow, Sites
from nemo_jax._families.base import normal_nodes

FIRST_WEIGHT = 0.5  # of the working values; about a probit row's information where it is greatest
LEAST_WEIGHT = 1e-4  # a likelihood that is flat or convex still needs a site with a finite value
DAMPING = 0.7  # all of a curve's sites move at once, and undamped they overshoot
FURTHEST = 4.0  # of a site's value from a well-known predictor. Beyond it, every link is flat.
# An endpoint's scores are held by the curves, so its sites need no such restraint. With it, rare
# events would seem precise, and their association would come out at half of its size.
ENDPOINT_FURTHEST = 30.0
LONGEST_STEP = 0.5  # of a family's parameter
STEADY = 0.3  # the length, in posterior sds, of a step of those that counts as none
LEFT_OUT_NODES = 16
ROWS_AT_ONCE = 100_000
_STEP = 1e-4  # for differences


class LinkSites(Sites):
    def __init__(self, outcome: OutcomeRows):
        self.family: Any = outcome.model.family
        self.furthest = ENDPOINT_FURTHEST if outcome.model.is_endpoint else FURTHEST
        levels = outcome.model.categories
        frequencies = (outcome.value == np.arange(levels)[:, None]).sum(1).astype(float)
        self.nuisance = np.asarray(self.family.initial_nuisance(frequencies))
        self.information = np.eye(self.nuisance.size)
        self._begin(outcome)

    def _begin(self, outcome: OutcomeRows) -> None:
        self.observed = outcome.value
        self.value = np.array(self.family.working(outcome.value, self.nuisance), float)
        self.weight = np.full(self.value.size, FIRST_WEIGHT)

    def for_rows(self, outcome: OutcomeRows, owner: np.ndarray) -> "LinkSites":
        more = copy(self)
        more._begin(outcome)
        return more

    def augmented(self, moments: Moments) -> "LinkSites":
        given = copy(self)
        given.weight = self.family.augmented_precision(self.observed, moments.mean, self.nuisance)
        given.value = moments.mean + (self.value - moments.mean) * self.weight / given.weight
        return given

    def update(self, moments: Moments, thorough: bool, pace: float) -> None:
        sd = np.sqrt(np.maximum(moments.variance, 1e-8))
        if not sd.size:  # A shard may have no value of an outcome.
            return
        # The wider the predictor, the sharper the link looks beside it.
        nodes, masses = np.polynomial.hermite_e.hermegauss(int(min(5 + 4 * sd.mean(), 16)))
        share, self.weight, self.value = DAMPING * pace, self.weight.copy(), self.value.copy()
        learn, slopes = thorough and self.nuisance.size, []
        for first in range(0, sd.size, ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            mean, weight, value = moments.mean[rows], self.weight[rows], self.value[rows]
            points = mean + nodes[:, None] * sd[rows]
            log_likelihood = self._log_likelihood(self.nuisance, rows, points)
            # The nodes are those of the cavity times the site, which the likelihood now replaces.
            log_ratio = log_likelihood + weight * (points - value) ** 2 / 2
            tilted = masses[:, None] * np.exp(log_ratio - log_ratio.max(0))
            tilted /= tilted.sum(0)
            shift = nodes @ tilted
            spread = np.maximum(nodes**2 @ tilted - shift**2, 0.05)
            wanted = weight + (1 / spread - 1) / sd[rows] ** 2
            wanted = np.minimum(wanted, _greatest_curvature(points, log_likelihood))
            # A site that pulls hard must also be precise, or it would throw the predictor far off.
            slope = weight * (value - mean) + shift / sd[rows]
            wanted = np.maximum(wanted, LEAST_WEIGHT + abs(slope) / (self.furthest + 2 * sd[rows]))
            # The linear part that puts the mean where it should be, under that weight.
            linear = (
                weight * value + shift / sd[rows] + (wanted - weight) * (mean + shift * sd[rows])
            )
            linear = share * linear + (1 - share) * weight * value
            self.weight[rows] = share * wanted + (1 - share) * weight
            self.value[rows] = linear / self.weight[rows]
            if learn:
                moved = self.nuisance + _STEP * np.eye(self.nuisance.size)
                rises = (self._log_likelihood(x, rows, points) - log_likelihood for x in moved)
                slopes.append(np.array([(tilted * rise).sum(0) / _STEP for rise in rises]))
        if learn:
            self._learn(np.hstack(slopes), pace)

    def left_out(self, moments: Moments) -> PerRow:
        cavity, (nodes, masses) = self.cavity(moments), normal_nodes(LEFT_OUT_NODES)
        points = cavity.mean + nodes[:, None] * np.sqrt(cavity.variance)
        heights = self._log_likelihood(self.nuisance, slice(None), points)
        return logsumexp(heights, 0, masses[:, None])

    def _log_likelihood(self, nuisance: np.ndarray, rows: slice, points: np.ndarray) -> np.ndarray:
        variables = self.family.variables(np.ones((1, 1)), nuisance[None, None])
        link = self.family.link(*(variables[name][1][0] for name in self.family.link.parameters))
        return link.log_likelihood(self.observed[rows], points)

    def _learn(self, slopes: Float[np.ndarray, "nuisance row"], pace: float) -> None:
        """A step with the outer product of the rows' slopes as curvature (Berndt et al. 1974)."""
        steps = 0.01 * np.eye(self.nuisance.size)
        below, here, above = (
            np.array([self.family.log_nuisance_prior(self.nuisance + side * x) for x in steps])
            for side in (-1, 0, 1)
        )
        gradient = slopes.sum(1) + (above - below) / 0.02
        self.information = slopes @ slopes.T + np.diag(2 * here - above - below) / 0.01**2
        step = np.linalg.solve(self.information, gradient)
        self.are_steady = bool(step @ gradient < STEADY**2)
        self.nuisance = self.nuisance + pace * step / max(abs(step).max() / LONGEST_STEP, 1)

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        root = np.linalg.cholesky(np.linalg.inv(self.information))
        return {"nuisance": self.nuisance + rng.normal(size=(count, len(root))) @ root.T}


def _greatest_curvature(points: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """Over each row's nodes. No site is more precise, whatever a poor quadrature suggests."""
    slopes = np.diff(log_likelihood, axis=0) / np.diff(points, axis=0)
    return (-2 * np.diff(slopes, axis=0) / (points[2:] - points[:-2])).max(0)
