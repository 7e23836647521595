"""The serial process's prior, as arrays on the grid."""

import numpy as np

from nemo_jax._core.banded import REACH
from nemo_jax._core.serial import Correlations, SerialPrior
from nemo_jax._correlations import matern32
from nemo_jax._curves.constants import padded_size
from nemo_jax._curves.noise import basis
from nemo_jax._curves.setup import Setup, snap
from nemo_jax._spec import Spec

# The length scale's prior is flat from the grid's usual step to this share of the range. A shorter
# process could not be told from the noise, nor a longer one from the factors.
LONGEST = 0.5
BEYOND, LENGTHS = 3.0, 64  # The table reaches so many times further, in steps of about a tenth.
NUGGET = 1e-4  # of the variance. It bounds the precision's condition number, as float32 needs.
AT_TIE = 1e-3  # the share of its size that the process has at a time when all values are equal
FAR = 1e3  # on the clock, a distance at which no length scale leaves any correlation
# The process's fastest wiggles cannot be told from noise. Curves that are smoother than it would
# have it take all of the noise, and their bands would have no width. So the noise keeps at least
# this share of the variance of a point given the others, of which about a third is white.
LEAST_NOISE = 0.2
CROWDED = 2  # With so many rows a grid point, a path cannot follow them all, and the noise shows.


def serial_prior(spec: Spec, setup: Setup) -> SerialPrior:
    padding = 0, padded_size(len(setup.grid)) - len(setup.grid)
    readings = np.r_[setup.readings, FAR * np.arange(1, padding[1] + 1)]
    is_crowded = setup.observations >= CROWDED * setup.curves * len(setup.grid)
    return SerialPrior(
        correlations=correlations(setup, readings),
        shares=np.pad(np.where(setup.is_tied(setup.points), AT_TIE, 1.0), padding),
        basis=np.pad(profile_basis(spec, setup), ((0, 0), padding)),
        rows_at_point=np.pad(np.array(setup.counts, float), padding),
        amplitude=np.array(spec._family.amplitudes(spec.prior.amplitude_scale, setup.level)[1]),
        lengths=_usual_lengths(setup),
        least_noise=np.array(0.0 if is_crowded else LEAST_NOISE),
    )


def profile_basis(spec: Spec, setup: Setup) -> np.ndarray:
    """Under a link the size is even. Where values are rare, it could not be told from the mean."""
    return basis(setup) if spec._family.is_gaussian else np.zeros((0, len(setup.grid)))


def _usual_lengths(setup: Setup) -> np.ndarray:
    return snap(np.array([min(np.median(np.diff(setup.readings)), LONGEST / 2), LONGEST]))


def correlations(setup: Setup, readings: np.ndarray) -> Correlations:
    """Matérn 3/2 at these points, each drawn given the `REACH` before it alone (Vecchia 1988).

    Points within that reach have the Matérn correlation, and others have it to about 0.03.
    """
    shortest, longest = _usual_lengths(setup)
    log_lengths = np.linspace(np.log(shortest / BEYOND), np.log(longest * BEYOND), LENGTHS)
    extended = np.r_[-FAR * np.arange(REACH, 0, -1), readings]
    windows = np.lib.stride_tricks.sliding_window_view(extended, REACH + 1)
    distance = abs(windows[:, None, :, None] - windows[:, None, None])
    smooth = matern32(distance, np.exp(log_lengths)[:, None, None], None)
    roots = np.linalg.cholesky((1 - NUGGET) * smooth + NUGGET * np.eye(REACH + 1))
    last_rows = np.linalg.inv(roots)[..., -1, ::-1]
    return Correlations(log_lengths, np.ascontiguousarray(np.moveaxis(last_rows, -1, 0)))
