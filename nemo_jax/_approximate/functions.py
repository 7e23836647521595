"""The M step: each function's normal posterior given the others, and their priors' smoothness."""

from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, block_diag, lapack

from nemo_jax._approximate.data import OutcomeRows
from nemo_jax._approximate.estimate import Estimate, Smoothness
from nemo_jax._approximate.scores import Sums
from nemo_jax._core.smoothness import log_amplitude_prior, log_evidence, spectrum

AMPLITUDES = np.geomspace(1e-3, 20, 72)  # on offer, as multiples of their prior's scale
LEAST_GAIN = 0.3  # of log evidence, to change a length scale; less would only delay the end

Basis = Float[np.ndarray, "component point"]
"""A prior, as the function zᵀ basis with z standard normal."""


def process_basis(outcome: OutcomeRows, process: Any, smoothness: Smoothness) -> Basis:
    """`process` is the outcome's prior for its mean, or for its loadings."""
    size, (index, amplitude) = outcome.grid, smoothness
    return amplitude * process.sds[index, :size, None] * process.eigenfunctions[index, :size, :size]


def bases(estimate: Estimate, number: int) -> list[Basis]:
    """The prior of each function on one outcome's points.

    An effect is a free part plus ΛΘ with Θ standard normal, and Λ is taken as known for that.
    """
    outcome, (mean, *levels) = estimate.data.outcomes[number], estimate.smoothness[number]
    prior = outcome.model.prior
    size, terms = outcome.grid, outcome.points - outcome.grid

    def widened(basis: Basis) -> Basis:
        return np.hstack([basis, np.zeros((len(basis), terms))]) if terms else basis

    first = process_basis(outcome, prior.mean, mean)
    result = [block_diag(first, prior.coefficient_scale * np.eye(terms)) if terms else first]
    if estimate.fixed > 1:
        free = widened(prior.effects.root[:size, :size])
        along = estimate.loadings[estimate.data.point_slices[number]].T
        result += [np.vstack([free, along])] * (estimate.fixed - 1)
    for level, smoothness in zip(estimate.levels, levels, strict=True):
        if count := level.stop - level.start:
            result += [widened(process_basis(outcome, prior.loadings, smoothness))] * count
    return result


def update_functions(estimate: Estimate, sums: Sums, learn: bool) -> None:
    """With `learn`, the smoothness is chosen anew first."""
    data, size = estimate.data, estimate.functions.shape[1]
    effects = slice(1, estimate.fixed)
    free = list(range(size))
    if not data.free_effects:  # The effects are ΛΘ, so Λ is updated with the scores that hold Θx.
        sums, free = transformed(sums, with_slopes(estimate)), [0, *free[estimate.fixed :]]
        estimate.functions[:, effects] = 0
    if learn:
        _choose_smoothness(estimate, sums)
    estimate.determined[:], estimate.roughness[:] = 0, 0
    for number in range(len(data.outcomes)):
        _update_outcome(estimate, sums, number, free)
    if not data.free_effects:
        estimate.functions[:, effects] = estimate.loadings @ estimate.slopes


def with_slopes(estimate: Estimate) -> Float[np.ndarray, "function function"]:
    """The matrix that adds Θx to the scores among a curve's weights."""
    matrix = np.eye(estimate.functions.shape[1])
    matrix[estimate.fixed :, 1 : estimate.fixed] = estimate.slopes
    return matrix


def transformed(sums: Sums, matrix: np.ndarray) -> Sums:
    """The sums that the M step reads, for weights that are `matrix` times the old ones."""
    second = matrix @ np.tensordot(matrix, sums.second, 1)
    return sums._replace(second=second, first=matrix @ sums.first)


