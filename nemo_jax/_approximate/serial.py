"""The serial process. Integrated out, it leaves each curve a dense precision.

So every other step takes it as different evidence, and knows nothing more of it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._core import banded
from nemo_jax._core.serial import LENGTH, SIZE, SerialPrior

LONGEST_STEP = 0.7  # of any parameter
# K factors follow about K half waves. A length scale beyond this share of the range, over K, would
# let the process follow those too, and leave the factors weak and the chains slow.
REACH = 0.5
_STEP = 1e-5  # for differences

Squares = Float[np.ndarray, "curve point point"]
PerPoint = Float[np.ndarray, "curve point"]


class Slopes(NamedTuple):
    """Of the log likelihood in the parameters, with the processes and the scores integrated out."""

    gradient: Float[np.ndarray, " parameter"]
    information: Float[np.ndarray, "parameter parameter"]


class Process:
    """One outcome's, at some parameters."""

    def __init__(
        self, prior: SerialPrior, parameters: np.ndarray, information: np.ndarray | None = None
    ):
        self.prior, self.parameters = prior, parameters
        self.grid = int(np.count_nonzero(prior.shares))
        self.information = np.eye(parameters.size) if information is None else information

    @classmethod
    def of_size(cls, prior: SerialPrior, size: float, length: float) -> "Process":
        """With the same size at all times."""
        parameters = np.zeros(prior.size)
        parameters[[SIZE, LENGTH]] = np.log([size, length])
        return cls(prior, parameters)

    @cached_property
    def bands(self) -> Float[np.ndarray, "band grid"]:
        """Of its precision."""
        return self._bands_at(self.parameters)

    def _bands_at(self, parameters: np.ndarray) -> np.ndarray:
        return banded.gram(self.prior.whitener(parameters)[:, : self.grid])

    @cached_property
    def precision(self) -> Float[np.ndarray, "grid grid"]:
        return banded.densify(self.bands)

    @cached_property
    def covariance(self) -> Float[np.ndarray, "grid grid"]:
        return np.linalg.inv(self.precision)

    @cached_property
    def precision_slopes(self) -> Float[np.ndarray, "parameter grid grid"]:
        moved = self._bands_at(self.parameters + _STEP * np.eye(self.parameters.size))
        slopes = np.moveaxis(moved - self.bands[..., None], -1, 0) / _STEP
        return np.array(list(map(banded.densify, slopes)))

    @property
    def clarity(self) -> float:
        """Its variance, in standard errors."""
        return float(np.sqrt(self.information[SIZE, SIZE]) / 2)

    def improved(self, slopes: Slopes, pace: float, factors: float) -> "Process":
        """After a step of Fisher scoring, beside so many factors for each outcome."""
        steps = 0.01 * np.eye(self.parameters.size)
        below, here, above = (
            self.prior.log_density(self.parameters + side * steps) for side in (-1, 0, 1)
        )
        # A size near zero has no curvature of its own, and would take steps without end.
        curvature = np.maximum((2 * here - above - below) / 0.01**2, 1)
        information = slopes.information + np.diag(curvature)
        gradient = slopes.gradient + (above - below) / 0.02
        step, room = (
            np.linalg.solve(information, gradient),
            np.log(REACH / factors) - self.parameters[LENGTH],
        )
        if step[LENGTH] > room:
            along = np.linalg.inv(information)[LENGTH]
            step += along * (room - step[LENGTH]) / along[LENGTH]
        step /= max(abs(step).max() / LONGEST_STEP, 1)
        return Process(self.prior, self.parameters + pace * step, information)

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "draw parameter"]:
        """The length scale is held, as the functions' are."""
        free, draws = (
            np.arange(self.parameters.size) != LENGTH,
            np.tile(self.parameters, (count, 1)),
        )
        root = np.linalg.cholesky(np.linalg.inv(self.information[np.ix_(free, free)]))
        draws[:, free] += rng.normal(size=(count, len(root))) @ root.T
        return draws


