"""The likelihood of the means, the last level's loadings and σ, given any outer level's scores."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.arrays import join
from nemo_jax._core.data import Evidence
from nemo_jax.gibbs._kernels.marginal_hmc.density import Functions, MarginalLikelihood, PerOutcome
from nemo_jax.gibbs._model.evidence import without
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import (
    ScoreConditional,
    integrate_scores,
    score_coupling,
    score_likelihood,
)


class LastLevelLikelihood(MarginalLikelihood):
    """Its functions are the `moving_functions`."""

    def __init__(self, position: Position, problem: Problem):
        evidence = net_evidence(position, problem)
        if outer := problem.factors - problem.levels[-1].factors:
            scores = position.scores(problem)[:outer]
            parts = (x.functions[:, 1 : 1 + outer] @ scores for x in position.outcomes)
            evidence = list(map(without, evidence, parts))
        self.evidence: list[Evidence]
        super().__init__(
            position, problem, problem.levels[-1:], evidence, position.levels[-1].slopes
        )

    def information(
        self, functions: Functions, sigmas: PerOutcome
    ) -> tuple[list[Array], PerOutcome]:
        """Each outcome's expected information about its mean and about a loading, (2, grid, grid).

        The second result is the degrees of freedom that each outcome spends on the scores.
        """
        problem, pieces = self.problem, self.position.by_outcome(functions)
        likelihood = score_likelihood(pieces, list(sigmas), self.evidence)
        given = ScoreConditional.of(problem, problem.levels[-1], likelihood)
        matrices, spent = [], []
        for piece, sigma, evidence in zip(pieces, sigmas, self.evidence, strict=True):
            loadings = piece[:, 1:]
            coupling = score_coupling(loadings, sigma, evidence)
            _, lost, regained = integrate_scores(problem, given, coupling)
            free = banded.densify(problem.total(evidence.bands.sum(-1))) / sigma**2 - lost
            matrices.append(jnp.stack([free + regained, free]))
            known = banded.pairings(evidence.bands, loadings.T, loadings.T) / sigma**2
            spent.append(problem.total((known / (1 + known)).sum()))
        return matrices, jnp.stack(spent)


def moving_functions(position: Position) -> Float[Array, "point function"]:
    """The means and the last level's loadings, over all outcomes' grids."""
    means = jnp.concatenate([parameters.functions[:, :1] for parameters in position.outcomes])
    return join([means, position.loadings(len(position.levels) - 1)], 1)


def with_moving_functions(
    position: Position, functions: Float[Array, "point function"]
) -> Position:
    held = slice(1, position.columns(len(position.levels) - 1).start)
    for number, piece in enumerate(position.by_outcome(functions)):
        outer = position.outcomes[number].functions[:, held]
        whole = join([piece[:, :1], outer, piece[:, 1:]], 1)
        position = position.with_outcome(number, functions=whole)
    return position
