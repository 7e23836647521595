"""Functions between and beyond the grid points, drawn given their values on the grid.

The data bear on the grid alone, so this completes a draw of the posterior. The length scale and the
amplitude are drawn anew first, given the same values: in a gap, uncertainty in them dominates,
and an approximate fit has held them fixed.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import linalg

from nemo_jax._core.smoothness import log_amplitude_prior, log_evidence
from nemo_jax._curves.processes import GaussianProcess
from nemo_jax._threads import serial_blas

# Places in the prior's table. The length scales that are left differ by about a quarter.
STRIDE = 3
LEAST_NUGGET = 1e-9  # which keeps a Cholesky factor accurate
# The amplitudes on offer, in rough posterior sds of their log from its best value. The prior can
# pull them far down, and with few points their own tail reaches far up.
OFFSETS = np.linspace(-6, 6, 25)

Functions = Float[np.ndarray, "draw point function"]


@serial_blas()
def fill(
    process: GaussianProcess, readings: np.ndarray, given: np.ndarray, values: Functions
) -> Functions:
    """Standardised functions at all of these points on the clock, from their values at the `given`.

    The functions share their length scale and amplitude.
    """
    draws, _, count = values.shape
    whole, new = np.empty((draws, readings.size, count)), np.flatnonzero(~given)
    whole[:, given] = values
    if not count:
        return whole
    # A seed that comes from the draws gives a fit one answer, and each function other numbers.
    rng = np.random.default_rng(round(1e4 * float(np.abs(values[0]).sum())))
    lengths = np.exp(process.log_lengths[::STRIDE])
    covariances = process.covariance(readings, lengths)
    known = covariances[:, given]
    nugget = max(process.nugget, LEAST_NUGGET) * np.eye(known.shape[1])
    roots = np.linalg.cholesky(known[..., given] + nugget)
    indices, amplitudes = _hyperparameters(rng, process, roots, values)
    normal = rng.standard_normal((draws, new.size, count)) * amplitudes[:, None, None]
    for index in np.unique(indices):
        cross = linalg.solve_triangular(roots[index], known[index][:, new], lower=True)
        weights = linalg.solve_triangular(roots[index].T, cross).T
        variances, axes = np.linalg.eigh(covariances[index][np.ix_(new, new)] - cross.T @ cross)
        scatter = axes * np.sqrt(variances.clip(0)) @ axes.T
        chosen = np.flatnonzero(indices == index)
        whole[np.ix_(chosen, new)] = weights @ values[chosen] + scatter @ normal[chosen]
    return whole


def _hyperparameters(
    rng: np.random.Generator, process: GaussianProcess, roots: np.ndarray, values: Functions
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, a length scale's index and an amplitude from their conditional."""
    draws, numbers = len(values), values[0].size
    squares = np.column_stack(list(_whitened_squares(roots, values)))[..., None].clip(1e-30)
    if process.learn_amplitude:
        # The mode of the log amplitude, under its half-normal prior.
        scale, power = process.amplitude**2, numbers - 1
        best = 2 * squares / (power + np.sqrt(power**2 + 4 * squares / scale))
        step = 1 / np.sqrt(2 * power + 4 * best / scale)
        amplitudes = np.sqrt(best) * np.exp(step * OFFSETS)
        log_density = log_amplitude_prior(amplitudes, process.amplitude) + np.log(step)
    else:
        amplitudes, log_density = np.full_like(squares, process.amplitude), np.zeros_like(squares)
    log_determinants = values.shape[-1] * np.log(roots.diagonal(0, 1, 2)).sum(1)
    log_density += (process.log_mass[::STRIDE] - log_determinants)[:, None]
    log_density += log_evidence(np.ones(1), squares, numbers, amplitudes, noise=0.0)
    log_density = log_density.reshape(draws, -1)
    masses = np.exp(log_density - log_density.max(1, keepdims=True)).cumsum(1)
    chosen = (masses < rng.random((draws, 1)) * masses[:, -1:]).sum(1)
    return chosen // amplitudes.shape[-1], amplitudes.reshape(draws, -1)[np.arange(draws), chosen]


def _whitened_squares(roots: np.ndarray, values: Functions) -> Iterator[np.ndarray]:
    columns = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    for root in roots:
        white = linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        yield (white**2).sum(0).reshape(len(values), -1).sum(1)
