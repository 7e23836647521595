"""Whether two classes are distinct, along the direction that best tells them apart.

The density must dip between them, as that of a skewed class does not. But two normals that stand
for one flat-topped class have a shallow dip too, so they must also fit better than such a class.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize
from scipy.special import log_ndtr

from nemo_jax._posterior.distributions.mixture import Mixture, Within

STEPS = 41  # from one class's mean to the other's, at which the density is read
LEAST_RESOLVED = 0.01  # of a class's variance. A subject whose values remove less says nothing.


class Line(NamedTuple):
    """On which the first class has its mean at 0, and the second at 1."""

    direction: Float[np.ndarray, "each k 1"]
    shares: Float[np.ndarray, "each 2 1"]  # of the two together
    sds: Float[np.ndarray, "each 2 1"]

    @classmethod
    def of(cls, mixture: Mixture, pair: list[int]) -> "Line":
        shares, means, roots = (x[:, pair] for x in mixture)
        gap = np.diff(means, axis=1).mT
        direction = np.linalg.solve((roots @ roots.mT).sum(1), gap)
        direction /= direction.mT @ gap
        sds = np.linalg.norm(roots.mT @ direction[:, None], axis=2)
        return cls(direction, (shares / shares.sum(1, keepdims=True))[..., None], sds)

    def log_density(self, at: np.ndarray, error: np.ndarray | float = 0.0) -> np.ndarray:
        """(each, place), of a value plus an error of this variance."""
        variance = self.sds**2 + error
        each = (at - np.array([[0], [1]])) ** 2 / variance + np.log(2 * np.pi * variance)
        return np.logaddexp.reduce(np.log(self.shares) - each / 2, 1)


def has_dip(draws: Mixture, pair: list[int]) -> Bool[np.ndarray, " draw"]:
    density = Line.of(draws, pair).log_density(np.linspace(0, 1, STEPS))
    before, after = (np.maximum.accumulate(x, 1) for x in (density, density[:, ::-1]))
    return (density < np.minimum(before, after[:, ::-1])).any(1)


def lead_over_plateau(mode: Mixture, within: Within, pair: list[int]) -> float:
    """In the log likelihood of their members, over the best sum of a uniform and a normal."""
    line, member = Line.of(mode, pair), within.log_evidence[0].argmax(0)
    parts = [_measured(mode, within, line, own, member == own) for own in pair]
    (first, first_error), (second, second_error) = parts
    at, error = np.r_[first, 1 + second], np.r_[first_error, second_error]

    def misfit(parameters: np.ndarray) -> float:
        centre, (half_width, variance) = parameters[0], np.exp(parameters[1:])
        near, far = (np.array([[1], [-1]]) * half_width - abs(at - centre)) / np.sqrt(
            variance + error
        )
        mass = log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))
        return float((np.log(2 * half_width) - mass).sum())

    start = [line.shares[0, 1, 0], np.log(0.7), 2 * np.log(line.sds.mean())]
    best = minimize(misfit, start, bounds=[(-1, 2), (-3, 3), (-12, 6)], tol=1e-5)
    return float(line.log_density(at, error).sum() + best.fun)


def _measured(
    mode: Mixture, within: Within, line: Line, own: int, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The members' places about their class's mean, by their values alone; with variances."""
    weights = mode.roots[0, own].T @ line.direction[0, :, 0]
    prior, mean = weights @ weights, weights @ within.mean[:, 0, own, members]
    left = np.einsum("k,kln,l->n", weights, within.covariance[:, :, 0, own, members], weights)
    resolved = 1 - left / prior
    tells = resolved > LEAST_RESOLVED
    return mean[tells] / resolved[tells], left[tells] / resolved[tells]
