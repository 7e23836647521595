"""What an over-fitted pilot shows to be needed: how many factors, and which parts of the noise."""

import numpy as np
from jaxtyping import Float

from nemo_jax._chains import alignment, bands
from nemo_jax._chains.draws import Shared
from nemo_jax.gibbs._moves.noise import LEAST
from nemo_jax.gibbs._target.problem import Unevenness

LEAST_SUPPORT = 3.0
BAND_LEVEL = 0.05
LEAST_WALD = 18.5  # χ² on four degrees of freedom, at 1 in 1,000
LEAST_PROFILE, LEAST_SPREAD = 0.05, 0.1  # sds of the log scale; less would change no interval
LEAST_CORRELATION = 0.1  # less costs a mean of many rows under a fifth of its information


def by_support(support: Float[np.ndarray, "draw factor"]) -> int:
    """Count the factors that nine draws in ten cannot drop without losing log likelihood.

    Factors are ranked within each draw, so two of similar size that keep trading places both count.
    """
    return int((np.quantile(np.sort(support, -1), 0.1, axis=0) > LEAST_SUPPORT).sum())


def by_bands(loadings: Float[np.ndarray, "draw grid factor"], quadrature: np.ndarray) -> int:
    """The paper's rule: count loadings whose simultaneous band, at level 0.05/K, leaves zero."""
    order, signs = alignment.match(loadings, quadrature, nearest=True)
    aligned = np.take_along_axis(loadings, order[:, None], 2) * signs[:, None]
    band = bands.simultaneous(aligned, 1 - BAND_LEVEL / loadings.shape[-1])
    return int(((band.lower > 0) | (band.upper < 0)).any(0).sum())


def noise_parts(
    asked: tuple[bool | str, ...], draws: Shared, model: Unevenness | None
) -> list[bool]:
    """Whether noise clearly varies over time, has heavy tails, varies by subject and is serial.

    Tails count however slight they are, since one gross outlier in many rows makes them so.
    """
    if model is None:
        return [False] * len(asked)
    profile, counts = np.concatenate(draws.profile).astype(float), np.asarray(model.at_point)
    mean, rows = profile.mean(0), counts.sum()
    wald = mean @ np.linalg.pinv(np.cov(profile.T)) @ mean
    variation = np.sqrt((mean @ model.basis) ** 2 @ counts / rows)
    tails, spread = (np.quantile(each, 0.025) for each in (draws.tails, draws.spread))
    shown = (
        bool(wald > LEAST_WALD and variation > LEAST_PROFILE),
        bool(tails > LEAST + 1 / np.sqrt(rows)),  # a further standard error from normal
        bool(spread > LEAST_SPREAD),
        bool(np.quantile(draws.correlation, 0.025) > LEAST_CORRELATION),
    )
    return [own is True or seen for own, seen in zip(asked, shown, strict=True)]
