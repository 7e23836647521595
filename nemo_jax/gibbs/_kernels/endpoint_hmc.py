"""An endpoint with a link, as a regression on the scores."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax.gibbs._kernels.association import AssociationHMC, Coefficients, OnScores
from nemo_jax.gibbs._kernels.scores_hmc import Rotation
from nemo_jax.gibbs._model.likelihood import log_likelihood_and_slopes, row_curvatures
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows
from nemo_jax.gibbs._model.scores import PerUnit


@dataclass(frozen=True)
class EndpointHMC(AssociationHMC):
    """A Hamiltonian trajectory of an endpoint's functions and the scores at its level."""

    outcome: int

    label = "endpoint"

    @property
    def name(self) -> str:
        return f"{self.label}_{self.outcome}"

    def regression(self, problem: Problem) -> OnScores:
        return _Endpoint(problem, self.outcome)


class _Endpoint:
    """One of a problem's endpoints, as a regression `OnScores`.

    Its coefficients are the mean at each point, then a constant for each of its level's loadings
    and each effect.
    """

    def __init__(self, problem: Problem, number: int):
        self.problem, self.number, self.outcome = problem, number, problem.outcomes[number]
        assert self.outcome.endpoint_level is not None
        self.level = self.outcome.endpoint_level
        self.outcomes: tuple[int, ...] = (number,)
        self.size = self.outcome.points + problem.levels[self.level].factors
        self.size += len(problem.covariates) * problem.free_effects

    def log_stiffness(self, position: Position, rotation: Rotation) -> Float[Array, ""]:
        squares = (self._loadings(position) ** 2).sum(1)
        return jnp.log1p(self.outcome.prior.quadrature @ squares) / 2

    def prior(self, position: Position) -> tuple[Array, Coefficients]:
        parameters, prior = position.outcomes[self.number], self.outcome.prior
        mean = parameters.basis(prior.mean, MEAN)
        parent = parameters.basis(prior.loadings, position.columns(self.level).start)
        sds, white = [], [mean.whiten(parameters.functions[:, MEAN])]
        for basis, functions in (
            (parent, self._loadings(position)),
            (prior.effects, parameters.effects),
        ):
            direction = basis.whiten(self._constant)
            sd = lax.rsqrt(direction @ direction)
            sds.append(jnp.full(functions.shape[1], sd))
            white.append(sd * basis.whiten(functions.T) @ direction)
        return block_diag(mean.root, jnp.diag(join(sds))), join(white)

    def moved(self, position: Position, change: Coefficients, deviations: PerUnit) -> Position:
        old, columns = position.outcomes[self.number], position.columns(self.level)
        points = len(old.functions)
        shifts = jnp.outer(self._constant, change[points:])
        functions = old.functions.at[:, MEAN].add(change[:points])
        return position.with_scores(self.level, deviations=deviations).with_outcome(
            self.number,
            functions=functions.at[:, columns].add(shifts[:, : len(deviations)]),
            effects=old.effects + shifts[:, len(deviations) :],
        )

    def likelihood(self, position: Position) -> tuple[Array, Coefficients, PerUnit]:
        value, slopes = log_likelihood_and_slopes(position, self.problem, self.number)
        gradient = jnp.append(slopes.sum(1), self._regressors(position) @ slopes.sum(0))
        value, gradient = self.problem.total((value, gradient))
        on_scores = self.problem.by_unit(self.level, self._loadings(position).T @ slopes)
        return value, gradient, on_scores

    def information(self, position: Position) -> Float[Array, "coefficient coefficient"]:
        """Each row reads one point."""
        cells = spread_rows(self.outcome, row_curvatures(position, self.problem, self.number))
        x = self._regressors(position)
        cross = cells @ x.T
        return self.problem.total(
            jnp.block([[jnp.diag(cells.sum(1)), cross], [cross.T, x * cells.sum(0) @ x.T]])
        )

    @property
    def _constant(self) -> Float[Array, "grid"]:
        return (self.outcome.prior.quadrature > 0).astype(self.problem.dtype)

    def _loadings(self, position: Position) -> Float[Array, "grid factor"]:
        return position.outcomes[self.number].functions[:, position.columns(self.level)]

    def _regressors(self, position: Position) -> Float[Array, "constant curve"]:
        scores = position.scores(self.problem)[position.factors(self.level)]
        effects = position.outcomes[self.number].effects.shape[1]
        return join([scores, self.problem.covariates[:effects]])
