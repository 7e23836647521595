"""What the optimisation changes. The columns of `functions` go with a curve's weights:

1, its covariates, its subject's scores (with visits), its own scores
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.data import Data
from nemo_jax._approximate.sites import Sites
from nemo_jax._core.noise import Parts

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
    between: int  # the number of the subjects' factors, with visits
    smoothness: list[list[Smoothness]]  # by outcome: of the mean, then of the loadings by level
    # The mean-field posterior of each function: its covariance at the cells, and the number of its
    # components that the data determine.
    variances: Float[np.ndarray, "function cell"]
    determined: Float[np.ndarray, " function"]
    roughness: Float[np.ndarray, "function function"]  # E[zᵀz], where z whitens the loadings' prior
    slopes: Float[np.ndarray, "factor covariate"]  # Θ, if effects are not free; else zero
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
    def counts(self) -> tuple[int, int]:
        """The number of factors at each level."""
        return self.between, self.factors - self.between

    @property
    def levels(self) -> tuple[slice, slice]:
        """The columns of the subjects' loadings, and of the curves' own."""
        middle = self.fixed + self.between
        return slice(self.fixed, middle), slice(middle, self.functions.shape[1])

    @property
    def noise(self) -> tuple[Parts[bool], ...]:
        """The parts that each outcome has."""
        return tuple(sites.parts for sites in self.sites)

    def copy(self) -> "Estimate":
        """One that later steps leave alone. The sites replace their arrays, and never edit them."""
        return replace(
            self,
            sites=[copy(sites) for sites in self.sites],
            smoothness=[list(levels) for levels in self.smoothness],
            **{name: getattr(self, name).copy() for name in _EDITED},
        )

    def add_factors(self, counts: tuple[int, int]) -> np.ndarray:
        """Append so many zero loadings at each level. Returns a mark on the new factors."""
        new = np.repeat(
            [False, True, False, True],
            [self.between, counts[0], self.factors - self.between, counts[1]],
        )
        places = np.repeat([level.stop for level in self.levels], counts)
        self.between += counts[0]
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
        self.between = int(kept[: self.between].sum())
        self.functions, self.slopes = self.functions[:, columns], self.slopes[kept]
        self.variances, self.determined = self.variances[columns], self.determined[columns]
        self.roughness = self.roughness[np.ix_(columns, columns)]
        return columns
