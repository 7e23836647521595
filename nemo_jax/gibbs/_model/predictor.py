"""The linear predictor of one outcome: its mean and factors, free effects, and time-varying terms.

The kernels of the mean and the loadings treat the effects and the terms as an offset.
"""

from itertools import accumulate
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.arrays import join
from nemo_jax._core.data import Evidence, Following
from nemo_jax._core.predictor import Functions
from nemo_jax.gibbs._model import serial
from nemo_jax.gibbs._model.evidence import gather_evidence, times, together, without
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


def grid_curves(position: Position, problem: Problem, number: int) -> Float[Array, "grid curve"]:
    """Without any serial process."""
    parameters = position.outcomes[number]
    functions = parameters.functions
    own = Functions(functions[:, MEAN], functions[:, 1:], parameters.effects)
    return own.curves(position.scores(problem), problem.covariates[: own.effects.shape[1]])


def linear_predictor(position: Position, problem: Problem, number: int) -> Float[Array, "row"]:
    """Of the outcome with this number."""
    curves, paths = grid_curves(position, problem, number), position.outcomes[number].paths
    curves = curves + paths if paths.size else curves
    return read_rows(problem.outcomes[number].rows, curves) + term_offset(position, problem, number)


def predictor_without_paths(position: Position, problem: Problem, number: int) -> Array:
    paths = position.outcomes[number].paths
    return linear_predictor(position.with_outcome(number, paths=paths[:0]), problem, number)


def paths_precision(position: Position, problem: Problem, number: int) -> Float[Array, "band grid"]:
    prior = problem.outcomes[number].serial
    assert prior is not None
    return banded.gram(prior.whitener(position.outcomes[number].serial))


def paths_following(position: Position, problem: Problem, number: int) -> tuple[Following, Array]:
    """`serial.following`, given the auxiliary variables."""
    precision = (
        paths_precision(position, problem, number) * position.outcomes[number].noise.sigma ** 2
    )
    bands, counted = position.augmented[number].evidence.bands, problem.counted
    summed, curves = problem.total((bands @ counted, counted.sum()))
    return serial.following(precision, summed / curves, counted)


def rows_evidence(position: Position, problem: Problem, number: int) -> Evidence:
    """An outcome's evidence about its whole curves, given the auxiliary variables."""
    outcome, observed = problem.outcomes[number], position.augmented[number]
    if position.pulls:
        variance = position.outcomes[number].noise.sigma ** 2
        return together(observed.evidence, position.pulls[number], variance)
    if not outcome.terms:
        return observed.evidence
    value = observed.value - term_offset(position, problem, number)
    return gather_evidence(outcome, value, observed.weight, observed.evidence.bands)


def pull_on(position: Position, problem: Problem, number: int) -> tuple[Any, Any]:
    """The log density that a hazard's pull gives this shard's curves, and its gradient in them."""
    if not position.pulls:
        return 0.0, 0.0
    pull, curves = position.pulls[number], grid_curves(position, problem, number)
    slopes = pull.linear - times(pull, curves)
    return (curves * (pull.linear + slopes)).sum() / 2, slopes


def net_evidence(position: Position, problem: Problem) -> list[Evidence]:
    """Each outcome's evidence about its mean and factors, given the auxiliary variables."""
    result = []
    for number, observed in enumerate(position.augmented):
        evidence, paths = rows_evidence(position, problem, number), position.outcomes[number].paths
        if observed.held is not None:
            evidence = observed.held.applied(evidence)
        elif paths.size:
            evidence = without(evidence, paths)
        if (effects := position.outcomes[number].effects).size:
            evidence = without(evidence, effects @ problem.covariates)
        result.append(evidence)
    return result


def marginal_evidence(position: Position, problem: Problem) -> list[Evidence | serial.Integrated]:
    """The same, with any serial processes integrated out."""
    result: list[Evidence | serial.Integrated] = list(net_evidence(position, problem))
    for number in problem.with_processes:
        parameters = position.outcomes[number]
        mean, effects = parameters.functions[:, MEAN], parameters.effects
        fixed = mean[:, None] + effects @ problem.covariates[: effects.shape[1]]
        bands, linear, *_ = without(rows_evidence(position, problem, number), fixed)
        precision, variance = paths_precision(position, problem, number), parameters.noise.sigma**2
        root = serial.conditional_root(precision, bands / variance)
        whitened = banded.forward(root, linear / variance)
        result[number] = serial.Integrated(precision, root, whitened, mean, problem.counted)
    return result
