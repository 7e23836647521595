"""The posterior of one positive parameter with a flat prior between two bounds, on a fine grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

_POINTS = 400
_DEGREE = 5  # of the polynomial, in the parameter's root, that stands for a log likelihood


class Bounded(NamedTuple):
    points: np.ndarray
    masses: np.ndarray

    @classmethod
    def at(cls, low: float, high: float, value: float) -> "Bounded":
        points = np.linspace(low, high, _POINTS)
        return cls(points, np.eye(1, _POINTS, int(abs(points - value).argmin()))[0])

    @property
    def mean(self) -> float:
        return float(self.points @ self.masses)

    def quantile(self, share: Any) -> Any:
        edges = np.linspace(self.points[0], self.points[-1], _POINTS + 1)
        return np.interp(share, np.append(0, self.masses.cumsum()), edges)

    def given(self, log_likelihood: Callable[[float], float]) -> "Bounded":
        """It is evaluated a few times only, since each evaluation passes over all the rows."""
        roots = np.sqrt(self.points)
        smooth = Chebyshev.interpolate(
            np.vectorize(lambda root: log_likelihood(root**2), [float]), _DEGREE, roots[[0, -1]]
        )
        return self.with_density(smooth(roots))

    def with_density(self, log_density: np.ndarray) -> "Bounded":
        masses = np.exp(log_density - log_density.max())
        return self._replace(masses=masses / masses.sum())
