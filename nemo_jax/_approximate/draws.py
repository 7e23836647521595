"""Independent draws of the functions, and of the scores that go with them.

The scores follow a draw of the functions to first order. That alone would lose precise curves, as
the loadings' errors within their own span are far larger than the noise. So those errors are made
an exact change of basis, which the scores undo.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.data import first_curves
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.functions import with_slopes
from nemo_jax._approximate.information import approximate
from nemo_jax._approximate.iterate import Tick, no_tick
from nemo_jax._approximate.scores import Scores, scores_of, sensitivities

NUMBERS_AT_ONCE = 1_000_000  # of curves × points × draws, which then stay in the cache
STRIP = 64  # curves


class Sample(NamedTuple):
    """Loadings are on their principal axes, and the mean is that of these subjects."""

    functions: Float[np.ndarray, "draw point function"]  # the mean, whole effects and loadings
    deviations: Float[np.ndarray, "scored factor curve"]  # scores, less what covariates explain


class Response(NamedTuple):
    """How a chunk's scores follow the functions' errors E: by `own` y + `reach` Σ `shared` y.

    The sum is over a subject's curves, and a curve's y is (its gradient × E's loadings, E × its
    weights).
    """

    scores: Scores
    gradient: Float[np.ndarray, "curve point"]
    own: Float[np.ndarray, "curve factor factor+point"]
    shared: Float[np.ndarray, "curve between factor+point"]


def sample(
    estimate: Estimate,
    rng: np.random.Generator,
    count: int,
    scored: np.ndarray,
    dtype: Any = np.float64,
    tick: Tick = no_tick,
) -> Sample:
    """`scored` are the draws that get scores."""
    data, fixed, factors = estimate.data, estimate.fixed, estimate.factors
    errors = approximate(estimate).draw(rng, count)
    errors = np.tensordot(with_slopes(estimate), errors, (0, 0))
    functions = estimate.functions + errors.T
    if not factors:
        return Sample(functions, np.zeros((scored.size, 0, data.curves), dtype))

    single = errors[..., scored].astype(np.float32)
    deviations = np.empty((scored.size, factors, data.curves), dtype)
    weights, totals = np.empty((fixed + factors, data.curves), dtype), Totals(estimate)
    for chunk in data.chunks():
        response = response_of(estimate, scores_of(estimate, chunk))
        weights[:, chunk.curves] = response.scores.weights.T
        _transpose(_score_errors(response, single, rng), deviations[..., chunk.curves])
        totals.add(response)
        tick()

    # With A the part of the errors that the scores absorb, a draw is (F + E - ΛA) T, T ≈ I + A.
    absorbed = totals.absorbed(errors.T)
    change = np.eye(fixed + factors) + np.pad(absorbed, ((0, 0), (fixed, 0), (0, 0)))
    diagonal = np.arange(fixed, fixed + factors)
    change[:, diagonal, diagonal] = np.exp(change[:, diagonal, diagonal] - 1)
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
    units = first_curves(data.owner) if data.nested else slice(None)
    centred = slice(estimate.between if data.nested else factors)
    step = max(NUMBERS_AT_ONCE // (factors * data.curves), 1)
    for first in range(0, scored.size, step):
        block, draws = deviations[first : first + step], scored[first : first + step]
        block[...] = from_errors[draws].astype(dtype) @ block
        block += from_weights[draws].astype(dtype) @ weights
        centres[draws] = block[..., units].mean(-1, float)
        block[:, centred] -= centres[draws, centred, None].astype(dtype)
    functions[..., 0] += (functions[..., fixed:][..., centred] @ centres[:, centred, None])[..., 0]
    return Sample(functions, deviations)


def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    """In strips that stay in the cache, which is several times faster than all at once."""
    for first in range(0, len(source), STRIP):
        target[..., first : first + STRIP] = source[first : first + STRIP].T


def response_of(estimate: Estimate, scores: Scores) -> Response:
    pulled, gradient = sensitivities(estimate, scores)

    def applied(matrix: np.ndarray) -> np.ndarray:
        return np.concatenate([matrix, -matrix @ pulled.mT], -1)

    shared = scores.between[scores.chunk.owner] @ scores.reach.mT
    return Response(scores, gradient, applied(scores.within), applied(shared))


def _score_errors(
    response: Response, errors: Float[np.ndarray, "function point draw"], rng: np.random.Generator
) -> Float[np.ndarray, "curve factor draw"]:
    """The response, plus the scores' own uncertainty. Single precision is ample for errors."""
    scores, (functions, points, count) = response.scores, errors.shape
    curves, factors, between = scores.reach.shape
    own = np.zeros_like(scores.within)
    own[:, between:, between:] = np.linalg.cholesky(scores.within[:, between:, between:])
    both = np.concatenate([response.own, response.shared], 1)
    both, own, gradient, weights = (
        x.astype(np.float32) for x in (both, own, response.gradient, scores.weights)
    )
    of_loadings = errors[functions - factors :].swapaxes(0, 1).reshape(points, -1)
    result = np.empty((curves, factors + between, count), np.float32)
    step = max(NUMBERS_AT_ONCE // (points * count), 16)
    for first in range(0, curves, step):
        some = slice(first, first + step)
        pushed = (gradient[some] @ of_loadings).reshape(-1, factors, count)
        moved = (weights[some] @ errors.reshape(functions, -1)).reshape(-1, points, count)
        result[some] = both[some, :, :factors] @ pushed + both[some, :, factors:] @ moved
        normal = rng.standard_normal((len(moved), factors - between, count), np.float32)
        result[some, :factors] += own[some, :, between:] @ normal
    if not between:
        return result
    shared = scores.chunk.by_owner(result[:, factors:])
    shared += np.linalg.cholesky(scores.between) @ rng.standard_normal(shared.shape)
    return result[:, :factors] + scores.reach.astype(np.float32) @ shared[scores.chunk.owner]


class Totals:
    """Sums over all curves of their `Response`."""

    def __init__(self, estimate: Estimate):
        self.estimate, data = estimate, estimate.data
        factors, functions = estimate.factors, estimate.functions.shape[1]
        self.own = np.zeros((factors, data.points))  # to an error in one curve
        self.shared = np.zeros((factors, data.points))  # through its subject, to one in all curves
        # Of the scores that sum to zero, over their units:
        self.slope = np.zeros((factors, functions, data.points))  # in the functions' errors
        self.covariance, self.weights = np.zeros((factors, factors)), np.zeros(functions)

    def add(self, response: Response) -> None:
        scores, estimate = response.scores, self.estimate
        chunk, factors, between = scores.chunk, estimate.factors, estimate.between
        self.own += response.own[..., factors:].sum(0)
        whole = chunk.by_owner(response.shared[..., factors:])
        self.shared += (chunk.by_owner(scores.reach) @ whole).sum(0)
        self.weights += scores.weights[chunk.firsts].sum(0)
        # With visits, only the subjects' scores are centred, and the other rows go unused.
        matrix, covariance = (
            (response.shared, scores.between) if between else (response.own, scores.within)
        )
        size = matrix.shape[1]
        self.covariance[:size, :size] += covariance.sum(0)
        self.slope[:size] += np.tensordot(matrix[..., factors:], scores.weights, (0, 0)).mT
        self.slope[:size, estimate.fixed :] += np.tensordot(
            matrix[..., :factors], response.gradient, (0, 0)
        )

    def absorbed(self, errors: Float[np.ndarray, "draw point function"]) -> np.ndarray:
        """(draw, factor, function): the average fall in scores, per unit of a curve's weight."""
        estimate, data = self.estimate, self.estimate.data
        common = np.r_[data.shared, np.arange(estimate.factors) < estimate.between]
        return -(self.own @ errors + self.shared @ errors * common) / data.curves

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
    for level in estimate.levels:
        loadings, factors = (
            functions[..., level],
            slice(level.start - estimate.fixed, level.stop - estimate.fixed),
        )
        gram = loadings.mT @ (estimate.data.quadrature[:, None] * loadings)
        axes[:, factors, factors] = np.linalg.eigh(gram)[1][..., ::-1]
    return axes
