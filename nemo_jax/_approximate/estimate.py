"""What the optimisation changes. The columns of `functions` go with a curve's weights:

1, its covariates, its scores at each level
"""

from copy import copy
from dataclasses import dataclass, replace
from operator import add
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.data import Data
from nemo_jax._approximate.serial import Process
from nemo_jax._approximate.sites import Sites
from nemo_jax._core.arrays import consecutive
from nemo_jax._core.noise import Parts
from nemo_jax._core.predictor import Functions

_EDITED = ("functions", "variances", "determined", "roughness")  # in place, by the M step


class Smoothness(NamedTuple):
    """The hyperparameters of a Gaussian process."""

    length_index: int  # into the prior's table of length scales
    amplitude: float


@dataclass
class Estimate:
    data: Data
    sites: list[Sites]  # for each outcome
    functions: Float[np.ndarray, "point function"]  # the mean, the whole effects and the loadings
    counts: tuple[int, ...]  # of the factors at each level
    smoothness: list[list[Smoothness]]  # by outcome: of the mean, then of the loadings by level
    # The mean-field posterior of each function: its covariance at the cells, and the number of its
    # components that the data determine.
    variances: Float[np.ndarray, "function cell"]
    determined: Float[np.ndarray, " function"]
    roughness: Float[np.ndarray, "function function"]  # E[zᵀz], where z whitens the loadings' prior
    slopes: Float[np.ndarray, "factor covariate"]  # Θ, if effects are not free; else zero
    processes: list[Process | None]  # each outcome's serial process, if it has one
    settled: bool = False
    steps: int = 0

    @property
    def fixed(self) -> int:
        """The number of functions that are not loadings."""
        return self.data.design.shape[1]

    @property
    def loadings(self) -> Float[np.ndarray, "point factor"]:
        return self.functions[:, self.fixed :]

    @property
    def factors(self) -> int:
        return self.loadings.shape[1]

    @property
    def levels(self) -> list[slice]:
        """The columns of each level's loadings."""
        return consecutive([self.fixed, *self.counts])[1:]

    @property
    def factors_by_level(self) -> list[slice]:
        """The same, counted from the first loading."""
        return consecutive(self.counts)

    @property
    def level_of_factor(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def noise(self) -> tuple[Parts[bool], ...]:
        """The parts that each outcome has."""
        pairs = zip(self.sites, self.processes, strict=True)
        return tuple(x.parts._replace(serial=process is not None) for x, process in pairs)

    def curves(
        self, functions: np.ndarray, deviations: np.ndarray, which: slice = slice(None)
    ) -> Float[np.ndarray, "point curve"]:
        """Of functions that are laid out as this estimate's, and (factor, curve) deviations."""
        parts = Functions(functions[:, 0], functions[:, self.fixed :], functions[:, 1 : self.fixed])
        return parts.curves(deviations, self.data.design[which, 1:].T)

    def copy(self) -> "Estimate":
        """One that later steps leave alone. The sites replace their arrays, and never edit them."""
        return replace(
            self,
            sites=[copy(sites) for sites in self.sites],
            processes=list(self.processes),
            smoothness=[list(levels) for levels in self.smoothness],
            **{name: getattr(self, name).copy() for name in _EDITED},
        )

    def set_processes(self, processes: list[Process | None]) -> None:
        """Give the outcomes these, and the cells that go with them."""
        variances, marks = self.data.dense(self.variances), [x is not None for x in processes]
        self.data = self.data.with_dense(marks)
        self.variances = variances[:, *self.data.cells] * np.where(np.equal(*self.data.cells), 1, 2)
        self.processes = processes

    def add_factors(self, counts: tuple[int, ...]) -> np.ndarray:
        """Append so many zero loadings at each level. Returns a mark on the new factors."""
        places = np.repeat([level.stop for level in self.levels], counts)
        new = np.insert(np.zeros(self.factors, bool), places - self.fixed, True)
        self.counts = tuple(map(add, self.counts, counts))
        self.slopes = np.insert(self.slopes, places - self.fixed, 0, 0)
        self.functions = np.insert(self.functions, places, 0, 1)
        self.variances = np.insert(self.variances, places, 0, 0)
        self.determined = np.insert(self.determined, places, 0)
        self.roughness = np.insert(np.insert(self.roughness, places, 0, 0), places, 0, 1)
        columns = self.fixed + np.flatnonzero(new)
        self.roughness[columns, columns] = sum(x.grid for x in self.data.outcomes)  # the prior's
        return new

    def keep_factors(self, kept: np.ndarray) -> np.ndarray:
        """Drop all but the marked factors. Returns the functions that remain."""
        columns = np.flatnonzero(np.r_[np.ones(self.fixed, bool), kept])
        self.counts = tuple(int(kept[level].sum()) for level in self.factors_by_level)
        self.functions, self.slopes = self.functions[:, columns], self.slopes[kept]
        self.variances, self.determined = self.variances[columns], self.determined[columns]
        self.roughness = self.roughness[np.ix_(columns, columns)]
        return columns
