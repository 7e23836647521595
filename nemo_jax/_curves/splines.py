"""The ways in which a numeric covariate's effect may bend.

The bend is a Gaussian process in the covariate, less its least-squares line over the curves. Its
leading eigenfunctions are further columns of the design, each with an effect that varies over
time. So the covariate's own column keeps the average change per unit.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from nemo_jax._correlations import kernel_named

MOST_FUNCTIONS = 12  # which can follow some eight turns
KNOTS, STEPS = 9, 6  # values that the scale is drawn through, and nodes from each to the next
LENGTH = 0.6  # of the range. Further functions then shrink about as a cubic spline's do.
# Functions that are zero at every subject's value, if those are few, and widen bands between them.
IN_GAPS = 2


class Spline(NamedTuple):
    """Functions of a standardised covariate, straight between the nodes and beyond them.

    Files hold the fields by position.
    """

    column: int  # among the user's
    nodes: tuple[float, ...]
    values: tuple[tuple[float, ...], ...]  # by node, and then by function

    @classmethod
    def of(cls, column: int, x: Float[np.ndarray, " curve"]) -> "Spline":
        """With a variance of 1 over these curves, if each function has a standard normal weight."""
        nodes, scale = _nodes(x)
        distinct, counts = np.unique(x, return_counts=True)
        reader = _between(nodes, np.eye(nodes.size), distinct)
        gram, line = reader.T * counts @ reader / x.size, np.vander(nodes, 2)
        less_line = np.eye(nodes.size) - line @ np.linalg.solve(line.T @ gram @ line, line.T @ gram)
        covariance = kernel_named("matern32")(abs(scale[:, None] - scale), LENGTH, None)
        covariance = less_line @ covariance @ less_line.T
        covariance /= np.trace(gram @ covariance)
        values = _leading(covariance, gram, seen_functions(x))
        if distinct.size <= KNOTS:
            rest = covariance - values @ values.T
            values = np.hstack([values, _leading(rest, np.eye(nodes.size), IN_GAPS)])
        return cls(column, tuple(nodes.tolist()), _frozen(values * np.copysign(1, values[-1])))

    @classmethod
    def from_list(cls, saved: list[Any]) -> "Spline":
        column, nodes, values = saved
        return cls(column, tuple(nodes), _frozen(np.array(values)))

    @property
    def size(self) -> int:
        return len(self.values[0])

    def at(self, x: Float[np.ndarray, " curve"]) -> Float[np.ndarray, "curve function"]:
        return _between(np.array(self.nodes), np.array(self.values), x)

    def weighted(self, weights: np.ndarray) -> "Spline":
        """With only as many functions as there are weights."""
        values = np.array(self.values)[:, : weights.size]
        return self._replace(values=_frozen(values * weights[: self.size]))


def seen_functions(x: Float[np.ndarray, " curve"]) -> int:
    """The number of a spline's first functions that the curves tell of."""
    return min(np.unique(x).size - 2, MOST_FUNCTIONS)


def _leading(covariance: np.ndarray, gram: np.ndarray, count: int) -> np.ndarray:
    """Eigenfunctions under the inner product `gram`, each times its sd."""
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(variances.clip(0))
    return root @ np.linalg.eigh(root.T @ gram @ root)[1][:, ::-1][:, :count]


def _nodes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And their places on the scale on which the bend is smooth.

    That is halfway between the values and their ranks. Doses lie close, and a skewed covariate's
    subjects too, where the response changes fastest.
    """
    knots = np.unique(np.quantile(x, np.linspace(0, 1, KNOTS), method="nearest"))
    if knots.size < KNOTS:  # Many subjects share a value, so each value counts once.
        knots = np.unique(np.quantile(np.unique(x), np.linspace(0, 1, KNOTS), method="nearest"))
    nodes = np.interp(np.arange(STEPS * (knots.size - 1) + 1) / STEPS, range(knots.size), knots)
    middles, gaps = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
    ranks = ndtr((nodes[:, None] - middles) / (gaps / 2)).sum(1)  # a soft step in each gap
    return nodes, (nodes / np.ptp(nodes) + ranks / np.ptp(ranks)) / 2


def _between(nodes: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The rows of `values`, interpolated and extrapolated in straight lines."""
    before = (np.searchsorted(nodes, x) - 1).clip(0, nodes.size - 2)
    way = (x - nodes[before]) / np.diff(nodes)[before]
    return values[before] + way[:, None] * np.diff(values, axis=0)[before]


def _frozen(values: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, values.tolist()))
