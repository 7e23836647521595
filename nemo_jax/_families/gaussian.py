"""Values that are the predictor plus noise."""

from collections.abc import Callable, Iterator
from copy import copy
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from nemo_jax._core import noise
from nemo_jax._core.arrays import Array, log_normal_cdf, log_normal_cdf_slope, namespace
from nemo_jax._core.likelihood import PerRow
from nemo_jax._families.base import Derivatives, Family, Link, NoiseClasses, normal_nodes
from nemo_jax._families.bounds import Bounds
from nemo_jax._families.transforms import IDENTITY, Transform
from nemo_jax._table import response

# Nodes over a gamma precision. They leave the distribution function within 1e-3 of the exact one.
_TAIL_NODES, _SCALE_NODES = 7, 4


def _gamma_nodes(shape: np.ndarray | None, count: int) -> list[tuple[float, Any]]:
    """Weights and nodes for an average over a gamma of mean 1. With no shape, it is just 1."""
    if shape is None:
        return [(1.0, 1.0)]
    nodes, weights = normal_nodes(count)
    quantiles = [special.gammaincinv(shape, share) / shape for share in special.ndtr(nodes)]
    return list(zip(weights, quantiles, strict=True))


def _log_kernel(z: Any, side: Any) -> Any:
    """Of standardised residuals. A limit has the probability that the truth lies beyond it."""
    xp = namespace(z)
    if xp is np and not np.any(side):
        return -(z**2) / 2
    return xp.where(side == 0, -(z**2) / 2, log_normal_cdf(-side * z))


def _log_constant(sd: Any, side: Any) -> Any:
    xp = namespace(sd)
    return xp.where(side == 0, -xp.log(sd) - np.log(2 * np.pi) / 2, 0)


def _from_classes(classes: NoiseClasses, normal: np.ndarray) -> np.ndarray:
    """A normal's place in its distribution picks the class, and then the place within that."""
    rest, drawn = special.ndtr(normal), np.zeros(())
    for share, mean, sd in zip(*classes, strict=True):
        within = (rest / np.maximum(share, 1e-300)).clip(1e-12, 1 - 1e-12)
        drawn, rest = np.where(rest >= 0, mean + sd * special.ndtri(within), drawn), rest - share
    return drawn


