"""The points at which results are read: the grid, perhaps with more inside and beyond it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nemo_jax._core.data import Rows
from nemo_jax._curves import clock, interpolation
from nemo_jax._curves.rows import rows_of
from nemo_jax._curves.setup import Setup

# Shares of the grid's range.
ROUND_OFF = 1e-8
HAIR = 0.02  # so little outside it is not called a forecast
HORIZON = 0.5  # of a forecast. Further on, a straight line would be all that is left of the data.
WIDE = 1 / 32  # a step that is no wider is as fine as those of a working grid, and is interpolated
FINEST = 1 / 48  # the steps that a wide one is cut into

LEAST_PIECES = 4  # of a wide step. With fewer, slopes would lack much of their variance.
FORECAST_POINTS = 12  # on each side


@dataclass(frozen=True)
class Mesh:
    """Points on the clock. Those from the first of the grid to its last are `inside`."""

    setup: Setup
    readings: np.ndarray
    inside: slice

    @classmethod
    def of_grid(cls, setup: Setup) -> "Mesh":
        return cls(setup, setup.readings, slice(0, len(setup.grid)))

    @classmethod
    def filled(cls, setup: Setup, wiggles: bool) -> "Mesh":
        """With points inside wide steps, and out to the horizon."""
        grid, pieces = setup.readings, _pieces(setup, wiggles)
        steps = zip(grid[:-1], grid[1:], pieces, strict=True)
        inside = np.concatenate(
            [*(np.linspace(*step, endpoint=False) for step in steps), grid[-1:]]
        )
        first, last = clock.reading(np.array(forecast_range(setup)), setup.bend)
        # The points are closest near the grid, where a forecast's error grows fastest.
        shares = np.linspace(0, 1, FORECAST_POINTS + 1)[1:] ** 1.5
        readings = np.r_[first * shares[::-1], inside, 1 + (last - 1) * shares]
        return cls(setup, readings, slice(FORECAST_POINTS, FORECAST_POINTS + inside.size))

    @cached_property
    def on_grid(self) -> np.ndarray:
        """Whether each point is one of the grid's."""
        return np.isin(self.readings, self.setup.readings)

    def stencils(self, time: np.ndarray, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """As `Setup.stencils`. Times in range read no point beyond it."""
        bend, read = self.setup.bend, clock.reading(time, self.setup.bend)
        start, weights = interpolation.stencils(self.readings[self.inside], read, derivative)
        if self.inside.start:
            beyond = outside(time, ROUND_OFF)
            start += self.inside.start
            weights = np.pad(weights, ((0, interpolation.BANDS - len(weights)), (0, 0)))
            start[beyond], weights[:, beyond] = interpolation.stencils(
                self.readings, read[beyond], derivative
            )
        return start, weights * clock.rate(time, bend) if derivative else weights

    def rows(self, curve: np.ndarray, time: np.ndarray, derivative: int = 0) -> Rows:
        """That read these curves at standardised times; slopes are in the user's units of time."""
        start, stencil = self.stencils(time, derivative)
        return rows_of(curve, start, stencil / self.setup.time.spread**derivative, 0 * time)

    def matrix(self, time: np.ndarray, derivative: int = 0) -> np.ndarray:
        return interpolation.matrix(self.readings.size, *self.stencils(time, derivative))

    def reader(self, time: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The matrix that takes values at the points to values, or slopes, at the user's times."""
        standard = self.setup.standard_time(time)
        return self.matrix(standard, derivative) / self.setup.time.spread**derivative


def outside(time: np.ndarray, margin: float) -> np.ndarray:
    """Whether standardised times are beyond the grid's range by more than this."""
    return (time < -margin) | (time > 1 + margin)


def forecast_range(setup: Setup) -> tuple[float, float]:
    """The first and last standardised times of a forecast. A log clock runs fast at its start."""
    return -max(HORIZON / float(clock.rate(np.zeros(()), setup.bend)), HAIR), 1 + HORIZON


def needs_filling(setup: Setup, time: np.ndarray, slopes: bool, wiggles: bool) -> bool:
    """Whether the grid alone cannot answer for these standardised times."""
    if outside(time, ROUND_OFF).any():
        return True
    return _pieces(setup, wiggles).max() > 1 and (slopes or not np.isin(time, setup.points).all())


def _pieces(setup: Setup, wiggles: bool) -> np.ndarray:
    """Into how many each of the grid's steps is cut. With a serial process's `wiggles`, all are.

    If rows lie between grid points, interpolation is part of the model that was fitted to them.
    """
    steps = np.diff(setup.readings)
    if not (setup.fills_gaps and setup.merged):
        return np.ones(steps.size, int)
    return np.where(wiggles | (steps > WIDE), np.ceil(steps / FINEST).clip(LEAST_PIECES), 1).astype(
        int
    )
