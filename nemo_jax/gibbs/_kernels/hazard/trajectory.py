"""The hazard, as a regression on the curves' own scores."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax.gibbs._kernels.association import AssociationHMC, Coefficients, OnScores
from nemo_jax.gibbs._kernels.base import Phase, Step, Tuning
from nemo_jax.gibbs._kernels.scores_hmc import Rotation
from nemo_jax.gibbs._model.hazard import Reading
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import PerUnit
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_products


@dataclass(frozen=True)
class HazardHMC(AssociationHMC):
    """A Hamiltonian trajectory of the hazard's coefficients and the curves' scores.

    It integrates the hazard's auxiliary variables out, so no later kernel may move the curves.
    """

    label = "endpoint_hazard"

    def regression(self, problem: Problem) -> OnScores:
        return _Hazard(problem)

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        return super().step(random, position._replace(pulls=()), problem, tuning, phase)


class _Hazard:
    """Its coefficients are the standard normals."""

    def __init__(self, problem: Problem):
        assert problem.hazard is not None
        self.problem, self.hazard = problem, problem.hazard
        self.level, self.size = len(problem.levels) - 1, len(problem.hazard.root)
        self.outcomes: tuple[int, ...] = ()

    def prior(self, position: Position) -> tuple[Array, Coefficients]:
        return jnp.eye(self.size, dtype=self.problem.dtype), position.hazard[0]

    def moved(self, position: Position, change: Coefficients, deviations: PerUnit) -> Position:
        moved = position._replace(hazard=(position.hazard[0] + change,))
        return moved.with_scores(self.level, deviations=deviations)

    def likelihood(self, position: Position) -> tuple[Array, Coefficients, PerUnit]:
        hazard, reading = self.hazard, Reading.of(position, self.problem)
        log_odds = reading.log_odds
        slopes = hazard.slopes(log_odds)
        by_interval = slopes.sum(1)
        on_functions = sum_products(by_interval, reading.weights)
        on_terms = jnp.einsum("cjf,tjf->cjt", on_functions, reading.regressors)
        on_records = jnp.einsum("cpjn,opjn->cjo", slopes, hazard.records)
        value, gradient = self.problem.total(
            (
                hazard.log_likelihood(log_odds).sum(),
                hazard.on_normals(join([on_terms, on_records], -1)),
            )
        )
        loadings = reading.last_loadings(self.problem)
        return value, gradient, jnp.tensordot(loadings, by_interval, ((0, 1), (0, 1)))

    def information(self, position: Position) -> Float[Array, "coefficient coefficient"]:
        reading = Reading.of(position, self.problem)
        curvatures = self.hazard.curvatures(reading.log_odds)
        return self.problem.total(
            self.hazard.information(curvatures, reading.regressors @ reading.weights)
        )

    def log_stiffness(self, position: Position, rotation: Rotation) -> Float[Array, ""]:
        """It goes by the variance that the curves leave to an average subject's log odds."""
        problem = self.problem
        summed, count = problem.total((rotation.given.covariance.sum(-1), problem.counted.sum()))
        loadings = Reading.of(position, problem).last_loadings(problem)
        return jnp.log1p((loadings @ summed * loadings).sum(-1).mean() / count) / 2
