"""Where a loading starts: in the direction that the present ones leave most unexplained."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.functions import bases
from nemo_jax._approximate.scores import scores_of, sensitivities


def gradient_moments(estimate: Estimate) -> Float[np.ndarray, "1+level point point"]:
    """Sums over the curves, with their scores integrated out.

    They are the information about a shift of all curves, and the outer products of the log
    likelihood's gradient in that shift: unit by unit, at each level.
    """
    data = estimate.data
    information, *by_level = moments = np.zeros((1 + len(data.units), data.points, data.points))
    for chunk in data.chunks():
        scores = scores_of(estimate, chunk)
        coupling, gradient = sensitivities(estimate, scores)
        information += data.dense(scores.cells.sum(0))
        information -= np.tensordot(coupling @ scores.within, coupling, ([0, 2], [0, 2]))
        for level, products in enumerate(by_level):
            summed = chunk.by_unit(level, gradient)
            products += summed.T @ summed
    return moments


def seed(estimate: Estimate, chosen: np.ndarray) -> None:
    """Start the marked factors anew.

    If a loading λ is missing, the curves' gradients have a variance above their information A, by
    A λ λᵀ A. So the leading generalised eigenvectors of the two are the best loadings to add.
    """
    data, columns = estimate.data, estimate.fixed + np.flatnonzero(chosen)
    estimate.functions[:, columns] = 0
    information, *by_level = gradient_moments(estimate)
    priors = [bases(estimate, number) for number in range(len(data.outcomes))]
    # A unit's sum of gradients has the variances of the units within it, and their covariances.
    pairs = [*((np.bincount(unit) ** 2).sum() for unit in data.units), 0]
    excesses = (
        np.diff([*by_level, information], axis=0) / np.diff(pairs).clip(max=-1)[:, None, None]
    )
    for level, excess in zip(estimate.levels, excesses, strict=True):
        own = columns[(columns >= level.start) & (columns < level.stop)]
        if not own.size:
            continue
        basis = linalg.block_diag(*(each[level.start] for each in priors))
        metric = basis @ information @ basis.T + np.eye(len(basis))
        ratios, axes = linalg.eigh(data.curves * basis @ excess @ basis.T, metric)
        # Below the ratio that chance would give, a loading could take many steps to grow.
        sizes = np.maximum(ratios[::-1][: own.size], data.curves**-0.5) * data.curves
        estimate.functions[:, own] = basis.T @ axes[:, ::-1][:, : own.size] * np.sqrt(sizes)
