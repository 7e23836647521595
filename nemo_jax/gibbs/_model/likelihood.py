"""What the sweep gives a family of observations."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.data import Outcome
from nemo_jax._core.likelihood import PerRow
from nemo_jax._core.noise import row_weights
from nemo_jax.gibbs._model.operations import in_float32
from nemo_jax.gibbs._model.position import Parameters, Position
from nemo_jax.gibbs._model.predictor import linear_predictor, pull_on
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows
from nemo_jax.gibbs._numerics import variates
from nemo_jax.gibbs._numerics.randomness import Randomness

SMOOTHING = 0.5  # of the noise's scale. At one point, a sharp link's curvature is mostly near zero.


class RowVariates(NamedTuple):
    """The sweep's `Variates`."""

    random: Randomness

    def bernoulli(self, probability: PerRow) -> PerRow:
        uniform = jax.random.uniform(self.random.shard_key(), probability.shape, jnp.float32)
        return (uniform < probability).astype(probability.dtype)

    def normal_above(self, lower: PerRow) -> PerRow:
        return self._draw(variates.normal_above, lower)

    def truncated_normal(self, lower: PerRow, upper: PerRow) -> PerRow:
        return self._draw(variates.truncated_normal, lower, upper)

    def polya_gamma(self, shape: PerRow, tilt: PerRow) -> PerRow:
        return self._draw(variates.polya_gamma, shape, tilt)

    def polya_gamma_one(self, tilt: PerRow) -> PerRow:
        return self._draw(variates.polya_gamma_one, tilt)

    def _draw(self, variate: Any, *parameters: PerRow) -> PerRow:
        return in_float32(partial(variate, self.random.shard_key()))(*parameters)


def likelihood_parameters(parameters: Parameters, outcome: Outcome) -> Any:
    """A family's parameters. For Gaussian values, each row's side of its limit, and its sd."""
    if not outcome.family.is_gaussian:
        return parameters.nuisance
    weight = row_weights(parameters.noise, outcome.noise, outcome.parts)
    sd = parameters.noise.sigma * (1 if weight is None else jax.lax.rsqrt(weight))
    return 0.0 if outcome.side is None else outcome.side, sd


def log_likelihood_and_slopes(
    position: Position, problem: Problem, number: int
) -> tuple[Float[Array, ""], Float[Array, "grid curve"]]:
    """Of an outcome's values on this shard, without their auxiliary variables; and its gradient.

    Both include any hazard's pull on the curves.
    """
    outcome = problem.outcomes[number]
    family, rows = outcome.family, outcome.rows
    given = likelihood_parameters(position.outcomes[number], outcome)
    where = rows.value, linear_predictor(position, problem, number), given
    slopes = spread_rows(outcome, family.slope(*where) * rows.present)
    pulled, pull_slopes = pull_on(position, problem, number)
    return family.log_likelihood(*where) @ rows.present + pulled, slopes + pull_slopes


def row_curvatures(position: Position, problem: Problem, number: int) -> PerRow:
    """Of the same, in the predictor. Zero for padding."""
    outcome = problem.outcomes[number]
    where = outcome.rows.value, *smoothed_predictor(position, problem, number)
    return outcome.family.secant(*where)[1] * outcome.rows.present


def smoothed_predictor(
    position: Position, problem: Problem, number: int
) -> tuple[PerRow, Any, Float[Array, ""]]:
    """The predictor, the family's parameters, and the half width of a curvature's average."""
    parameters = position.outcomes[number]
    given = likelihood_parameters(parameters, problem.outcomes[number])
    return linear_predictor(position, problem, number), given, SMOOTHING * parameters.noise.sigma
