"""Values that are the predictor plus noise."""

from typing import Any

import numpy as np
from jaxtyping import Array

from nemo_jax._families.base import Family, Link
from nemo_jax._table import response
from nemo_jax._table.response import Coded
from nemo_jax._table.table import Table
from nemo_jax.gibbs._moves.sigma import draw_sigma
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import Pseudo
from nemo_jax.gibbs._target.likelihood import PerRow
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State


class GaussianLink(Link):
    parameters = ("sigma",)

    def __init__(self, sigma: np.ndarray):
        self.sigma = sigma[:, None]

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return -(((value - predictor) / self.sigma) ** 2 + np.log(2 * np.pi)) / 2 - np.log(
            self.sigma
        )

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        return predictor + self.sigma * normal

    def slope(self, predictor: np.ndarray) -> float:
        return 1.0

    def precision(self) -> np.ndarray:
        return self.sigma**-2


class Gaussian(Family):
    name, link, direct = "gaussian", GaussianLink, True

    def read(self, table: Table, name: str) -> Coded:
        return response.continuous(table, name)

    def amplitudes(self, scale: float | None, level: float) -> tuple[float, float]:
        return scale or 1.0, scale or 1.0

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        return {"sigma": ((), sigma)}

    def observe(self, random: Randomness, state: State, problem: Problem) -> Pseudo:
        return Pseudo(problem.rows.value, None)

    def finish(self, random: Randomness, state: State, problem: Problem) -> State:
        return draw_sigma(random, state, problem)

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return value
