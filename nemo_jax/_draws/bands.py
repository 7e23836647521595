"""Posterior means with credible intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Band(NamedTuple):
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def pointwise(draws: Float[np.ndarray, "draw *rest"], prob: float, discrete: bool = False) -> Band:
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    return Band(
        draws.mean(0, dtype=float),
        *np.quantile(draws, levels, axis=0, method="inverted_cdf" if discrete else "linear"),
    )


def where_defined(
    draws: Float[np.ndarray, "draw row"],
    prob: float,
    estimate: Callable[[np.ndarray], np.ndarray] = lambda draws: draws.mean(0),
) -> Band:
    """As `pointwise`, from each row's draws that are not NaN. With none, the band is NaN."""
    band = np.array([estimate(draws), *pointwise(draws, prob)[1:]])
    defined = ~np.isnan(draws)
    for row in np.flatnonzero(defined.any(0) & ~defined.all(0)):
        some = draws[defined[:, row], row]
        band[:, row] = estimate(some), *pointwise(some, prob)[1:]
    return Band(*band)


def simultaneous(draws: Float[np.ndarray, "draw point *rest"], prob: float) -> Band:
    """The mean ± a multiple of the sd that holds whole curves (Ruppert, Wand and Carroll, 2003)."""
    mean, sd = draws.mean(0), draws.std(0, ddof=1)
    furthest = (np.abs(draws - mean) / np.where(sd > 0, sd, 1)).max(1, initial=0)
    width = np.quantile(furthest, prob, axis=0) * sd
    return Band(mean, mean - width, mean + width)
