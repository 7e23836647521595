"""A floor and a ceiling of Gaussian values. A value there stands for one that would lie beyond."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nemo_jax._families.transforms import Transform

ROUND_OFF = 1e-9  # of an edge. A curve that is known to be at one has the bound's value.


class Bounds(NamedTuple):
    """In the user's units. Files hold the fields by position."""

    low: float = -np.inf
    high: float = np.inf
    # Where values at a bound are limits: halfway to the next, beyond which all are recorded as it.
    low_edge: float = -np.inf
    high_edge: float = np.inf
    is_whole: bool = False  # whether the values are whole points

    @property
    def exist(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    @property
    def are_met(self) -> bool:
        return bool(np.isfinite([self.low_edge, self.high_edge]).any())

    def sides(self, value: np.ndarray) -> np.ndarray:
        """-1 for a value that stands for one below its edge, 1 for one above, and otherwise 0."""
        return (value >= self.high_edge).astype(np.int8) - (value <= self.low_edge)

    def limits(self, value: np.ndarray) -> np.ndarray:
        """With those values at their edges."""
        return value.clip(self.low_edge, self.high_edge)

    def recorded(self, value: np.ndarray) -> np.ndarray:
        """What would be written down for these unbounded values."""
        low, high = self._edges
        value = np.where(value <= low, self.low, np.where(value >= high, self.high, value))
        return (value.round() + 0.0 if self.is_whole else value).clip(self.low, self.high)

    def mean(self, transform: Transform, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of recorded values, if the transformed ones are normal before they are bounded.

        No value was taken to lie beyond a bound that has no edge, so that one moves no mean.
        """
        mean, sd = transform.mean(centre, variance), np.sqrt(np.maximum(variance, 1e-200))
        low, high = self._edges
        if np.isfinite(low):
            edge = transform.forward(np.array(low))
            mean = transform.mean_above(centre, sd, edge) + self.low * ndtr((edge - centre) / sd)
        if np.isfinite(high):
            edge = transform.forward(np.array(high))
            mean = mean - transform.mean_above(centre, sd, edge)
            mean = mean + self.high * ndtr((centre - edge) / sd)
        return mean.clip(self.low, self.high)

    @property
    def _edges(self) -> tuple[float, float]:
        low, high = (ROUND_OFF * abs(x) if np.isfinite(x) else 0 for x in self[2:4])
        return self.low_edge + low, self.high_edge - high


UNBOUNDED = Bounds()