def _times(outcome: OutcomeRows, cells: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Σ_l Q_l f_l, for (function, cell) matrices Q and (function, point) functions f."""
    left, right = outcome.cells
    below = np.bincount(left, (cells * functions[:, right]).sum(0), outcome.points)
    above = np.bincount(right, (cells * functions[:, left]).sum(0), outcome.points)
    return (below + above) / 2


def _matrix(outcome: OutcomeRows, cells: np.ndarray) -> np.ndarray:
    matrix = np.zeros((outcome.points, outcome.points))
    matrix[outcome.cells] = cells / 2
    return matrix + matrix.T


def _update_outcome(estimate: Estimate, sums: Sums, number: int, free: list[int]) -> None:
    data = estimate.data
    outcome, points, cells = (
        data.outcomes[number],
        data.point_slices[number],
        data.cell_slices[number],
    )
    functions, priors = estimate.functions[points].T.copy(), bases(estimate, number)
    white = np.zeros((len(functions), outcome.grid))
    for k in free:
        basis, second = priors[k], sums.second[k, :, cells]
        functions[k] = 0
        linear = sums.first[k, points] - _times(outcome, second, functions)
        likelihood = _matrix(outcome, second[k])
        precision = basis @ likelihood @ basis.T
        precision.flat[:: len(basis) + 1] += 1
        root, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("A function's precision is not positive definite.")
        spread = blas.dtrsm(1.0, root, basis.T, side=1, lower=True, trans_a=True)
        standard = linear @ spread
        functions[k], covariance = spread @ standard, spread @ spread.T
        estimate.variances[k, cells] = covariance[outcome.cells]
        determined = estimate.variances[k, cells] @ second[k]
        estimate.determined[k] += determined
        if k >= estimate.fixed:
            white[k] = blas.dtrsv(root, standard, lower=True, trans=1)
            estimate.roughness[k, k] += outcome.grid - determined
    estimate.functions[points] = functions.T
    estimate.roughness += white @ white.T


def _choose_smoothness(estimate: Estimate, sums: Sums) -> None:
    data = estimate.data
    for number, outcome in enumerate(data.outcomes):
        points, cells, size = data.point_slices[number], data.cell_slices[number], outcome.grid
        functions, chosen = estimate.functions[points].T, estimate.smoothness[number]
        for place, group in enumerate((slice(0, 1), *estimate.levels)):
            members = np.arange(group.start, group.stop)
            if place:  # Loadings that are about to be dropped would distort the choice.
                supported = members[sums.support[members - estimate.fixed] > 0]
                members = supported if supported.size else members[:1]
            if not members.size:
                continue
            likelihood = _matrix(outcome, np.mean([sums.second[k, k, cells] for k in members], 0))
            gradients = [
                sums.first[k, points] - _times(outcome, sums.second[k, :, cells], functions)
                for k in members
            ]
            chosen[place] = _best_smoothness(
                outcome,
                data.processes(number)[place],
                chosen[place],
                likelihood[:size, :size],
                functions[members, :size],
                np.array(gradients)[:, :size],
                sum(
                    _variance_along(other, own[place], estimate.functions[rows, members].T)
                    for other, own, rows in zip(
                        data.outcomes, estimate.smoothness, data.point_slices, strict=True
                    )
                    if other is not outcome and place
                ),
            )


def _variance_along(
    outcome: OutcomeRows, smoothness: Smoothness, loadings: Float[np.ndarray, "factor point"]
) -> Float[np.ndarray, "factor factor"]:
    """The prior covariance of a loading's inner products with these, within one outcome."""
    basis = process_basis(outcome, outcome.model.prior.loadings, smoothness)
    products = loadings[:, : outcome.grid] * outcome.quadrature @ basis.T
    covariance = products @ products.T
    return covariance + np.diag(1e-9 * covariance.diagonal() + 1e-300)  # they may be collinear


def _best_smoothness(
    outcome: OutcomeRows,
    process: Any,
    current: Smoothness,
    likelihood: Float[np.ndarray, "grid grid"],
    functions: Float[np.ndarray, "function grid"],
    gradients: Float[np.ndarray, "function grid"],
    elsewhere: Float[np.ndarray, "function function"] | float,
) -> Smoothness:
    """Climb the evidence for the length scale, without the functions and given the scores.

    The functions are given the same precision, so one decomposition serves all, at any amplitude.
    """
    sizes, axes = np.linalg.eigh(likelihood)
    seen = sizes > 1e-12 * sizes[-1]
    root = axes[:, seen] * np.sqrt(sizes[seen])
    observed = functions @ root + gradients @ (root / sizes[seen])
    amplitudes = process.amplitude * (AMPLITUDES if process.learn_amplitude else np.ones(1))

    @cache
    def best(index: int) -> tuple[float, float]:
        """The highest log density at this length scale, and its amplitude."""
        whitened = process_basis(outcome, process, Smoothness(index, 1.0)) @ root
        variances, squares = spectrum(whitened.T @ whitened, observed.T)
        density = log_evidence(variances, squares.sum(1), len(functions), amplitudes)
        density += log_amplitude_prior(amplitudes, process.amplitude)
        if len(functions) > 1:
            # NeMO's prior is normalised by each loading's variance along the others.
            along = _variance_along(outcome, Smoothness(index, 1.0), functions)
            variance = elsewhere + amplitudes[:, None, None] ** 2 * along
            density += (len(functions) - 1) / 2 * np.linalg.slogdet(variance)[1]
        return density.max() + process.log_mass[index], amplitudes[density.argmax()]

    index, top = current.length_index, process.log_mass.size - 1
    for direction in (-1, 1) if process.learn_length else ():
        stride = 2
        while stride >= 2:
            other = int(np.clip(index + direction * stride, 0, top))
            better = best(other)[0] > best(index)[0] + LEAST_GAIN
            index, stride = (other, 2 * stride) if better else (index, stride // 4)
        if index != current.length_index:
            break
    return Smoothness(index, best(index)[1])
