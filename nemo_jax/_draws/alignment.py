"""Matching the factors of different draws, whose order and signs the model leaves free."""

import numpy as np
from jaxtyping import Float, Int

ROUNDS = 2


def match(
    loadings: Float[np.ndarray, "*draw grid factor"],
    quadrature: Float[np.ndarray, "grid"],
    nearest: bool = False,
) -> tuple[Int[np.ndarray, "*draw factor"], Float[np.ndarray, "*draw factor"]]:
    """For each draw, which of its factors goes in each place, and with which sign.

    This follows the greedy matching of Poworoznek, Ferrari and Dunson (2021): largest first, each
    column of a pivot takes an unmatched column of the draw, or its negative. It takes the one with
    the largest inner product. They take the `nearest`, which for a weak factor is often the draw's
    smallest column, whatever its shape.

    The first pivot is the pooled covariance's principal axes and the next is the mean of the
    matched draws. Places are in order of mean square norm, and a factor is positive where its mean
    is largest.
    """
    *batch, size, count = loadings.shape
    if not count:
        return np.zeros((*batch, 0), int), np.zeros((*batch, 0))
    weighted = loadings.reshape(-1, size, count) * np.sqrt(quadrature)[:, None]
    squares, draws = (weighted**2).sum(1), np.arange(len(weighted))
    variances, axes = np.linalg.eigh(
        np.tensordot(weighted, weighted, ([0, 2], [0, 2])) / draws.size
    )
    pivot = (axes * np.sqrt(variances.clip(0)))[:, ::-1][:, :count]
    for _ in range(ROUNDS):
        products = pivot.T @ weighted
        order, taken = np.zeros((draws.size, count), int), np.zeros((draws.size, count))
        for place in range(count):
            cost = nearest * squares - 2 * np.abs(products[:, place])
            order[:, place] = (cost + taken).argmin(-1)
            taken[draws, order[:, place]] = np.inf
        signs = np.where(np.take_along_axis(products, order[..., None], 2)[..., 0] < 0, -1.0, 1.0)
        pivot = (np.take_along_axis(weighted, order[:, None], 2) * signs[:, None]).mean(0)
    mean = pivot / np.sqrt(quadrature)[:, None]
    signs *= np.where(mean.max(0) < -mean.min(0), -1, 1)
    places = np.argsort(-np.take_along_axis(squares, order, 1).mean(0), kind="stable")
    return order[:, places].reshape(*batch, count), signs[:, places].reshape(*batch, count)
