"""The likelihood of the means, the last level's loadings and σ, given any outer level's scores."""

import jax.numpy as jnp
from jaxtyping import Array

from nemo_jax.gibbs._kernels.marginal_hmc.density import Functions, MarginalLikelihood, PerOutcome
from nemo_jax.gibbs._model.evidence import without
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import (
    ScoreConditional,
    ScoreLikelihood,
    integrate_scores,
    score_coupling,
)
from nemo_jax.gibbs._numerics import banded


class LastLevelLikelihood(MarginalLikelihood):
    """Its functions are the `hamiltonian.moving_functions`."""

    def __init__(self, position: Position, problem: Problem):
        evidence = net_evidence(position, problem)
        if outer := problem.factors - problem.levels[-1].factors:
            scores = position.scores(problem)[:outer]
            parts = (x.functions[:, 1 : 1 + outer] @ scores for x in position.outcomes)
            evidence = list(map(without, evidence, parts))
        super().__init__(position, problem, evidence, position.levels[-1].slopes)

    def information(
        self, functions: Functions, sigmas: PerOutcome
    ) -> tuple[list[Array], PerOutcome]:
        """Each outcome's expected information about its mean and about a loading, (2, grid, grid).

        The second result is the degrees of freedom that each outcome spends on the scores.
        """
        problem, pieces = self.problem, self.position.by_outcome(functions)
        likelihood = ScoreLikelihood.of(pieces, list(sigmas), self.evidence)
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
