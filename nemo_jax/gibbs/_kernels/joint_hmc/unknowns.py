"""What the trajectory moves, for the one outcome of the curves and at the last level."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem


class Unknowns(NamedTuple):
    functions: Float[Array, "grid function"]  # the mean and the loadings
    deviations: Float[Array, "factor curve"]
    slopes: Float[Array, "factor covariate"]  # These stay as they are.
    nuisance: Float[Array, "nuisance"]

    @classmethod
    def of(cls, position: Position) -> "Unknowns":
        deviations, slopes, _ = position.levels[-1]
        [own, *_] = position.outcomes
        return cls(own.functions[:, _columns(position)], deviations, slopes, own.nuisance)

    def into(self, position: Position) -> Position:
        functions = position.outcomes[0].functions.at[:, _columns(position)].set(self.functions)
        position = position.with_outcome(0, functions=functions, nuisance=self.nuisance)
        return position.with_scores(-1, deviations=self.deviations)

    @property
    def loadings(self) -> Float[Array, "grid factor"]:
        return self.functions[:, 1:]

    def multipliers(self, problem: Problem) -> Float[Array, "function curve"]:
        scores = self.deviations + self.slopes @ problem.covariates
        return join([problem.counted[None], scores])


def _columns(position: Position) -> np.ndarray:
    return np.r_[MEAN, position.columns(len(position.levels) - 1)]
