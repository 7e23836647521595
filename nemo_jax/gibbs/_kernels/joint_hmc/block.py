"""What the trajectory moves, for the one outcome and at the last level."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg


class Block(NamedTuple):
    functions: Float[Array, "grid function"]  # the mean and the loadings
    deviations: Float[Array, "factor curve"]
    slopes: Float[Array, "factor covariate"]  # These only turn with the factors.
    nuisance: Float[Array, "nuisance"]

    @classmethod
    def of(cls, position: Position) -> "Block":
        deviations, slopes, _ = position.levels[-1]
        functions = hamiltonian.moving_functions(position)
        return cls(functions, deviations, slopes, position.outcomes[0].nuisance)

    def into(self, position: Position) -> Position:
        position = hamiltonian.with_moving_functions(position, self.functions)
        position = position.with_scores(-1, deviations=self.deviations, slopes=self.slopes)
        return position.with_outcome(0, nuisance=self.nuisance)

    @property
    def loadings(self) -> Float[Array, "grid factor"]:
        return self.functions[:, 1:]

    def multipliers(self, problem: Problem) -> Float[Array, "function curve"]:
        scores = self.deviations + self.slopes @ problem.covariates
        return linalg.join([problem.counted[None], scores])

    def rotated(self, rotation: Float[Array, "factor factor"]) -> "Block":
        functions = jnp.hstack([self.functions[:, :1], self.loadings @ rotation])
        return Block(
            functions, rotation.T @ self.deviations, rotation.T @ self.slopes, self.nuisance
        )
