"""Reading a function between its grid points, by local cubic Hermite interpolation."""

import numpy as np
from jaxtyping import Float, Int

BANDS = 4
_UNEVEN = 5.0  # the ratio of neighbouring steps beyond which a parabola's slope is unsafe


def trapezoid(grid: Float[np.ndarray, "grid"]) -> Float[np.ndarray, "grid"]:
    steps = np.diff(grid)
    return (np.r_[0, steps] + np.r_[steps, 0]) / 2


def _slopes(grid: Float[np.ndarray, "grid"]) -> Float[np.ndarray, "grid grid"]:
    """The slope at each grid point, from its value and its neighbours'."""
    eye, steps = np.eye(grid.size), np.diff(grid)
    slopes = np.asarray(np.gradient(eye, grid, axis=0, edge_order=2 if grid.size > 2 else 1))
    for j in np.flatnonzero(np.abs(np.diff(np.log(steps))) > np.log(_UNEVEN)) + 1:
        slopes[j] = (eye[j + 1] - eye[j - 1]) / (grid[j + 1] - grid[j - 1])
        if j == 1:
            slopes[0] = (eye[1] - eye[0]) / steps[0]
        if j == grid.size - 2:
            slopes[-1] = (eye[-1] - eye[-2]) / steps[-1]
    return slopes


def stencils(
    grid: Float[np.ndarray, "grid"], time: Float[np.ndarray, "row"], derivative: int = 0
) -> tuple[Int[np.ndarray, "row"], Float[np.ndarray, "band row"]]:
    """For each time, the first grid point that it reads and the weights from there on."""
    bands = min(BANDS, grid.size)
    cells = np.arange(grid.size - 1)
    steps = np.diff(grid)
    eye = np.eye(grid.size)
    slopes = _slopes(grid)
    starts = np.clip(cells - 1, 0, grid.size - bands)
    rise = eye[1:] - eye[:-1]
    before = slopes[:-1] * steps[:, None]
    after = slopes[1:] * steps[:, None]
    powers = np.stack([eye[:-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise])
    powers = powers[:, cells, starts + np.arange(bands)[:, None]]
    if derivative:
        powers = powers[1:] * np.arange(1, 4)[:, None, None] / steps
    cell = np.clip(np.searchsorted(grid, time, side="right") - 1, 0, grid.size - 2)
    fraction = (time - grid[cell]) / steps[cell]
    weights = np.zeros((bands, time.size))
    for power in powers[::-1]:
        weights *= fraction
        weights += power[:, cell]
    return starts[cell].astype(np.int32), weights


def matrix(
    size: int, start: Int[np.ndarray, "row"], weights: Float[np.ndarray, "band row"]
) -> Float[np.ndarray, "row grid"]:
    """Stencils as a dense matrix."""
    dense = np.zeros((start.size, size))
    for band, weight in enumerate(weights):
        dense[np.arange(start.size), start + band] = weight
    return dense
