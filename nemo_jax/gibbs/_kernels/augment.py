"""Data augmentation (Tanner and Wong 1987): what makes every outcome Gaussian and complete."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp

from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.evidence import Observed
from nemo_jax.gibbs._model.likelihood import likelihood_parameters, single
from nemo_jax.gibbs._model.noise import row_weights
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import linear_predictor, term_coefficients
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.terms import Belief, Response
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.variates import normal_above


@dataclass(frozen=True)
class Augment(Kernel):
    """Auxiliary variables and censored values, given which every outcome is Gaussian."""

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        numbers = range(len(problem.outcomes))
        augmented = tuple(observe(random, position, problem, number) for number in numbers)
        return position._replace(augmented=augmented), None


def observe(random: Randomness, position: Position, problem: Problem, number: int) -> Observed:
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    value, weight = outcome.rows.value, row_weights(parameters.noise, outcome.noise, outcome.parts)
    if not outcome.family.direct:
        predictor = linear_predictor(position, problem, number)
        value, weight = outcome.family.augment(
            random.shard_key(), value, predictor, parameters.nuisance
        )
    elif outcome.side is not None:
        # A censored value is a normal, truncated to the far side of its limit (Chib 1992).
        predictor = linear_predictor(position, problem, number)
        side, sd = likelihood_parameters(parameters, outcome)
        bound = jnp.where(side == 0, 0, side * (value - predictor) / sd)
        excess = single(partial(normal_above, random.shard_key()))(bound)
        value = jnp.where(side == 0, value, predictor + side * sd * excess)
    return Observed.of(outcome, value, weight)


@dataclass(frozen=True)
class Impute(Kernel):
    """The gaps in a time-varying covariate, given its model and the outcomes."""

    covariate: int

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        covariate, imputed = problem.varying[self.covariate], list(position.imputed)
        old, model = imputed[self.covariate]
        is_gaussian = covariate.model.outcomes[0].family.direct
        belief = Belief.of(
            linear_predictor(model, covariate.model, 0),
            random.shard_normal(old.size),
            model.outcomes[0].noise.sigma if is_gaussian else None,
        )
        if covariate.feedback:
            responses = [self._response(position, problem, i) for i in range(len(problem.outcomes))]
            new = responses[0].term.impute(old, covariate.missing, belief, responses)
        else:
            nothing = jnp.zeros_like(old)
            new = jnp.where(covariate.missing, belief.draw(nothing, nothing), old)
        imputed[self.covariate] = imputed[self.covariate]._replace(values=new)
        return position._replace(imputed=tuple(imputed)), None

    def _response(self, position: Position, problem: Problem, number: int) -> Response:
        outcome, observed = problem.outcomes[number], position.augmented[number]
        sigma = position.outcomes[number].noise.sigma
        return Response(
            outcome,
            outcome.terms[self.covariate],
            term_coefficients(position, problem, number)[self.covariate],
            observed.value - linear_predictor(position, problem, number),
            observed.precision(outcome, sigma),
            observed.evidence.bands / sigma**2,
        )