class GaussianLink(Link):
    """Noise that is normal or Student t, with a scale for each draw and perhaps for each row."""

    parameters = ("sigma",)
    optional = ("noise_scale", "noise_df", "noise_spread")
    by_draw, longest_step = ("sigma", "on_grid", "spread", "df", "_constant"), np.inf

    def __init__(
        self,
        sigma: np.ndarray,
        noise_scale: np.ndarray | None = None,
        noise_df: np.ndarray | None = None,
        noise_spread: np.ndarray | None = None,
    ):
        self.sigma, self.on_grid, self.spread = sigma[:, None], noise_scale, noise_spread
        self.df, self.side = None if noise_df is None else noise_df[:, None], np.zeros(1)
        self.is_concave = self.df is None
        self.classes: NoiseClasses | None = None
        self._constant = None if self.df is None else noise.log_student_constant(1 / self.df)

    def for_rows(self, reader: Callable[[], np.ndarray], side: np.ndarray) -> "GaussianLink":
        own = copy(self)
        own.side = side
        if self.on_grid is not None:
            own.sigma = np.exp(reader() @ np.log(self.on_grid).T).T
        return own

    def scaled(self, by: np.ndarray) -> "GaussianLink":
        own = copy(self)
        own.sigma, own.spread = self.sigma * by, None
        return own

    def shaped(self, classes: NoiseClasses) -> "GaussianLink":
        own = copy(self)
        own.classes = classes
        return own

    def without_noise(self, rows: np.ndarray) -> "GaussianLink":
        own = copy(self)
        own.sigma = self.sigma * ~rows
        return own

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def noise_variance(self) -> np.ndarray:
        return self.sigma**2 * (1 if self.df is None else self.df / (self.df - 2))

    def cdf(self, value: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Heavy tails, and a subject's unknown scale, each give the noise a gamma precision."""
        distance, total = value - centre, np.zeros_like(centre)
        # At a time when all values are tied there is no spread, and round-off must not count.
        least = (1e-9 * centre) ** 2 + 1e-200
        for weight, shift, variance in self._normals():
            total += weight * special.ndtr((distance - shift) / np.sqrt(sd**2 + variance + least))
        return total

    def _normals(self) -> Iterator[tuple[Any, Any, np.ndarray]]:
        """The weights, means and variances of normals that make up the noise."""
        if self.classes is not None:
            for share, mean, sd in zip(*self.classes, strict=True):
                yield share, mean * self.sigma, (sd * self.sigma) ** 2
            return
        tails = _gamma_nodes(None if self.df is None else self.df / 2, _TAIL_NODES)
        scales = _gamma_nodes(
            None if self.spread is None else noise.subject_shape(self.spread[:, None]), _SCALE_NODES
        )
        for (weight, precision), (other_weight, other) in product(tails, scales):
            yield weight * other_weight, 0, self.sigma**2 / (precision * other)

    def rough_quantile(
        self, share: float, centre: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        spread = np.sqrt(sd**2 + self.sigma**2) + 1e-9 * abs(centre) + 1e-100
        return centre + special.ndtri(share) * spread, spread / 4

    def slope(self, predictor: np.ndarray) -> np.ndarray | float:
        return 1.0

    def standardise(self, residual: np.ndarray) -> np.ndarray:
        return residual / self.sigma

    def is_normal(self, side: np.ndarray) -> np.ndarray:
        return (side == 0) & (self.df is None)

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        """A Student t is what the sweep's normal becomes without the row's gamma precision."""
        z, df = (value - predictor) / self.sigma, self.df
        if df is None:
            return _log_kernel(z, self.side) + _log_constant(self.sigma, self.side)
        by_row = noise.log_student_kernel(1 / df, z**2)
        by_row += self._constant - np.log(self.sigma)
        if (limit := np.flatnonzero(self.side)).size:
            by_row[:, limit] = self._log_beyond(self.side[limit] * z[:, limit])
        return by_row

    def _log_beyond(self, z: np.ndarray) -> np.ndarray:
        if self.df is None:
            return special.log_ndtr(-z)
        # Before a t's tail underflows, go on by its power law.
        near = np.minimum(z, edge := np.sqrt(self.df) * np.exp(np.minimum(600 / self.df, 100)))
        power = np.log(self.df + np.maximum(z, edge) ** 2) - np.log(self.df + edge**2)
        return np.log(special.stdtr(self.df, -near)) - self.df / 2 * power

    def believed(self, value: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return value + 0 * expected

    def row_precision(self, residual: np.ndarray) -> np.ndarray | float:
        if self.df is None:
            return 1.0
        return noise.row_precision(1 / self.df, self.standardise(residual) ** 2)

    def expand(self, value: np.ndarray, predictor: np.ndarray) -> Derivatives:
        """A t's own curvature changes sign, so this takes a share of the row's weight instead.

        That share gives the Fisher information on average (Lange, Little and Taylor 1989).
        """
        residual = value - predictor
        weight = self.row_precision(residual) / self.sigma**2 + 0 * residual
        curvature = weight if self.df is None else weight * ((self.df + 1) / (self.df + 3))
        if not self.side.any():
            return Derivatives(self.log_likelihood(value, predictor), weight * residual, curvature)
        found = self._differences(value, predictor, 0.01 * self.sigma)
        is_weighted = (self.side == 0) if self.df is None else (self.side * residual >= 0)
        return Derivatives(
            found.height,
            np.where(self.side == 0, weight * residual, found.slope),
            np.where(is_weighted, curvature, found.curvature),
        )

    def complete(
        self, rng: np.random.Generator, value: np.ndarray, predictor: np.ndarray
    ) -> np.ndarray:
        if not self.side.any():
            return value
        z = self.side * (value - predictor) / self.sigma
        beyond = np.exp(self._log_beyond(z)).clip(1e-300) * (1 - rng.random(z.shape))
        drawn = -(special.ndtri(beyond) if self.df is None else special.stdtrit(self.df, beyond))
        return np.where(self.side, predictor + self.side * self.sigma * np.maximum(drawn, z), value)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        if self.classes is not None:
            normal = _from_classes(self.classes, normal)
        elif self.df is not None and normal.shape[-1] == 1:  # keep the normals' even spacing
            normal = special.stdtrit(self.df, special.ndtr(normal))
        elif self.df is not None:
            normal = normal / np.sqrt(rng.chisquare(self.df, normal.shape) / self.df)
        return predictor + self.sigma * normal


class TransformedLink(GaussianLink):
    """Its means are in the user's units. Its likelihood and draws are of transformed values.

    Those may pass the bounds, and the values that are stated do not.
    """

    def __init__(
        self, transform: Transform, bounds: Bounds, *parameters: np.ndarray, **options: np.ndarray
    ):
        super().__init__(*parameters, **options)
        self.transform, self.bounds, self.is_skewed = transform, bounds, transform is not IDENTITY

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return self.average(predictor, np.zeros(()))

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Heavy tails count as a normal of their variance, since exp of a t has no mean."""
        normals = self._normals() if self.classes else [(1, 0, self.noise_variance())]
        return np.asarray(
            sum(
                weight * self.bounds.mean(self.transform, centre + shift, sd**2 + variance)
                for weight, shift, variance in normals
            )
        )

    def slope(self, predictor: np.ndarray) -> np.ndarray | float:
        return Link.slope(self, predictor)

    def stated(self, value: np.ndarray) -> np.ndarray:
        return self.bounds.recorded(self.transform.back(value))


class Gaussian(Family):
    accepts, link, is_gaussian = response.NUMBERS, GaussianLink, True

    def amplitudes(self, scale: float | None, level: float) -> tuple[float, float]:
        return scale or 1.0, scale or 1.0

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        return {"sigma": ((), sigma)}

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Any) -> PerRow:
        side, sd = nuisance
        return _log_kernel((value - predictor) / sd, side)

    def log_constant(self, value: PerRow, nuisance: Any) -> PerRow:
        side, sd = nuisance
        return _log_constant(sd, side)

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Any) -> PerRow:
        (side, sd), z = nuisance, (predictor - value) / nuisance[1]
        return namespace(z).where(side == 0, -z, side * log_normal_cdf_slope(side * z)) / sd

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return value
