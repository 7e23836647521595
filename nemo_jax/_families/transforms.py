"""Changes of scale for Gaussian values. The model is of the transformed values."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr


def _share_and_density(centre: np.ndarray, sd: np.ndarray, edge: Any) -> tuple[Any, Any]:
    """A normal's mass above an edge, and the standard density there."""
    z = ((centre - edge) / sd).clip(-40, 40)
    return ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


class Transform:
    """As it stands, no change at all."""

    title: ClassVar[str | None] = None  # as a sentence or an axis has it
    refused: ClassVar[str] = ""  # the values that it cannot take

    def takes(self, value: np.ndarray) -> np.ndarray:
        return ~np.isnan(value)

    def forward(self, value: np.ndarray) -> np.ndarray:
        return value

    def back(self, transformed: np.ndarray) -> np.ndarray:
        return transformed

    def mean(self, centre: np.ndarray, variance: Any) -> np.ndarray:
        """Of the values, if the transformed ones are normal."""
        return centre

    def mean_above(self, centre: np.ndarray, sd: np.ndarray, edge: Any) -> np.ndarray:
        """The part of that mean which comes from transformed values above an edge."""
        share, density = _share_and_density(centre, sd, edge)
        return centre * share + sd * density

    def log_slope(self, value: np.ndarray) -> np.ndarray:
        """Of `forward`, at values above zero. It takes a log density to the user's units."""
        return np.zeros_like(value)


class Log(Transform):
    title, refused = "log", "zero or negative"

    def takes(self, value: np.ndarray) -> np.ndarray:
        return value > 0

    def forward(self, value: np.ndarray) -> np.ndarray:
        return np.log(value)

    def back(self, transformed: np.ndarray) -> np.ndarray:
        return np.exp(transformed)

    def mean(self, centre: np.ndarray, variance: Any) -> np.ndarray:
        return np.exp(centre + variance / 2)

    def mean_above(self, centre: np.ndarray, sd: np.ndarray, edge: Any) -> np.ndarray:
        return self.mean(centre, sd**2) * ndtr((centre - edge) / sd + sd)

    def log_slope(self, value: np.ndarray) -> np.ndarray:
        return -np.log(value)


class SquareRoot(Transform):
    """A root below zero stands for a value of zero."""

    title, refused = "square root", "negative"

    def takes(self, value: np.ndarray) -> np.ndarray:
        return value >= 0

    def forward(self, value: np.ndarray) -> np.ndarray:
        return np.sqrt(value)

    def back(self, transformed: np.ndarray) -> np.ndarray:
        return np.maximum(transformed, 0) ** 2

    def mean(self, centre: np.ndarray, variance: Any) -> np.ndarray:
        sd = np.sqrt(np.maximum(variance, 1e-200))  # There is no noise where all values are tied.
        return self.mean_above(centre, sd, 0)

    def mean_above(self, centre: np.ndarray, sd: np.ndarray, edge: Any) -> np.ndarray:
        share, density = _share_and_density(centre, sd, edge)
        return ((centre**2 + sd**2) * share + (centre + edge) * sd * density).clip(0)

    def log_slope(self, value: np.ndarray) -> np.ndarray:
        return -np.log(4 * value) / 2


IDENTITY = Transform()
TRANSFORMS: dict[str, Transform] = {"sqrt": SquareRoot(), "log": Log()}
