"""Posterior means with credible intervals."""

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


def simultaneous(draws: Float[np.ndarray, "draw point *rest"], prob: float) -> Band:
    """The mean ± a multiple of the sd that holds whole curves (Ruppert, Wand and Carroll, 2003)."""
    mean, sd = draws.mean(0), draws.std(0, ddof=1)
    furthest = (np.abs(draws - mean) / np.where(sd > 0, sd, 1)).max(1, initial=0)
    width = np.quantile(furthest, prob, axis=0) * sd
    return Band(mean, mean - width, mean + width)
