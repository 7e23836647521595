"""The normal approximation to the functions' posterior, with the scores integrated out.

Its precision is the observed information, by Louis's (1982) identity. The expected information
would be wrong where subjects drop out because of their values (Kenward and Molenberghs 1998).

That identity is the information with the scores known, on average, less the variance that the
unknown scores give the gradient, which is the missing information.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.functions import bases, with_slopes
from nemo_jax._approximate.scores import scores_of, sensitivities

# The observed information can be flat or negative along a weak factor, so it is raised to a floor:
LEAST_SHARE = 0.15  # of the Gauss-Newton information,
LEAST_PRIOR = 0.5  # and of the prior's.
GAUGE = 100.0  # times the information about a loading, against turning it into a stronger one
# The length scales are held at their best values. One that is shorter by this many places, about
# a quarter, makes up for that: with it the bands have their nominal coverage in the studies.
ROUGHER = 4
NEGLIGIBLE = 0.01  # information about a component, beside its prior's 1

Blocks = Float[np.ndarray, "function function point point"]


class Information(NamedTuple):
    observed: Blocks
    gauss_newton: Blocks  # were the scores known to be at their means; never negative
    from_variance: Blocks  # what the scores' variance about their means would add to that


class FunctionErrors(NamedTuple):
    """The functions' errors are zᵀ basis. Where z is `informed` it has precision root rootᵀ.

    Any further unknowns follow those in z.
    """

    bases: Float[np.ndarray, "function component point"]
    informed: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, bases: np.ndarray, observed: np.ndarray, floor: np.ndarray) -> "FunctionErrors":
        """From the information about z, as `whitened` gives it."""
        informed = floor.diagonal() > LEAST_SHARE * NEGLIGIBLE
        if not informed.all():
            observed, floor = (each[np.ix_(informed, informed)] for each in (observed, floor))
        diagonal = slice(None, None, len(floor) + 1)
        observed.flat[diagonal] += 1
        floor.flat[diagonal] += LEAST_PRIOR
        return cls(bases, informed, root_above(observed, floor))

    def white(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "unknown draw"]:
        white = rng.standard_normal((self.informed.size, count))
        white[self.informed] = linalg.blas.dtrsm(
            1.0, self.root, white[self.informed].T, side=1, lower=True, overwrite_b=True
        ).T
        return white

    def of_functions(self, white: np.ndarray) -> Float[np.ndarray, "function point draw"]:
        functions, components, _ = self.bases.shape
        return self.bases.mT @ white[: functions * components].reshape(functions, components, -1)

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> Float[np.ndarray, "function point draw"]:
        return self.of_functions(self.white(rng, count))


def information(
    estimate: Estimate, span: Float[np.ndarray, "point direction"] | None = None
) -> Information:
    """About the functions' values at the points, or about their changes within a `span`."""
    functions = estimate.functions.shape[1]
    points = estimate.data.points if span is None else span.shape[1]
    gauss_newton, from_variance, missing = np.zeros((3, functions**2, points**2))
    crossed = np.zeros((functions * points, functions * points))
    shared: Any = 0.0  # what is lost to the outer levels' scores: Gauss-Newton, and observed
    to_weights = np.eye(functions)[:, estimate.fixed :]
    for chunk in estimate.data.chunks():
        scores = scores_of(estimate, chunk, averaged=False)
        coupling, gradient = sensitivities(estimate, scores)
        weights, curves = scores.weights @ with_slopes(estimate).T, len(gradient)
        precision = estimate.data.dense(scores.cells)
        if span is not None:
            coupling, gradient, precision = (
                span.T @ coupling,
                gradient @ span,
                span.T @ precision @ span,
            )
        moved = coupling @ scores.within
        precision -= moved @ coupling.mT
        squares = gradient[:, :, None] * gradient[:, None]
        # Transposed: (curve, function, point).
        half = weights[:, :, None] * gradient[:, None] - to_weights @ moved.mT / 2
        if scores.root.size:
            by_function, by_point = to_weights @ scores.root, coupling @ scores.root
            squares += by_point @ by_point.mT
            half -= by_function @ by_point.mT
            left = np.concatenate([weights[:, None], by_function.mT], 1)
            right = np.concatenate([-gradient[:, None], by_point.mT], 1)
            for level, own in scores.outer_levels:
                shared += _lost_to_level(chunk.firsts[level], own, left, right)
        for total, small, large in (
            (gauss_newton, weights[:, :, None] * weights[:, None], precision),
            (from_variance, to_weights @ scores.covariance @ to_weights.T, precision),
            (missing, to_weights @ scores.within @ to_weights.T, squares),
        ):
            total += small.reshape(curves, -1).T @ large.reshape(curves, -1)
        crossed += half.reshape(curves, -1).T @ (to_weights @ moved.mT).reshape(curves, -1)

    blocks, square = (functions, functions, points, points), (functions, points) * 2
    # These matrices are large, and fresh memory for each sum would take longer than the sum.
    observed = np.subtract(from_variance, missing, out=missing).reshape(blocks)
    observed += gauss_newton.reshape(blocks)
    observed += crossed.reshape(square).transpose(2, 0, 1, 3)
    observed += crossed.reshape(square).transpose(0, 2, 3, 1)
    result = Information(observed, gauss_newton.reshape(blocks), from_variance.reshape(blocks))
    if np.ndim(shared):
        for matrix, lost in zip((result.gauss_newton, result.observed), shared, strict=True):
            matrix -= lost.reshape(square).transpose(0, 2, 1, 3)
    return result


