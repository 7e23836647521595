"""The likelihood of the functions and σ given the auxiliary variables, without the scores."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.data import Evidence, Level
from nemo_jax._core.scores import Elimination
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import ScoreConditional, score_likelihood
from nemo_jax.gibbs._model.serial import Integrated
from nemo_jax.gibbs._model.statistics import Statistics, expected_products

Functions = Float[Array, "point function"]  # the mean and the loadings, on all outcomes' grids
PerOutcome = Float[Array, "outcome"]


class MarginalLikelihood:
    """Of the means and some levels' loadings, given each outcome's evidence and the slopes."""

    def __init__(
        self,
        position: Position,
        problem: Problem,
        levels: Sequence[Level],
        evidence: Sequence[Evidence | Integrated],
        slopes: Float[Array, "factor covariate"],
    ):
        self.position, self.problem, self.levels, self.evidence = (
            position,
            problem,
            levels,
            evidence,
        )
        rows = jnp.stack([outcome.rows.present.sum() for outcome in problem.outcomes])
        self.counts, self.squares = problem.total(
            (rows, {i: x.squares.sum() for i, x in enumerate(evidence) if isinstance(x, Evidence)})
        )
        self.explained = slopes @ problem.covariates

    def evaluate(self, functions: Functions, sigmas: PerOutcome) -> tuple[Array, Functions, Array]:
        """The log likelihood with σ's prior, and its gradients in the functions and in log σ.

        The gradients are expectations over the scores, by Fisher's identity. They ignore what the
        constraint on the sum does to the covariances, which is harmless: they only steer.
        """
        problem, pieces = self.problem, self.position.by_outcome(functions)
        likelihood = score_likelihood(pieces, list(sigmas), self.evidence)
        if len(problem.covariates):
            likelihood = likelihood.beyond(self.explained)
        elimination = Elimination(self.levels, likelihood)
        outermost = ScoreConditional.outermost(problem, elimination)
        log_density = outermost.log_marginal + outermost.log_sum_factor(outermost.mean, problem)
        mean = elimination.means(outermost.constrain(outermost.mean, problem))
        covariance = elimination.covariances()  # Padding's meets no evidence.
        weights = jnp.concatenate([problem.counted[None], mean + self.explained])
        on_functions, on_sigmas = [], []
        for i, (piece, evidence) in enumerate(zip(pieces, self.evidence, strict=True)):
            if isinstance(evidence, Integrated):  # Its σ is held.
                gradient = evidence.gradient(piece, weights, expected_products(weights, covariance))
                on_functions.append(problem.total(gradient))
                on_sigmas.append(jnp.zeros_like(log_density))
                continue
            sigma, prior = sigmas[i], problem.outcomes[i].prior.sigma
            log_density += prior.log_density(sigma) - self.counts[i] * jnp.log(sigma)
            sums = Statistics.of(problem, evidence, sigma, weights, covariance)
            gradient = sums.gradient(piece)
            misfit = self.squares[i] / sigma**2 - (piece * (sums.linear + gradient)).sum()
            on_functions.append(gradient)
            on_sigmas.append(misfit - self.counts[i] + 2 * (prior.rate / sigma**2 - prior.shape))
        return log_density, jnp.concatenate(on_functions), jnp.stack(on_sigmas)
