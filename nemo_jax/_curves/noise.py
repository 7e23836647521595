"""The arrays through which Gaussian noise varies."""

import numpy as np
from jaxtyping import Float

from nemo_jax._curves.constants import padded_size
from nemo_jax._curves.frame import Frame, nearest, snap
from nemo_jax.gibbs._target.problem import Unevenness

# Two rises and falls. With more, the noise at a few times trades places with a factor.
WAVES = 4


def basis(frame: Frame) -> Float[np.ndarray, "wave grid"]:
    """Shapes of the log scale over time, whose coefficients are N(0, 1).

    Wave j along the grid has sd 1/j. The waves are centred on the observations, so that they leave
    the typical scale to σ.
    """
    order, counts = np.arange(1, WAVES + 1)[:, None], np.array(frame.counts)
    phase = np.pi * order * np.linspace(0, 1, counts.size)
    if frame.period:
        turns = np.array(frame.grid) - frame.grid[0]
        phase = 2 * np.pi * ((order + 1) // 2) * snap(turns / frame.period) + np.pi / 2 * order
    waves = np.cos(phase) / order
    return waves - (waves @ counts / counts.sum())[:, None]


def unevenness(frame: Frame, owner: np.ndarray, time: np.ndarray, subjects: int) -> Unevenness:
    """For rows with these subjects and standardised times."""
    extra = 0, padded_size(len(frame.grid)) - len(frame.grid)
    return Unevenness(
        parts=np.array([bool(part) for part in frame.noise]),
        basis=np.pad(basis(frame), ((0, 0), extra)),
        at_point=np.pad(np.array(frame.counts, float), extra),
        nearest=nearest(frame.points, time).astype(np.int32),
        owner=owner.astype(np.int32),
        of_subject=np.bincount(owner, minlength=subjects).astype(float),
    )