def _lost_to_level(
    firsts: np.ndarray,
    own: slice,
    left: Float[np.ndarray, "curve term function"],
    right: Float[np.ndarray, "curve term point"],
) -> Float[np.ndarray, "2 function*point function*point"]:
    """The information lost by not knowing an outer level's scores: Gauss-Newton, and observed.

    A curve's weights are `left`ᵀ(1, z) and its gradient is -`right`ᵀ(1, z), for the standard
    normals z behind its outer scores. So the gradient in the functions is a quadratic in z, and the
    information loses the variance of each monomial whose innermost z is this level's `own`.
    """
    terms, curves = own.stop + 1, len(left)
    left, right = (side[:, :terms].reshape(curves, -1) for side in (left, right))
    first, second = np.triu_indices(terms)
    first, second = first[second > own.start], second[second > own.start]
    scale = np.where(first == second, np.sqrt(0.5), 1)[:, None]
    plain, whole = [], []
    for start, stop in pairwise([*firsts, curves]):
        sums = left[start:stop].T @ right[start:stop]
        sums = sums.reshape(terms, len(sums) // terms, terms, -1).swapaxes(1, 2)
        sums = sums.reshape(terms, terms, -1)
        plain.append(sums[0, own.start + 1 :])
        whole.append(scale * (sums[first, second] + sums[second, first]))
    return np.array([rows.T @ rows for rows in map(np.concatenate, (plain, whole))])


def approximate(estimate: Estimate) -> FunctionErrors:
    blocks = information(estimate)
    floor, about_mean = floor_of(estimate, blocks), blocks.gauss_newton[0, 0]
    return FunctionErrors.of(
        *whitened(estimate, blocks.observed, floor, about_mean, spare=blocks.gauss_newton)
    )


def floor_of(estimate: Estimate, blocks: Information) -> Blocks:
    """For the observed information. It is written over `from_variance`."""
    _, gauss_newton, from_variance = blocks
    # Near zero, a loading's log likelihood is quartic. A normal of that width has this share of
    # the information that known scores would give.
    quartic = (
        np.sqrt(estimate.determined[estimate.fixed :].mean() / estimate.data.curves / 4)
        if estimate.factors
        else 0
    )
    floor = np.multiply(from_variance, min(quartic / LEAST_SHARE, 1), out=from_variance)
    floor += gauss_newton
    floor *= LEAST_SHARE
    return floor


def whitened(
    estimate: Estimate,
    observed: Blocks,
    floor: Blocks,
    about_mean: Float[np.ndarray, "point point"],
    spare: Blocks | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The functions' priors, and both matrices in their units. It writes over all the blocks."""
    for k, penalty in _against_rotation(estimate, about_mean):
        observed[k, k] += penalty
        floor[k, k] += LEAST_SHARE * penalty
    priors = _square_bases(estimate)
    matrix = _whitened(priors, observed, np.zeros_like(observed) if spare is None else spare)
    return priors, matrix, _whitened(priors, floor, spare=observed)


def _against_rotation(estimate: Estimate, about_mean: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The likelihood is flat along rotations of a level's loadings, so they are ruled out."""
    penalties = []
    for level in estimate.levels:
        loadings = estimate.functions[:, level]
        weighted = about_mean @ loadings
        weighted *= np.sqrt(GAUGE / np.maximum((weighted * loadings).sum(0), 1e-300))
        for k in range(1, loadings.shape[1]):
            penalties.append((level.start + k, weighted[:, :k] @ weighted[:, :k].T))
    return penalties


def _square_bases(estimate: Estimate) -> Float[np.ndarray, "function component point"]:
    """Each function's prior on all outcomes' points, with as many components as points."""
    data, fixed = estimate.data, estimate.fixed
    rougher = [
        [x._replace(length_index=max(x.length_index - ROUGHER, 0)) for x in own]
        for own in estimate.smoothness
    ]
    by_outcome = [
        bases(replace(estimate, smoothness=rougher), number) for number in range(len(data.outcomes))
    ]
    result = np.zeros((estimate.functions.shape[1], data.points, data.points))
    for k, pieces in enumerate(zip(*by_outcome, strict=True)):
        basis = linalg.block_diag(*pieces)
        if k == 0:  # The prior is of these subjects' mean, and the population's lies around that.
            own = estimate.levels[0]
            basis = np.vstack([basis, estimate.functions[:, own].T / np.sqrt(data.owners)])
        elif k < fixed and not data.free_effects:
            basis = estimate.loadings.T
        basis = np.linalg.qr(basis, "r") if len(basis) > data.points else basis
        result[k, : len(basis)] = basis
    return result


def _whitened(priors: np.ndarray, blocks: Blocks, spare: Blocks) -> np.ndarray:
    """The lower triangle, which is all that the factorisations read, written over `spare`."""
    functions, points, _ = priors.shape
    matrix = spare.reshape(functions, points, functions, points)
    for k in range(functions):
        matrix[k, :, : k + 1] = (priors[k] @ blocks[k, : k + 1] @ priors[: k + 1].mT).swapaxes(0, 1)
    return matrix.reshape(functions * points, -1)


def root_above(observed: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The Cholesky factor of `observed`, raised to `floor` in the directions where it is lower."""
    if linalg.lapack.dpotrf((observed - floor).T, overwrite_a=True, clean=False)[1]:
        root = linalg.cholesky(floor.T, overwrite_a=True, check_finite=False)
        # In the floor's units the matrix is well scaled, and single precision halves the time.
        relative = linalg.lapack.dsygst(observed.T, root)[0].astype(np.float32)
        ratios, axes = linalg.eigh(
            relative,
            lower=False,
            subset_by_value=(-np.inf, 1),
            overwrite_a=True,
            check_finite=False,
        )
        lacking = root.T @ (axes * np.sqrt(1 - ratios))
        if ratios.size:  # Round-off alone may have failed the test.
            observed = linalg.blas.dsyrk(1.0, lacking, 1.0, observed.T, overwrite_c=True).T
    return linalg.cholesky(observed.T, overwrite_a=True, check_finite=False).T
