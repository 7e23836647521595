"""Ordered categories: y counts the cut points below a latent N(f, 1).

The first cut point is 0, and the nuisance parameters are the logs of the gaps to the others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import special

from nemo_jax._core.arrays import (
    Array,
    log_normal_mass,
    namespace,
    normal_quantile,
    truncated_normal_mean,
)
from nemo_jax._core.likelihood import PerRow, Variates
from nemo_jax._families.base import Family, Link
from nemo_jax._table import response
from nemo_jax._table.response import Accepted


def _interval(value: PerRow, nuisance: Array) -> tuple[PerRow, PerRow]:
    xp = namespace(value, nuisance)
    ends = xp.array([-np.inf, 0, np.inf], nuisance.dtype)
    cuts = xp.concatenate([ends[:2], xp.cumsum(xp.exp(nuisance)), ends[2:]])
    level = value.astype(np.int32)
    return cuts[level], cuts[level + 1]


def grades_of(levels: tuple) -> np.ndarray:
    """The number that stands for each category: its own, if all are numbers that rise."""
    numbers = all(type(level) in (int, float) for level in levels)
    return np.array(
        levels if numbers and sorted(levels) == list(levels) else range(len(levels)), float
    )


class OrdinalLink(Link):
    """Its likelihood and draws are of positions in the order of the categories, from 0.

    Its means are of the `grades`, which are the categories' own numbers if they have any.
    """

    parameters, by_draw = ("cut_points",), ("cuts", "ends")

    def __init__(self, cuts: np.ndarray, grades: np.ndarray | None = None):
        self.cuts, self.grades = cuts, np.arange(cuts.shape[1] + 1.0) if grades is None else grades
        self.ends = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return self.average(predictor, np.zeros(()))

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        spread, steps = np.sqrt(1 + sd**2), zip(np.diff(self.grades), self.cuts.T, strict=True)
        rises = (step * special.ndtr((centre - cut[:, None]) / spread) for step, cut in steps)
        return self.grades[0] + sum(rises)

    def stated(self, value: np.ndarray) -> np.ndarray:
        return np.interp(value, np.arange(self.grades.size), self.grades)

    def rough_quantile(
        self, share: float, centre: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        guess = self.simulate(np.random.default_rng(0), centre, special.ndtri(share) * sd)
        return guess, np.ones_like(guess)

    def cdf(self, value: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        end = np.broadcast_to(value + 1, centre.shape).clip(0, self.ends.shape[1] - 1).astype(int)
        return special.ndtr((np.take_along_axis(self.ends, end, 1) - centre) / np.sqrt(1 + sd**2))

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        level = value.astype(int)
        return log_normal_mass(self.ends[:, level] - predictor, self.ends[:, level + 1] - predictor)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        return np.sum([predictor + normal > cut[:, None] for cut in self.cuts.T], 0, dtype=float)

    def whole_band(self, band: Callable[[np.ndarray], Any], predictor: np.ndarray) -> np.ndarray:
        return np.clip(band(self.mean(predictor)), self.grades[0], self.grades[-1])


class Ordinal(Family):
    accepts = Accepted("ordinal", response.ordered, ordered=True)
    link, scale = OrdinalLink, "latent"

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        cuts = np.pad(np.exp(nuisance).cumsum(-1), ((0, 0), (0, 0), (1, 0)))
        return {"cut_points": (("cut",), cuts)}

    def judged(self, draws: xr.Dataset) -> dict[str, np.ndarray]:
        return {"cut_points": draws["cut_points"].to_numpy()[..., 1:]}  # the first is 0

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        lower, upper = _interval(value, nuisance)
        return log_normal_mass(lower - predictor, upper - predictor)

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        lower, upper = _interval(value, nuisance)
        return truncated_normal_mean(lower - predictor, upper - predictor)

    def augment(
        self, random: Variates, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, None]:
        """z ~ N(f, 1), truncated to the interval of its category."""
        lower, upper = _interval(value, nuisance)
        return predictor + random.truncated_normal(lower - predictor, upper - predictor), None

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        lower, upper = _interval(value, nuisance)
        xp = namespace(lower)
        return xp.where(value == 0, -1, xp.where(xp.isinf(upper), lower + 1, (lower + upper) / 2))

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        xp = namespace(frequencies)
        shares = xp.cumsum(frequencies + 0.5) / (frequencies + 0.5).sum()
        return xp.log(1.4 * xp.diff(normal_quantile(shares[:-1])))

    def stretch_nuisance(self, nuisance: Array, log_growth: Array) -> Array:
        return nuisance + log_growth
