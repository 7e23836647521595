"""Whether it is right to discount the rows that lie far from their curves.

Heavy tails and subjects' scales take such rows for slips. If they are real, that is a bias.
"""

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._core.noise import LEAST, MOST_TAILS

FAR = 4.0  # in scales of a row's error. A normal puts one row in 16,000 beyond it.
MOST_SLIPS = 0.02  # of the rows. Far values that are commoner than this are part of the data.
# Discounting moves a mean if it does so by this many of its own standard errors, and by this share
# of the mean's.
CLEAR, MATERIAL = 3.5, 0.3
# Among skewed values, a slip is so many of their sds out, and so many times as far as the next.
GROSS, APART = 10.0, 2.0
# Tails of 1/ν withstand a share of about 1/ν slips. So many times theirs is as light as is safe.
MARGIN = 3.0


def has_bursts(sites: NoiseSites) -> bool:
    """Whether the far rows are mostly swings that a serial process can follow.

    Those come in runs on one side. Heavy tails would cut such a swing out of its curve, and chains
    would differ in where. Rows so wild as to double the errors' variance are slips.
    """
    side = np.sign(sites.errors) * (abs(sites.errors) > FAR)
    continues = (side[1:] * side[:-1] > 0) & (np.diff(sites.outcome.curve) == 0)
    in_run = np.append(continues, False) | np.append(False, continues)
    squares = (side * sites.errors) ** 2
    is_mild = squares.sum() < squares.size
    return sites.left.min() < 1 and is_mild and squares[in_run].sum() > squares[~in_run].sum()


def moves_a_mean(sites: NoiseSites, design: Float[np.ndarray, "curve fixed"]) -> bool:
    """The overall one, its trend or an effect, leaving aside the rows that may be slips.

    What the weights take from the residuals sums to nothing if those are symmetric.
    """
    outcome, (subjects, rows) = sites.outcome, sites.precisions()
    if outcome.side is not None:  # The exact rows are then skewed, whatever the noise.
        return False
    kept = abs(sites.errors) <= np.quantile(abs(sites.errors), 1 - MOST_SLIPS, method="lower")
    weight, point, value = (
        (subjects[sites.owner] * rows)[kept],
        np.asarray(outcome.nearest)[kept],
        outcome.value[kept],
    )
    taken = (1 - weight / weight.mean()) * sites.residuals[kept]
    columns = np.c_[design[outcome.curve[kept], 1:], point]
    columns = (columns - columns.mean(0)) / columns.std(0).clip(1e-12)
    sums = np.array([np.bincount(sites.owner[kept], taken * x) for x in (1, *columns.T)])
    shifts = abs(sums.sum(1))
    is_clear = shifts > CLEAR * np.sqrt(sums.shape[1] * sums.var(1))
    about_mean = value - (np.bincount(point, value) / np.bincount(point).clip(1))[point]
    error = about_mean.std() / np.sqrt(sums.shape[1])
    return bool((is_clear & (shifts / taken.size > MATERIAL * error)).any())


def tails_for_slips(sites: NoiseSites) -> float:
    """The lightest that withstand any gross slips, as `Parts.heavy_tails` has them."""
    far = np.sort(abs(sites.errors))[::-1]
    most = int(np.ceil(MOST_SLIPS * far.size))
    is_last = far[:most] > np.maximum(
        GROSS * np.sqrt(np.mean(far[most:] ** 2)), APART * far[1 : most + 1]
    )
    if not is_last.any():
        return False
    share = (np.flatnonzero(is_last)[-1] + 1) / far.size
    return round(max(MARGIN * share, 2 * LEAST) / MOST_TAILS, 2)
