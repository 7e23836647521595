"""Bulk and tail ESS, and rank-normalised R-hat (Vehtari et al. 2021).

The figures are ArviZ's, for all elements at once. ArviZ takes them one at a time: 0.17 s for 130
elements of 4 chains of 500 draws, against 0.04 s here. Importing it takes 0.9 s more and needs a
folder to write to, which a fit should not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Halves = Float[np.ndarray, "element half_chain draw"]
TAILS = 0.05, 0.95  # the quantiles whose smaller ESS is the tail's


class Diagnosis(NamedTuple):
    """Of each element. R-hat is NaN for one chain, or a constant element."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def diagnose(draws: Float[np.ndarray, "chain draw *rest"]) -> Diagnosis:
    length, flat = draws.shape[1] // 2, draws.reshape(*draws.shape[:2], draws[0, 0].size)
    halves = np.concatenate([flat[:, :length], flat[:, -length:]]).transpose(2, 0, 1).copy()
    if not halves.size:
        return Diagnosis(*np.empty((3, 0)))
    bulk = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
    below = [1.0 * (halves <= x[:, None, None]) for x in np.quantile(flat, TAILS, (0, 1))]
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, *tails = (np.where(np.ptp(x, (1, 2)), _ess(x), halves[0].size) for x in (bulk, *below))
        rhat = np.sqrt(np.fmax(*(np.divide(*_variances(ranked)) for ranked in (bulk, folded))))
    figures = np.where(len(draws) > 1, rhat, np.nan), ess, np.minimum(*tails)
    return Diagnosis(*np.where(np.isnan(halves).any((1, 2)), np.nan, figures))


def _normal_scores(halves: Halves) -> Halves:
    """Normal quantiles at the ranks among all of an element's draws. Ties share their mean rank."""
    pooled = halves.reshape(len(halves), -1)
    order, size = pooled.argsort(1), pooled.shape[1]
    places = np.arange(size)
    rises = np.diff(np.take_along_axis(pooled, order, 1)) != 0
    first = np.maximum.accumulate(np.pad(rises, ((0, 0), (1, 0))) * places, 1)
    from_end = np.maximum.accumulate(np.pad(rises[:, ::-1], ((0, 0), (1, 0))) * places, 1)
    quantiles = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))  # Blom's, by halves
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, quantiles[first + size - 1 - from_end[:, ::-1]], 1)
    return scores.reshape(halves.shape)


def _variances(scores: Halves) -> tuple[np.ndarray, np.ndarray]:
    """In all, and within half-chains."""
    within = scores.var(2, ddof=1).mean(1)
    return within * (1 - 1 / scores.shape[2]) + scores.mean(2).var(1, ddof=1), within


def _ess(scores: Halves) -> np.ndarray:
    """By Geyer's initial monotone sequence: autocorrelations in pairs, while those are positive."""
    length, size, (total, within) = scores.shape[2], scores[0].size, _variances(scores)
    padded = 64 * -(-length // 32)  # at least twice the length, and with no large prime factor
    power = np.abs(np.fft.rfft(scores - scores.mean(2, keepdims=True), padded)) ** 2
    covariance = np.fft.irfft(power.mean(1))[:, : 2 * max((length - 1) // 2, 1)] / length
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, 1)
    time = 2 * (np.minimum.accumulate(pairs[:, :-1], 1) * counted).sum(1) - 1
    # The next pair's first half counts once, which helps chains that alternate.
    following = np.arange(len(pairs)), counted.sum(1)
    even = correlation[:, ::2][following]
    time += np.where(pairs[following] >= 0, even, even.clip(0))
    return size / np.maximum(time, 1 / np.log10(size))
