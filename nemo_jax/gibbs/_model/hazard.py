"""The log odds of an event's steps at a position, and the problem that hidden subjects join."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax._core.hazard import Coefficients, Hazard, PerTrial
from nemo_jax.gibbs._model.position import MEAN, Hidden, Position
from nemo_jax.gibbs._model.problem import Problem


class Reading(NamedTuple):
    """What the hazard makes of the curves. A curve's weights are 1, its design, and its scores."""

    hazard: Hazard
    coefficients: Coefficients
    regressors: Float[Array, "term interval function"]
    weights: Float[Array, "function curve"]

    @classmethod
    def of(cls, position: Position, problem: Problem) -> "Reading":
        hazard, columns = problem.hazard, len(problem.covariates)
        assert hazard is not None
        functions = []
        for own in position.outcomes:
            effects = jnp.pad(own.effects, ((0, 0), (0, columns - own.effects.shape[1])))
            functions.append(join([own.functions[:, MEAN, None], effects, own.functions[:, 1:]], 1))
        weights = join([problem.design, position.scores(problem)])
        coefficients = hazard.coefficients(*position.hazard)
        return cls(hazard, coefficients, hazard.terms.regressors(functions), weights)

    @property
    def functions(self) -> Float[Array, "cause interval function"]:
        return self.hazard.terms.functions(self.coefficients, self.regressors)

    @property
    def log_odds(self) -> PerTrial:
        return self.hazard.log_odds(self.coefficients, self.functions @ self.weights)

    def last_loadings(self, problem: Problem) -> Float[Array, "cause interval factor"]:
        """What the curves' own scores do to the log odds."""
        return self.functions[..., len(self.weights) - problem.levels[-1].factors :]


def log_likelihood(position: Position, problem: Problem) -> Float[Array, ""]:
    """With late entry, it lacks the division by each subject's chance of living to enter."""
    reading = Reading.of(position, problem)
    return problem.total(reading.hazard.log_likelihood(reading.log_odds).sum())


def joined(problem: Problem, hidden: Hidden) -> Problem:
    """For the rest of one sweep, they are curves that have no rows."""
    (*outer, last), hazard = problem.levels, problem.hazard
    assert hazard is not None
    units = None if last.outer is None else last.outer[hidden.source]
    return replace(
        problem,
        levels=(*outer, replace(last, counted=hidden.counted, outer=units)),
        covariates=problem.covariates[:, hidden.source],
        hazard=hazard._replace(
            trials=hazard.trials + hidden.trials, events=hazard.events + hidden.events
        ),
    )
