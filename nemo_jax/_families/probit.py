"""Binary values, P(y = 1) = Φ(f), by Albert and Chib's truncated normals."""

from typing import Any

import numpy as np
from scipy import special

from nemo_jax._core.arrays import Array, log_normal_cdf, log_normal_cdf_slope
from nemo_jax._core.likelihood import PerRow, Variates
from nemo_jax._families.base import Family, Link
from nemo_jax._table import response
from nemo_jax._table.response import Accepted


def _log_likelihood(value: Any, predictor: Any) -> Any:
    return log_normal_cdf((2 * value - 1) * predictor)


class ProbitLink(Link):
    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return special.ndtr(predictor)

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return special.ndtr(centre / np.sqrt(1 + sd**2))

    def cdf(self, value: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.select([value < 0, value < 1], [0, self.average(-centre, sd)], 1)

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return _log_likelihood(value, predictor)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        return (special.ndtr(normal) < self.mean(predictor)).astype(float)


class Probit(Family):
    accepts = Accepted("probit", response.binary)
    link, scale = ProbitLink, "probit"

    def mean_name(self, column: str, levels: tuple) -> str:
        return f"P({column} = {levels[1]})"

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return _log_likelihood(value, predictor)

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        side = 2 * value - 1
        return side * log_normal_cdf_slope(side * predictor)

    def augment(
        self, random: Variates, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow | None]:
        """z ~ N(f, 1), truncated to the side of zero that y names."""
        side = 2 * value - 1
        return predictor + side * random.normal_above(-side * predictor), None

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return 3 * value - 1.5