class Given:
    """Some curves' processes, given their rows and the rest of the curves, g.

    A process is normal, with the mean `intercept` - `response` g.
    """

    def __init__(self, process: Process, precision: Squares, linear: PerPoint):
        """From the rows' evidence about the whole curves. The precisions' array is reused."""
        self.process, grid = process, process.grid
        bands = np.zeros((len(process.bands), grid, len(linear))) + process.bands[..., None]
        for band, own in enumerate(bands[:grid]):
            own[: grid - band] += precision[:, :grid, :grid].diagonal(band, 1, 2).T
        self.root = banded.cholesky(bands)
        self.covariance = _inverse(self.root)
        self.response = self.covariance @ precision[:, :grid]
        self.intercept = (self.covariance @ linear[:, :grid, None])[..., 0]
        # What is left of the evidence, for g:
        self.linear = linear - (linear[:, None, :grid] @ self.response)[:, 0]
        precision -= precision[..., :grid] @ self.response
        self.precision = precision

    @property
    def on_points(self) -> Squares:
        """The covariances, with zeros for the terms' coefficients."""
        terms = 0, self.linear.shape[1] - self.process.grid
        return np.pad(self.covariance, ((0, 0), terms, terms)) if terms[1] else self.covariance

    def draw(
        self, rng: np.random.Generator, curves: Float[np.ndarray, "curve point draw"]
    ) -> Float[np.ndarray, "curve grid draw"]:
        """Given these draws of g, and in their precision."""
        root, response, intercept = (
            x.astype(curves.dtype)
            for x in (np.linalg.cholesky(self.covariance), self.response, self.intercept)
        )
        normal = rng.standard_normal((*intercept.shape, curves.shape[-1]), curves.dtype)
        return intercept[..., None] - response @ curves + root @ normal

    def mean(self, curves: PerPoint) -> Float[np.ndarray, "curve grid"]:
        return self.intercept - (self.response @ curves[..., None])[..., 0]

    def whole(
        self, curves: PerPoint, covariance: Squares, scores: Squares
    ) -> tuple[PerPoint, Squares, Slopes]:
        """The whole curves' means and covariances, from those of g, whose array is reused."""
        grid, mean = self.process.grid, self.mean(curves)
        cross = self.response @ covariance
        own = cross @ self.response.mT
        own += self.covariance
        covariance[:, :grid] -= cross
        covariance[..., :grid] -= cross.mT
        covariance[:, :grid, :grid] += own
        curves = curves + np.pad(mean, ((0, 0), (0, curves.shape[1] - grid)))
        return curves, covariance, self._slopes(mean, own.sum(0), scores)

    def _slopes(self, mean: np.ndarray, variances: np.ndarray, scores: Squares) -> Slopes:
        """By Fisher's identity, and the average information of Gilmour, Thompson and Cullis (1995).

        `scores` is a root of the part of g's covariance that is due to them.
        """
        process, (curves, grid) = self.process, mean.shape
        excess = mean.T @ mean + variances - curves * process.covariance
        gradient = -np.tensordot(process.precision_slopes, excess) / 2
        shifts = np.tensordot(mean, process.precision_slopes @ process.covariance, (1, 1))
        pushed = shifts @ self.precision[:, :grid]
        absorbed = pushed @ scores
        information = np.tensordot(pushed[..., :grid], shifts, ([0, 2], [0, 2]))
        information -= np.tensordot(absorbed, absorbed, ([0, 2], [0, 2]))
        return Slopes(gradient, information / 2)


def _inverse(root: Float[np.ndarray, "band grid curve"]) -> Squares:
    """(LLᵀ)⁻¹. Each row to the right of the diagonal follows from the few below it."""
    bands, size, curves = root.shape
    inverse = np.zeros((size + bands, size + bands, curves))
    weights = np.array([-banded.shift(root[b], b, 0) / root[0] for b in range(1, bands)])
    for j in reversed(range(size)):
        near, later = slice(j + 1, j + bands), slice(j + 1, size)
        row = np.einsum("bc,blc->lc", weights[:, j], inverse[near, later])
        inverse[j, later] = inverse[later, j] = row
        inverse[j, j] = root[0, j] ** -2 + (weights[:, j] * inverse[j, near]).sum(0)
    return np.ascontiguousarray(inverse[:size, :size].transpose(2, 0, 1))
