"""The linear predictor of one outcome: its mean and factors, free effects, and time-varying terms.

The kernels of the mean and the loadings treat the effects and the terms as an offset.
"""

from itertools import accumulate

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax._core.data import Evidence
from nemo_jax._core.predictor import Functions
from nemo_jax.gibbs._model.evidence import gather_evidence, without
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import read_rows


def multipliers(position: Position, problem: Problem) -> Float[Array, "function curve"]:
    """What each function is multiplied by: 1 for the mean, and a score for a loading."""
    return join([problem.counted[None], position.scores(problem)])


def term_coefficients(position: Position, problem: Problem, number: int) -> list[Array]:
    ends = accumulate(term.size for term in problem.outcomes[number].terms)
    return jnp.split(position.outcomes[number].coefficients, list(ends))[:-1]


def term_offset(position: Position, problem: Problem, number: int) -> Float[Array, "row"] | float:
    """What the time-varying terms add."""
    outcome, coefficients = problem.outcomes[number], term_coefficients(position, problem, number)
    contributions = (
        term.contribution(outcome.rows, imputed.values, term.effect(rho))
        for term, imputed, rho in zip(outcome.terms, position.imputed, coefficients, strict=True)
    )
    return sum(contributions, 0.0)


def linear_predictor(position: Position, problem: Problem, number: int) -> Float[Array, "row"]:
    """Of the outcome with this number."""
    parameters = position.outcomes[number]
    functions = parameters.functions
    own = Functions(functions[:, MEAN], functions[:, 1:], parameters.effects)
    curves = own.curves(position.scores(problem), problem.covariates[: own.effects.shape[1]])
    return read_rows(problem.outcomes[number].rows, curves) + term_offset(position, problem, number)


def net_evidence(position: Position, problem: Problem) -> list[Evidence]:
    """Each outcome's evidence about its mean and factors, given the auxiliary variables."""
    result = []
    for number, observed in enumerate(position.augmented):
        outcome, evidence = problem.outcomes[number], observed.evidence
        if outcome.terms:
            value = observed.value - term_offset(position, problem, number)
            evidence = gather_evidence(outcome, value, observed.weight, evidence.bands)
        if (effects := position.outcomes[number].effects).size:
            evidence = without(evidence, effects @ problem.covariates)
        result.append(evidence)
    return result
