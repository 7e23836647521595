"""What a trajectory needs of the approximate fit: where to move, and the information there."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from nemo_jax._approximate.draws import Totals, principal_axes, response_of
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.fit import Approximation
from nemo_jax._approximate.functions import process_basis, with_slopes
from nemo_jax._approximate.hazard.pulled import pulled
from nemo_jax._approximate.information import information, root_above
from nemo_jax._approximate.scores import expect, scores_of, sensitivities
from nemo_jax._core.data import ModelData
from nemo_jax._core.preconditioner import Preconditioner

# Where the observed information is flat at the estimate, it is not so where the chains go. So it is
# raised to these shares of the two parts of `Information`. With less, steps must be shorter.
LEAST_GAUSS_NEWTON, LEAST_FROM_VARIANCE = 0.6, 0.3
# Directions are ranked as if the scores pinned them this many times as hard as they do. Of those
# that they hardly pin, the ones that the data inform then come before the ones left to the prior.
OVERRATED = 2.0
LEAST_PINNING = 1.1  # A direction that ranks lower is all prior, and Gibbs steps serve it well.

Square = Float[np.ndarray, "point point"]
Directions = Float[np.ndarray, "function direction point"]
PerFactor = Float[np.ndarray, "point factor"]


class AboutShift(NamedTuple):
    """The information about a function that is added to all curves."""

    complete: Square  # were the scores known
    by_level: Float[np.ndarray, "level point point"]  # without its scores, or any within it
    spent: Float[np.ndarray, " outcome"]  # the degrees of freedom that the scores take


def preconditioner(fitted: Approximation, problem: ModelData, count: int) -> Preconditioner:
    """With so many directions for each function, laid out for this padded problem."""
    estimate = _given_auxiliary_variables(fitted.estimate)
    estimate = estimate if fitted.hazard is None else pulled(fitted.hazard, estimate)
    data, about = estimate.data, _about_shift(estimate)
    estimate, references = _facing_references(estimate, about)
    directions = _directions(estimate, about, references, count)
    matrix = _information(estimate, directions)
    matrix += _from_the_sum(estimate, directions, float(problem.levels[0].nu_scores))
    rows = np.array([outcome.value.size for outcome in data.outcomes])
    freedom = np.maximum(rows - about.spent, rows / 10).clip(1)
    has_sigma = np.array([outcome.family.is_gaussian for outcome in problem.outcomes])
    has_sigma &= [process is None for process in estimate.processes]  # which another kernel moves
    has_sigma &= fitted.hazard is None  # whose pull is in the evidence, and ignores σ
    is_real = np.concatenate([outcome.prior.quadrature for outcome in problem.outcomes]) > 0

    def padded(functions: np.ndarray) -> np.ndarray:
        result = np.zeros((*functions.shape[:-1], is_real.size))
        result[..., is_real] = functions[..., data.on_grid]
        return result

    arrays: tuple[Any, ...] = (
        padded(directions),
        matrix,
        padded(references.T).T,
        _size_variances(estimate, directions, matrix),
        has_sigma / np.sqrt(2 * freedom),
    )
    return Preconditioner._make(array.astype(problem.dtype) for array in arrays)


def _given_auxiliary_variables(estimate: Estimate) -> Estimate:
    """A trajectory sees an outcome with a link through those, which are more precise than it."""
    if all(outcome.model.family.is_gaussian for outcome in estimate.data.outcomes):
        return estimate
    pairs = zip(estimate.sites, expect(estimate).moments, strict=True)
    return replace(estimate, sites=[sites.augmented(moments) for sites, moments in pairs])


def _about_shift(estimate: Estimate) -> AboutShift:
    data = estimate.data
    complete, *lost = np.zeros((1 + len(estimate.counts), data.points, data.points))
    pairs, spent = data.pairs(estimate.loadings, estimate.loadings), np.zeros(data.cells[0].size)
    for chunk in data.chunks():
        scores = scores_of(estimate, chunk, averaged=False)
        coupling, _ = sensitivities(estimate, scores)
        complete += data.dense(scores.cells.sum(0))
        lost[-1] += np.tensordot(coupling @ scores.within, coupling, ([0, 2], [0, 2]))
        for level, own in scores.outer_levels:
            shared = chunk.by_unit(level, coupling @ scores.root[..., own])
            lost[level] += np.tensordot(shared, shared, ([0, 2], [0, 2]))
        spent += (scores.cells.T @ scores.covariance.reshape(len(coupling), -1) * pairs).sum(1)
    by_level = complete - np.cumsum(lost[::-1], 0)[::-1]
    return AboutShift(complete, by_level, np.array([spent[x].sum() for x in data.cell_slices]))


def _facing_references(estimate: Estimate, about: AboutShift) -> tuple[Estimate, PerFactor]:
    """The same fit, with each level's loadings rotated so that the best known come first.

    A reference is its loading, weighted by what the data say at each time. It is orthogonal to the
    level's other loadings.
    """
    on_grid, references = estimate.data.on_grid, np.zeros_like(estimate.functions)
    functions, rotation = estimate.functions, np.eye(estimate.functions.shape[1])
    for level, matrix in zip(estimate.levels, about.by_level, strict=True):
        sizes, axes = np.linalg.eigh(matrix[np.ix_(on_grid, on_grid)])
        root = axes * np.sqrt(sizes.clip(1e-9 * sizes[-1]))  # of full rank, as references must be
        left, _, right = np.linalg.svd(root.T @ functions[on_grid, level], full_matrices=False)
        references[on_grid, level], rotation[level, level] = root @ left, right.T
    fixed = estimate.fixed
    slopes = rotation[fixed:, fixed:].T @ estimate.slopes
    return replace(estimate, functions=functions @ rotation, slopes=slopes), references[:, fixed:]


def _directions(
    estimate: Estimate, about: AboutShift, references: PerFactor, count: int
) -> Directions:
    """Those in which the scores pin a function most. They are orthonormal under its prior.

    A Gibbs step is slow where the precision given the scores is far above that without them (Liu,
    Wong and Kong 1994). So the directions are the leading generalised eigenvectors of the two.
    """
    data, on_grid = estimate.data, estimate.data.on_grid

    def most_pinned(kind: int) -> np.ndarray:
        """`kind` is 0 for the mean, and then counts the levels."""
        pieces = [
            process_basis(x, x.model.prior.loadings if kind else x.model.prior.mean, own[kind])
            for x, own in zip(data.outcomes, estimate.smoothness, strict=True)
        ]
        prior = np.zeros((on_grid.sum(), data.points))
        prior[:, on_grid] = linalg.block_diag(*pieces)
        complete, marginal = (prior @ x @ prior.T for x in (about.complete, about.by_level[0]))
        eye = np.eye(len(prior))
        ratios, axes = linalg.eigh(OVERRATED * complete + eye, marginal + eye)
        useful = min(max((ratios > LEAST_PINNING).sum(), estimate.factors + 1), count)
        return np.linalg.qr(axes[:, ::-1][:, :useful])[0].T @ prior

    chosen = [most_pinned(0)]
    for kind, level in enumerate(estimate.levels, 1):
        if own := range(level.start - estimate.fixed, level.stop - estimate.fixed):
            # After this rotation, all directions from the kth on are orthogonal to k references.
            basis = most_pinned(kind)
            basis = np.linalg.qr(basis @ references[:, own], "complete")[0].T @ basis
            chosen += [basis[k:] for k in range(len(own))]
    return np.stack([np.pad(basis, ((0, count - len(basis)), (0, 0))) for basis in chosen])


def _moving(estimate: Estimate) -> np.ndarray:
    """The columns of the mean and the loadings."""
    return np.r_[0, estimate.fixed : estimate.functions.shape[1]]


def _information(estimate: Estimate, directions: Directions) -> np.ndarray:
    """Observed, and raised to its floor."""
    (functions, count, points), moving = directions.shape, _moving(estimate)
    # The directions of a level's first loading include those of the others.
    is_first = np.isin(moving, [0, *(level.start for level in estimate.levels)])
    span = np.linalg.qr(directions[is_first].reshape(-1, points).T)[0]
    observed, gauss_newton, from_variance = information(estimate, span)
    reduced, eye = directions @ span, np.eye(functions * count)

    def with_prior(blocks: np.ndarray) -> np.ndarray:
        blocks = reduced[:, None] @ blocks[np.ix_(moving, moving)] @ reduced.mT
        return blocks.swapaxes(1, 2).reshape(eye.shape) + eye

    floor = LEAST_GAUSS_NEWTON * gauss_newton + LEAST_FROM_VARIANCE * from_variance
    root = root_above(with_prior(observed), with_prior(floor))
    # A direction that is not in use gets no precision from the prior, and keeps a mass of 1.
    return root @ root.T - np.diag(directions.any(-1).ravel())


def _from_the_sum(estimate: Estimate, directions: Directions, nu: float) -> np.ndarray | float:
    """The information that comes of holding the sum of the subjects' scores within √ν of zero."""
    held = estimate.counts[0]
    if not held:
        return 0.0
    totals = Totals(estimate)
    for chunk in estimate.data.chunks():
        totals.add(response_of(estimate, scores_of(estimate, chunk, averaged=False)))
    slope = (with_slopes(estimate) @ totals.slope[:held])[:, _moving(estimate)]
    slope = np.einsum("kfp,fdp->kfd", slope, directions).reshape(held, -1)
    return slope.T @ np.linalg.solve(totals.covariance[:held, :held] + nu * np.eye(held), slope)


def _size_variances(
    estimate: Estimate, directions: Directions, matrix: np.ndarray
) -> Float[np.ndarray, " factor"]:
    """Of the norm of each principal axis of the loadings, by the delta method."""
    quadrature, [rotation] = (
        estimate.data.quadrature,
        principal_axes(estimate, estimate.functions[None]),
    )
    axes = estimate.loadings @ rotation
    shapes = quadrature[:, None] * axes / np.sqrt(quadrature @ axes**2).clip(np.finfo(float).tiny)
    gradients = np.pad(directions[1:] @ shapes * rotation[:, None], ((1, 0), (0, 0), (0, 0)))
    gradients = gradients.reshape(len(matrix), -1)
    return (gradients * np.linalg.solve(matrix + np.eye(len(matrix)), gradients)).sum(0)
