"""The likelihood of the functions and σ given the auxiliary variables, without the scores.

Gibbs steps crawl when scores and functions pin each other, as they do if subjects have few precise
points.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels.hamiltonian import outer_part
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
from nemo_jax.gibbs._model.statistics import Statistics
from nemo_jax.gibbs._numerics import banded

Functions = Float[Array, "point function"]  # the means and the last level's loadings
PerOutcome = Float[Array, "outcome"]


class MarginalLikelihood:
    """Everything but the functions and σ stays as it is at the position."""

    def __init__(self, position: Position, problem: Problem):
        self.position, self.problem = position, problem
        self.evidence = net_evidence(position, problem)
        if problem.factors > problem.levels[-1].factors:
            parts = [outer_part(position, problem, i) for i in range(len(self.evidence))]
            self.evidence = list(map(without, self.evidence, parts))
        self.counts, self.squares = problem.total(
            (
                jnp.stack([outcome.rows.present.sum() for outcome in problem.outcomes]),
                jnp.stack([evidence.squares.sum() for evidence in self.evidence]),
            )
        )
        self.explained = position.levels[-1].slopes @ problem.covariates

    def _conditional(self, functions: Functions, sigmas: PerOutcome) -> ScoreConditional:
        pieces = self.position.by_outcome(functions)
        likelihood = ScoreLikelihood.of(pieces, list(sigmas), self.evidence)
        if len(self.problem.covariates):
            likelihood = likelihood.beyond(self.explained)
        return ScoreConditional.of(self.problem, self.problem.levels[-1], likelihood)

    def evaluate(self, functions: Functions, sigmas: PerOutcome) -> tuple[Array, Functions, Array]:
        """The log likelihood with σ's prior, and its gradients in the functions and in log σ.

        The gradients are expectations over the scores, by Fisher's identity. They ignore what the
        constraint on the sum does to the covariances, which is harmless: they only steer.
        """
        problem, given = self.problem, self._conditional(functions, sigmas)
        log_density = given.log_marginal + given.log_sum_factor(given.mean, problem)
        scores = given.constrain(given.mean, problem) + self.explained
        weights = jnp.concatenate([problem.counted[None], scores])
        on_functions, on_sigmas = [], []
        for i, piece in enumerate(self.position.by_outcome(functions)):
            sigma, prior = sigmas[i], problem.outcomes[i].prior.sigma
            log_density += prior.log_density(sigma) - self.counts[i] * jnp.log(sigma)
            sums = Statistics.of(problem, self.evidence[i], sigma, weights, given.covariance)
            gradient = sums.gradient(piece)
            misfit = self.squares[i] / sigma**2 - (piece * (sums.linear + gradient)).sum()
            on_functions.append(gradient)
            on_sigmas.append(misfit - self.counts[i] + 2 * (prior.rate / sigma**2 - prior.shape))
        return log_density, jnp.concatenate(on_functions), jnp.stack(on_sigmas)

    def information(
        self, functions: Functions, sigmas: PerOutcome
    ) -> tuple[list[Array], PerOutcome]:
        """Each outcome's expected information about its mean and about a loading, (2, grid, grid).

        The second result is the degrees of freedom that each outcome spends on the scores.
        """
        problem, given = self.problem, self._conditional(functions, sigmas)
        matrices, spent = [], []
        for piece, sigma, evidence in zip(
            self.position.by_outcome(functions), sigmas, self.evidence, strict=True
        ):
            loadings = piece[:, 1:]
            coupling = score_coupling(loadings, sigma, evidence)
            _, lost, regained = integrate_scores(problem, given, coupling)
            free = banded.densify(problem.total(evidence.bands.sum(-1))) / sigma**2 - lost
            matrices.append(jnp.stack([free + regained, free]))
            known = banded.pairings(evidence.bands, loadings.T, loadings.T) / sigma**2
            spent.append(problem.total((known / (1 + known)).sum()))
        return matrices, jnp.stack(spent)
