"""The arrays through which Gaussian noise varies."""

import numpy as np
from jaxtyping import Float

from nemo_jax._core.noise import WAVES, NoiseDesign
from nemo_jax._curves.constants import padded_size
from nemo_jax._curves.setup import Setup, nearest, snap

# The waves' size beside the level, which leaves them little to do. At full size they would add half
# to the error of the scale at the first and last times.
BESIDE_LEVEL = 0.2


def basis(setup: Setup) -> Float[np.ndarray, "wave grid"]:
    """Shapes of the log scale over time, whose coefficients are N(0, 1).

    Wave j along the grid has sd 1/j. After the waves comes the log of the values' level, if it is
    on offer. All are centred on the observations, so that they leave the typical scale to σ.
    """
    order, counts = np.arange(1, WAVES + 1)[:, None], np.array(setup.counts)
    phase = np.pi * order * np.linspace(0, 1, counts.size)
    if setup.period:
        turns = np.array(setup.grid) - setup.grid[0]
        phase = 2 * np.pi * ((order + 1) // 2) * snap(turns / setup.period) + np.pi / 2 * order
    shares, waves = counts / counts.sum(), np.cos(phase) / order
    waves -= (waves @ shares)[:, None]
    if not setup.log_scatter:
        return waves
    level = setup.log_scatter - shares @ setup.log_scatter
    # A wave that could stand in for the level would give the posterior a long, bent ridge.
    along = waves @ (shares * level) / (shares @ level**2)
    return np.vstack([BESIDE_LEVEL * (waves - np.outer(along, level)), level])


def noise_reader(setup: Setup, time: np.ndarray, derivative: int = 0) -> np.ndarray:
    """(time, grid), for the log scale at standardised times. Beyond the grid it stays as it is."""
    inside = time.clip(0, 1)
    matrix = setup.matrix(inside, derivative)
    return np.where((inside == time)[:, None], matrix, 0) if derivative else matrix


def noise_design(setup: Setup, subject: np.ndarray, time: np.ndarray, subjects: int) -> NoiseDesign:
    """For rows with these subjects and standardised times."""
    padding = 0, padded_size(len(setup.grid)) - len(setup.grid)
    return NoiseDesign(
        basis=np.pad(basis(setup), ((0, 0), padding)),
        rows_at_point=np.pad(np.array(setup.counts, float), padding),
        nearest=nearest(setup.points, time).astype(np.int32),
        subject=subject.astype(np.int32),
        rows_of_subject=np.bincount(subject, minlength=subjects).astype(float),
    )
