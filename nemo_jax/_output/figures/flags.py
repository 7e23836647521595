"""Marks for the values that a fit does not take as they stand: limits and outliers."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nemo_jax._output.figures.marks import GREY, RED
from nemo_jax._output.figures.view import View
from nemo_jax._table import Records

BELOW, ABOVE, OUTLIER, OFF_SCALE = -1, 1, 2, 3
_MARK: dict[str, Any] = {"ls": "", "ms": 4.5}
_STYLES: dict[int, dict[str, Any]] = {
    BELOW: {"label": "Below a limit", "marker": "v", "color": GREY, "mfc": "none", "mew": 0.6},
    ABOVE: {"label": "Above a limit", "marker": "^", "color": GREY, "mfc": "none", "mew": 0.6},
    OUTLIER: {"label": "Outlier", "marker": "x", "color": RED, "mew": 1.3},
    OFF_SCALE: {"label": "Outlier, off the scale", "marker": "X", "color": RED, "ms": 6.5},
}
REACH = 0.3  # of the other values' range, that an outlier may add before it would flatten them
MOST_NUMBERED = 8  # marks in a panel that have their value beside them; more would overlap


class Flags:
    """Draws the marks of one figure. Rows are places in the records."""

    def __init__(self, view: View, others: Records | None = None):
        """Of the fitted records, or of others, among which no outliers are known."""
        records = others or view.posterior.records
        self.kind = np.zeros(records.time.size, np.int8)
        if records.censored is not None:
            self.kind[:] = records.censored
        if others is None:
            self.kind[view.result.outliers.index] = OUTLIER
        self._drawn: dict[int, Line2D] = {}

    def believed(self, rows: np.ndarray) -> np.ndarray:
        return self.kind[rows] != OUTLIER

    def exact(self, rows: np.ndarray) -> np.ndarray:
        return self.kind[rows] == 0

    def draw(
        self, ax: Axes, rows: np.ndarray, x: np.ndarray, y: np.ndarray, others: np.ndarray
    ) -> None:
        """Mark those of the rows that are flagged. `others` are the heights that set the scale."""
        reach = REACH * np.ptp(others)
        pinned = y.clip(others.min() - reach, others.max() + reach)
        off = (pinned != y) & ~self.believed(rows)
        kinds, height = np.where(off, OFF_SCALE, self.kind[rows]), np.where(off, pinned, y)
        for kind, style in _STYLES.items():
            if (own := kinds == kind).any():
                [self._drawn[kind]] = ax.plot(x[own], height[own], **_MARK | style)
        for i in np.flatnonzero(off) if off.sum() <= MOST_NUMBERED else ():
            ax.annotate(
                f"{y[i]:.4g}",
                (x[i], height[i]),
                (5, 0),
                textcoords="offset points",
                va="center",
                size="small",
                color=RED,
            )

    @property
    def drawn(self) -> list[Line2D]:
        """One of each kind so far."""
        return [self._drawn[kind] for kind in _STYLES if kind in self._drawn]
