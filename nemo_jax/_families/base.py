"""What a family of observations supplies. `Likelihood` has its part of the sweep."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from nemo_jax._table.response import Coded
from nemo_jax._table.table import Table
from nemo_jax.gibbs._target.likelihood import Likelihood


class Link(ABC):
    """A family's observation model at a fit's draws, in NumPy. Arrays end in (draw, row)."""

    parameters: ClassVar[tuple[str, ...]] = ()  # the posterior variables that it is made from
    concave: ClassVar[bool] = True  # the log likelihood, in the predictor

    @abstractmethod
    def mean(self, predictor: np.ndarray) -> np.ndarray: ...

    def slope(self, predictor: np.ndarray) -> np.ndarray | float:
        """The mean's derivative in the predictor."""
        return (self.mean(predictor + 1e-4) - self.mean(predictor - 1e-4)) / 2e-4

    def estimate(self, means: np.ndarray) -> np.ndarray:
        """One number for draws of a subject's expected value."""
        return means.mean(0)

    def whole_band(self, band: Callable[[np.ndarray], Any], predictor: np.ndarray) -> np.ndarray:
        """A simultaneous band of the mean, which cannot leave the response's range."""
        return self.mean(np.array(band(predictor)))

    def precision(self) -> np.ndarray | None:
        """Of the noise, if values are the predictor plus Gaussian noise."""
        return None

    @abstractmethod
    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        """Observations, made from the given standard normals where one is enough."""


class Family(Likelihood):
    """The values that a family accepts, its parameters as users see them, and its labels."""

    name: ClassVar[str]
    link: ClassVar[type[Link]]
    scale: ClassVar[str | None] = None  # of the predictor, as an axis names it

    @abstractmethod
    def read(self, table: Table, name: str) -> Coded:
        """A column's values as numbers, and the labels that they stand for."""

    def amplitudes(self, scale: float | None, level: float) -> tuple[float, float]:
        """The half-normal scales of the mean's and the loadings' amplitudes.

        A predictor of ±4 spans nearly all of a link's range. `level` is the mean of the values.
        """
        return scale or 2.0, scale or 2.0

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        """`link.parameters` as (further dimensions, draws), from σ in the user's units."""
        return {}

    def judged(self, draws: xr.Dataset) -> dict[str, np.ndarray]:
        """The parameters that the verdict covers."""
        return {name: draws[name].to_numpy() for name in self.link.parameters}

    @property
    def title(self) -> str:
        return self.name

    def mean_name(self, column: str, levels: tuple) -> str:
        """What an axis calls the expected value."""
        return column

    def ticks(self, levels: tuple) -> tuple:
        """The labels of 0, 1, 2, ... on that axis, if the values are ordered categories."""
        return ()
