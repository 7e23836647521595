"""Whether two classes are distinct, along the direction that best tells them apart.

The density must dip between them. But two normals that stand for one skewed or flat-topped class
can have a dip too, so they must also fit better than any density with one mode does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from nemo_jax._posterior.distributions.mixture import Mixture, Within

STEPS = 41  # from one class's mean to the other's, at which the density is read
MODES, WIDTHS, EM_STEPS = 7, 14, 60  # more of any raise the log likelihood by under 0.3
BLUR = 0.5  # of the narrower class's sd. Sharper edges would let the density follow chance.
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
    return np.any(density < np.minimum(before, after[:, ::-1]), axis=1)


def lead_over_unimodal(mode: Mixture, within: Within, pair: list[int]) -> float:
    """In the log likelihood of their members, over the best density with one mode.

    By Khintchine's theorem that is a mixture of uniforms with one end in common. EM finds their
    shares, for each of a few ends.
    """
    line, member = Line.of(mode, pair), within.log_evidence[0].argmax(0)
    parts = [_measured(mode, within, line, own, member == own) for own in pair]
    (first, first_error), (second, second_error) = parts
    at, error = np.r_[first, 1 + second], np.r_[first_error, second_error]
    blur = BLUR * line.sds.min()
    reach = np.geomspace(blur, np.abs(at).max(initial=0) + 1, WIDTHS)
    ends, widths = np.linspace(0, 1, MODES)[:, None, None], np.r_[-reach, reach][:, None]
    sd = np.sqrt(error + blur**2)
    density = (ndtr((at - ends) / sd) - ndtr((at - ends - widths) / sd)) / widths + 1e-300
    shares = np.full((MODES, 1, widths.size), 1 / widths.size)
    for _ in range(EM_STEPS if at.size else 0):
        shares *= (1 / (shares @ density)) @ density.mT / at.size
    return float(line.log_density(at, error).sum() - np.log(shares @ density).sum((1, 2)).max())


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
