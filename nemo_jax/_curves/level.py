"""Values whose scatter grows with their level, as weights and concentrations do."""

import numpy as np
import pandas as pd

from nemo_jax._core.smoothness import log_evidence, spectrum
from nemo_jax._correlations import kernel_named
from nemo_jax._curves import interpolation
from nemo_jax._curves.sketch import bins

LEAST_AT_A_TIME = 3  # rows, for a time to be a bin. A level needs fewer than a variance does.
MOST_BINS = 64  # The cost of smoothing is their cube.
# The level is used if it changes so many times over, and the scatter follows it with such a power.
# The noise's cosines suffice for less.
LEAST_RANGE, LEAST_POWER = 3.0, 0.3
ONE_SIGN = 0.9  # the values' mean over their mean size. With less, zero is no natural origin.
WIDEST_RANGE = 1e4  # Beyond, the level is next to zero, and some other scatter must take over.
FENCE = 5  # times a bin's upper quartile, beyond which a value is pulled in
# Of the smoother, which takes the likeliest pair. Its straight line may cross the widest range.
LENGTHS, AMPLITUDES, LINE = np.geomspace(0.02, 2, 8), np.geomspace(0.03, 10, 8), 10.0


def log_scatter(grid: np.ndarray, time: np.ndarray, value: np.ndarray) -> np.ndarray:
    """On the grid, the log of the values' root mean square, times the power that their scatter has.

    It is empty if the scatter does not follow the level. Times are on the clock.
    """
    if abs(value.sum()) < ONE_SIGN * abs(value).sum():
        return np.empty(0)
    place = bins(time, LEAST_AT_A_TIME, MOST_BINS)
    count = np.bincount(place)
    fence = FENCE * pd.Series(abs(value)).groupby(place).quantile(0.75).to_numpy()[place]
    # Where most values are zero, to within round-off, the others are no outliers.
    value = np.where(fence > 1e-6 * abs(value).mean(), value.clip(-fence, fence), value)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(place, values) / count

    # Root mean squares, since where most values are zero a mean is far below their scatter.
    squares, variances = means(value**2), means((value - means(value)[place]) ** 2)
    least = max(squares.max() / WIDEST_RANGE**2, 1e-300)
    level, scatter = (np.log(np.maximum(x, least)) / 2 for x in (squares, variances))
    freedom = count - 1
    if not freedom.any() or np.ptp(level[freedom > 0]) < np.log(LEAST_RANGE):
        return np.empty(0)
    centred = level - level @ freedom / freedom.sum()
    power = min((freedom * centred) @ scatter / ((freedom * centred) @ centred), 1)
    if power < LEAST_POWER:
        return np.empty(0)
    variation = np.exp(scatter - level)
    variance = np.maximum(variation, max(np.median(variation), 0.01)) ** 2 / count  # of the level
    smooth, ends = np.split(
        _smooth(means(time), centred, variance, np.r_[grid, time.min(), time.max()]), [-2]
    )
    for beyond, end in zip((grid < time.min(), grid > time.max()), ends, strict=True):
        smooth[beyond] = end + _linear_growth(smooth[beyond] - end)
    return power * smooth


def _smooth(
    time: np.ndarray, value: np.ndarray, variance: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """The mean of a Gaussian process, given these noisy values."""

    def stationary(left: np.ndarray, length: np.ndarray) -> np.ndarray:
        return kernel_named("matern52")(abs(left[:, None] - time), length, None)

    def line(left: np.ndarray) -> np.ndarray:
        return LINE**2 * (1 + np.outer(left - 0.5, time - 0.5))

    rest = line(time) + np.diag(variance)
    white, kernels = (
        np.linalg.inv(np.linalg.cholesky(rest)),
        stationary(time, LENGTHS[:, None, None]),
    )
    variances, squares = spectrum(white @ kernels @ white.T, white @ value[:, None])
    evidence = log_evidence(variances, squares[..., 0], 1, AMPLITUDES)
    length, amplitude = np.unravel_index(evidence.argmax(), evidence.shape)
    size = AMPLITUDES[amplitude] ** 2
    weights = np.linalg.solve(size * kernels[length] + rest, value)
    return (size * stationary(at, LENGTHS[length]) + line(at)) @ weights


def _linear_growth(rise: np.ndarray) -> np.ndarray:
    """A rise of the log beyond the data, tempered so that the scatter itself grows in a line."""
    return np.sign(rise) * np.log1p(abs(rise))


def envelope(grid: np.ndarray, log_scatter: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The scatter at any times on the clock, with a mean square of 1 over the grid."""
    inside = time.clip(grid[0], grid[-1])
    value, slope = (
        interpolation.matrix(grid.size, *interpolation.stencils(grid, inside, order)) @ log_scatter
        for order in (0, 1)
    )
    typical = np.sqrt(interpolation.trapezoid(grid) @ np.exp(2 * log_scatter))
    return np.exp(value + _linear_growth(slope * (time - inside))) / typical
