"""Independent draws of the functions, and of the scores that go with them.

The scores follow a draw of the functions to first order. That alone would lose precise curves, as
the loadings' errors within their own span are far larger than the noise. So those errors are made
an exact change of basis, which the scores undo.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.functions import with_slopes
from nemo_jax._approximate.hazard.errors import draw_errors
from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.information import approximate
from nemo_jax._approximate.iterate import Tick, no_tick
from nemo_jax._approximate.scores import ScorePosterior, scores_of, sensitivities
from nemo_jax._core.data import first_curves

NUMBERS_AT_ONCE = 1_000_000  # of curves × points × draws, which then stay in the cache
STRIP = 64  # curves


class Sample(NamedTuple):
    """Loadings are on their principal axes, and the mean is that of these subjects."""

    functions: Float[np.ndarray, "draw point function"]  # the mean, whole effects and loadings
    deviations: Float[np.ndarray, "scored factor curve"]  # scores, less what covariates explain
    hazard: Float[np.ndarray, "draw cause interval term"] | None = None  # its coefficients


class ScoreResponse(NamedTuple):
    """How a chunk's scores follow the functions' errors E: by `own` y + their `root` Σ `shared` y.

    Each row's sum is over the curves of a unit at its level, and a curve's y is (its gradient × E's
    loadings, E × its weights).
    """

    scores: ScorePosterior
    gradient: Float[np.ndarray, "curve point"]
    own: Float[np.ndarray, "curve factor factor+point"]
    shared: Float[np.ndarray, "curve outer factor+point"]


def sample(
    estimate: Estimate,
    rng: np.random.Generator,
    count: int,
    scored: np.ndarray,
    dtype: Any = np.float64,
    tick: Tick = no_tick,
) -> Sample:
    """`scored` are the draws that get scores."""
    return _with_errors(estimate, approximate(estimate).draw(rng, count), rng, scored, dtype, tick)


def sample_with_hazard(
    fit: HazardFit, rng: np.random.Generator, count: int, scored: np.ndarray, dtype: Any, tick: Tick
) -> Sample:
    """Late entrants are no fair sample, so their scores are left about the population's mean."""
    (errors, normals), joint = draw_errors(fit, rng, count), fit.subjects.estimate(fit.tie)
    drawn = _with_errors(joint, errors, rng, scored, dtype, tick, fit.entrants is None)
    functions = drawn.functions[:, : fit.curves.data.points]
    return Sample(functions, drawn.deviations, fit.hazard.coefficients(normals))


