"""The likelihood of the functions and σ given the auxiliary variables, without the scores."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.data import Evidence
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import ScoreConditional, ScoreLikelihood, eliminate_visits
from nemo_jax.gibbs._model.statistics import Statistics
from nemo_jax.gibbs._numerics import batched, linalg

Functions = Float[Array, "point function"]  # the mean and the loadings, on all outcomes' grids
PerOutcome = Float[Array, "outcome"]


def integrate_all_levels(
    problem: Problem, likelihood: ScoreLikelihood
) -> tuple[Float[Array, ""], Float[Array, "factor curve"], Float[Array, "factor factor curve"]]:
    """The log marginal likelihood, and the mean and covariance of each curve's deviations.

    The covariance is what it would be were the subjects' deviations not held to their sum.
    """
    between = len(likelihood.linear) - problem.levels[-1].factors
    own = ScoreConditional.of(problem, problem.levels[-1], likelihood.of_factors_from(between))
    if not between:
        log_marginal = own.log_marginal + own.log_sum_factor(own.mean, problem)
        return log_marginal, own.constrain(own.mean, problem), own.covariance

    *by_visit, response = eliminate_visits(likelihood, own, between)
    precision, linear = (problem.by_unit(0, x) for x in by_visit)
    remaining = ScoreLikelihood(precision, linear, jnp.zeros_like(linear[0]))
    subjects = ScoreConditional.of(problem, problem.levels[0], remaining)
    log_marginal = subjects.log_marginal + subjects.log_sum_factor(subjects.mean, problem)

    mean = problem.at_curves(0, subjects.constrain(subjects.mean, problem))
    outer = problem.at_curves(0, subjects.covariance)
    cross = -batched.product(outer, response)
    inner = own.covariance - batched.product(response, cross)
    rows = linalg.join([outer, cross], 1), linalg.join([cross.swapaxes(0, 1), inner], 1)
    means = mean, own.mean - batched.apply(response, mean)
    return own.log_marginal + log_marginal, linalg.join(means), linalg.join(rows)


class MarginalLikelihood:
    """Given each outcome's evidence about the functions, and the slopes of their factors."""

    def __init__(
        self,
        position: Position,
        problem: Problem,
        evidence: list[Evidence],
        slopes: Float[Array, "factor covariate"],
    ):
        self.position, self.problem, self.evidence = position, problem, evidence
        self.counts, self.squares = problem.total(
            (
                jnp.stack([outcome.rows.present.sum() for outcome in problem.outcomes]),
                jnp.stack([evidence.squares.sum() for evidence in self.evidence]),
            )
        )
        self.explained = slopes @ problem.covariates

    def evaluate(self, functions: Functions, sigmas: PerOutcome) -> tuple[Array, Functions, Array]:
        """The log likelihood with σ's prior, and its gradients in the functions and in log σ.

        The gradients are expectations over the scores, by Fisher's identity. They ignore what the
        constraint on the sum does to the covariances, which is harmless: they only steer.
        """
        problem, pieces = self.problem, self.position.by_outcome(functions)
        likelihood = ScoreLikelihood.of(pieces, list(sigmas), self.evidence)
        if len(problem.covariates):
            likelihood = likelihood.beyond(self.explained)
        log_density, mean, covariance = integrate_all_levels(problem, likelihood)
        weights = jnp.concatenate([problem.counted[None], mean + self.explained])
        on_functions, on_sigmas = [], []
        for i, piece in enumerate(pieces):
            sigma, prior = sigmas[i], problem.outcomes[i].prior.sigma
            log_density += prior.log_density(sigma) - self.counts[i] * jnp.log(sigma)
            sums = Statistics.of(problem, self.evidence[i], sigma, weights, covariance)
            gradient = sums.gradient(piece)
            misfit = self.squares[i] / sigma**2 - (piece * (sums.linear + gradient)).sum()
            on_functions.append(gradient)
            on_sigmas.append(misfit - self.counts[i] + 2 * (prior.rate / sigma**2 - prior.shape))
        return log_density, jnp.concatenate(on_functions), jnp.stack(on_sigmas)