def _with_errors(
    estimate: Estimate,
    errors: Float[np.ndarray, "function point draw"],
    rng: np.random.Generator,
    scored: np.ndarray,
    dtype: Any,
    tick: Tick,
    is_centred: bool = True,
) -> Sample:
    data, fixed, factors = estimate.data, estimate.fixed, estimate.factors
    errors = np.tensordot(with_slopes(estimate), errors, (0, 0))
    functions = estimate.functions + errors.T
    if not factors:
        return Sample(functions, np.zeros((scored.size, 0, data.curves), dtype))

    rounded = errors[..., scored].astype(np.float32)
    deviations = np.empty((scored.size, factors, data.curves), dtype)
    weights, totals = np.empty((fixed + factors, data.curves), dtype), Totals(estimate)
    for chunk in data.chunks():
        response = response_of(estimate, scores_of(estimate, chunk))
        weights[:, chunk.curves] = response.scores.weights.T
        _transpose(_score_errors(response, rounded, rng), deviations[..., chunk.curves])
        totals.add(response)
        tick()

    # With A the part of the errors that the scores absorb, a draw is (F + E - ΛA) T, T ≈ I + A.
    absorbed = totals.absorbed(errors.T)
    change = np.eye(fixed + factors) + np.pad(absorbed, ((0, 0), (fixed, 0), (0, 0)))
    diagonal = np.arange(fixed, fixed + factors)
    change[:, diagonal, diagonal] = np.exp(_log_growth(estimate, absorbed[:, :, fixed:]))
    # The doubt about the mean and the effects is in proportion to a draw's own loadings.
    change[:, fixed:, :fixed] = change[:, fixed:, fixed:] @ change[:, fixed:, :fixed]
    functions = (functions - estimate.loadings @ absorbed) @ change
    axes = principal_axes(estimate, functions)
    functions[..., fixed:] = functions[..., fixed:] @ axes
    undo = axes.mT @ np.linalg.inv(change)[:, fixed:]
    from_errors = undo[..., fixed:]
    from_weights = undo + from_errors @ absorbed

    # The subjects' scores sum to zero. Draws without scores need only their mean.
    centres = (
        from_weights @ totals.mean_weights()
        + (from_errors @ totals.mean_error(errors, rng)[..., None])[..., 0]
    )
    units, centred = first_curves(data.owner), estimate.factors_by_level[0]
    centred = centred if is_centred else slice(0)
    step = max(NUMBERS_AT_ONCE // (factors * data.curves), 1)
    for first in range(0, scored.size, step):
        block, draws = deviations[first : first + step], scored[first : first + step]
        block[...] = from_errors[draws].astype(dtype) @ block
        block += from_weights[draws].astype(dtype) @ weights
        centres[draws, centred] = block[:, centred].take(units, -1).mean(-1, float)
        block[:, centred] -= centres[draws, centred, None].astype(dtype)
    functions[..., 0] += (functions[..., fixed:][..., centred] @ centres[:, centred, None])[..., 0]
    return Sample(functions, deviations)


def _log_growth(estimate: Estimate, absorbed: np.ndarray) -> Float[np.ndarray, "draw factor"]:
    """Of the factors' sizes. The outermost get the mean and the sd that the log of a χ² has.

    The mean and the effects take a degree of freedom each, which the estimate does not allow for.
    The size's flat prior takes another.
    """
    data, outermost = estimate.data, estimate.factors_by_level[0]
    growth = absorbed.diagonal(0, 1, 2).copy()
    left = max(data.owners - np.sum(data.constant_within(0)), 2)
    growth[:, outermost] *= np.sqrt(data.owners / (left - 1))
    growth[:, outermost] += (np.log(data.owners / left) + 1 / (left - 1)) / 2
    return growth


def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    """In strips that stay in the cache, which is several times faster than all at once."""
    for first in range(0, len(source), STRIP):
        target[..., first : first + STRIP] = source[first : first + STRIP].T


def response_of(estimate: Estimate, scores: ScorePosterior) -> ScoreResponse:
    coupling, gradient = sensitivities(estimate, scores)

    def applied(matrix: np.ndarray) -> np.ndarray:
        return np.concatenate([matrix, -matrix @ coupling.mT], -1)

    return ScoreResponse(scores, gradient, applied(scores.within), applied(scores.root.mT))


def _score_errors(
    response: ScoreResponse,
    errors: Float[np.ndarray, "function point draw"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "curve factor draw"]:
    """The response, plus the scores' own uncertainty. Single precision is ample for errors."""
    scores, (functions, points, count) = response.scores, errors.shape
    curves, factors, outer = scores.root.shape
    both = np.concatenate([response.own, response.shared], 1)
    both, root, gradient, weights = (
        x.astype(np.float32) for x in (both, scores.root, response.gradient, scores.weights)
    )
    of_loadings = errors[functions - factors :].swapaxes(0, 1).reshape(points, -1)
    result = np.empty((curves, factors + outer, count), np.float32)
    step = max(NUMBERS_AT_ONCE // (points * count), 16)
    for first in range(0, curves, step):
        some = slice(first, first + step)
        pushed = (gradient[some] @ of_loadings).reshape(-1, factors, count)
        moved = (weights[some] @ errors.reshape(functions, -1)).reshape(-1, points, count)
        result[some] = both[some, :, :factors] @ pushed + both[some, :, factors:] @ moved
    total = scores.scatter(rng, count, np.float32)
    total += result[:, :factors]
    for level, own in scores.outer_levels:
        summed = scores.chunk.by_unit(level, result[:, factors:][:, own])
        total += root[..., own] @ summed[scores.chunk.units[level]]
    return total


class Totals:
    """Sums over all curves of their `ScoreResponse`."""

    def __init__(self, estimate: Estimate):
        self.estimate, data = estimate, estimate.data
        factors, functions = estimate.factors, estimate.functions.shape[1]
        self.own = np.zeros((factors, data.points))  # to an error in one curve
        # Through its unit at each outer level, to an error in all of that unit's curves:
        self.shared = np.zeros((len(estimate.counts) - 1, factors, data.points))
        # Of the scores that sum to zero, over their units:
        self.slope = np.zeros((factors, functions, data.points))  # in the functions' errors
        self.covariance, self.weights = np.zeros((factors, factors)), np.zeros(functions)

    def add(self, response: ScoreResponse) -> None:
        scores, estimate = response.scores, self.estimate
        chunk, factors, size = scores.chunk, estimate.factors, estimate.counts[0]
        self.own += response.own[..., factors:].sum(0)
        for level, own in scores.outer_levels:
            whole = chunk.by_unit(level, response.shared[:, own, factors:])
            self.shared[level] += (chunk.by_unit(level, scores.root[..., own]) @ whole).sum(0)
        self.weights += scores.weights[chunk.firsts[0]].sum(0)
        # Only the outermost level's scores are centred, and the other rows go unused.
        matrix = response.own[:, :size] + scores.root[:, :size] @ response.shared
        self.covariance[:size, :size] += scores.by_level[0].sum(0)
        self.slope[:size] += np.tensordot(matrix[..., factors:], scores.weights, (0, 0)).mT
        self.slope[:size, estimate.fixed :] += np.tensordot(
            matrix[..., :factors], response.gradient, (0, 0)
        )

    def absorbed(self, errors: Float[np.ndarray, "draw point function"]) -> np.ndarray:
        """(draw, factor, function): the average fall in scores, per unit of a curve's weight."""
        estimate, data = self.estimate, self.estimate.data
        total = self.own @ errors
        for level, shared in enumerate(self.shared):
            common = np.r_[data.constant_within(level), estimate.level_of_factor <= level]
            total += shared @ errors * common
        return -total / data.curves

    def mean_weights(self) -> np.ndarray:
        return self.weights / self.estimate.data.owners

    def mean_error(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draw, factor), from (function, point, draw) errors."""
        sizes, axes = np.linalg.eigh(self.covariance)
        own = axes * np.sqrt(sizes.clip(0)) @ rng.standard_normal((len(sizes), errors.shape[-1]))
        return (np.tensordot(self.slope, errors, 2) + own).T / self.estimate.data.owners


def principal_axes(estimate: Estimate, functions: np.ndarray) -> np.ndarray:
    """(draw, factor, factor) rotations to each level's principal axes, the largest first."""
    axes = np.zeros((len(functions), estimate.factors, estimate.factors))
    for columns, factors in zip(estimate.levels, estimate.factors_by_level, strict=True):
        loadings = functions[..., columns]
        gram = loadings.mT @ (estimate.data.quadrature[:, None] * loadings)
        axes[:, factors, factors] = np.linalg.eigh(gram)[1][..., ::-1]
    return axes


def serial_paths(
    estimate: Estimate, rng: np.random.Generator, functions: np.ndarray, deviations: np.ndarray
) -> list[Float[np.ndarray, "draw grid curve"]]:
    """Each outcome's serial processes, given draws of a `Sample`; empty without any."""
    data, sizes = estimate.data, [x.grid if x else 0 for x in estimate.processes]
    paths = [np.empty((len(functions), size, data.curves), np.float32) for size in sizes]
    for chunk in data.chunks() if any(sizes) else ():
        given, design = scores_of(estimate, chunk).given, data.design[chunk.curves].T
        step = max(NUMBERS_AT_ONCE // (data.points * design.shape[1]), STRIP)
        for first in range(0, len(functions), step):
            draws = slice(first, first + step)
            curves = functions[draws, :, : estimate.fixed] @ design
            curves += functions[draws, :, estimate.fixed :] @ deviations[draws, :, chunk.curves]
            for number, own in given.items():
                points = curves[:, data.point_slices[number]].T.astype(np.float32, order="C")
                paths[number][draws, :, chunk.curves] = own.draw(rng, points).T
    return paths
