"""The gaps in time-varying covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Outcome
from nemo_jax._core.terms import ConcurrentTerm, HistoricalTerm, on_grid
from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import linear_predictor, term_coefficients
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_by


class Belief(NamedTuple):
    """What a covariate's model says of its cells, with the noise to draw them folded in."""

    lead: Float[Array, "*cell"]  # binary: the log odds plus a logistic; else: the predictor
    normal: Float[Array, "*cell"]
    sigma: Float[Array, ""] | None  # None for a binary covariate

    @classmethod
    def of(cls, predictor: Array, normal: Array, sigma: Array | None) -> "Belief":
        if sigma is not None:
            return cls(predictor, normal, sigma)
        # The probit log odds of a standard normal is a standard logistic.
        return cls(_probit_log_odds(predictor) + _probit_log_odds(normal), normal, None)

    def draw(self, curvature: Array, linear: Array) -> Array:
        """z from its model's law times the response's likelihood, exp(bz - az²/2)."""
        if self.sigma is None:
            return (self.lead + linear - curvature / 2 > 0).astype(linear.dtype)
        precision = self.sigma**-2 + curvature
        return (self.lead / self.sigma**2 + linear) / precision + self.normal / jnp.sqrt(precision)


def _probit_log_odds(x: Array) -> Array:
    minor = erfc(jnp.minimum(jnp.abs(x), 12).astype(jnp.float32) * 0.5**0.5) / 2
    return jnp.sign(x) * jnp.log((1 - minor) / minor)


class OutcomePart(NamedTuple):
    """One outcome's part in the conditional of a covariate's gaps."""

    outcome: Outcome
    term: Any
    coefficients: Float[Array, "size"]
    residual: Float[Array, "row"]
    precision: Float[Array, "row"]
    bands: Float[Array, "band grid curve"]  # the same precisions, on the grid


@dataclass(frozen=True)
class Impute(Kernel):
    """The gaps in a time-varying covariate, given its model and the outcomes."""

    covariate: int

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        covariate, imputed = problem.varying[self.covariate], list(position.imputed)
        old, model = imputed[self.covariate]
        is_gaussian = covariate.model.outcomes[0].family.is_gaussian
        belief = Belief.of(
            linear_predictor(model, covariate.model, 0),
            random.shard_normal(old.size),
            model.outcomes[0].noise.sigma if is_gaussian else None,
        )
        if covariate.feedback:
            responses = [self._response(position, problem, i) for i in range(len(problem.outcomes))]
            new = _DRAWS[type(responses[0].term)](old, covariate.missing, belief, responses)
        else:
            nothing = jnp.zeros_like(old)
            new = jnp.where(covariate.missing, belief.draw(nothing, nothing), old)
        imputed[self.covariate] = imputed[self.covariate]._replace(values=new)
        return position._replace(imputed=tuple(imputed)), None

    def _response(self, position: Position, problem: Problem, number: int) -> OutcomePart:
        outcome, observed = problem.outcomes[number], position.augmented[number]
        sigma = position.outcomes[number].noise.sigma
        return OutcomePart(
            outcome,
            outcome.terms[self.covariate],
            term_coefficients(position, problem, number)[self.covariate],
            observed.value - linear_predictor(position, problem, number),
            observed.precision(outcome, sigma),
            observed.evidence.bands / sigma**2,
        )


def _draw_concurrent(
    values: Array, missing: Array, belief: Belief, responses: Sequence[OutcomePart]
) -> Array:
    """A cell touches only the rows at its time, so all cells are drawn at once."""
    curvature = gradient = jnp.zeros_like(values)
    for _, term, coefficients, residual, precision, _ in responses:
        slope = term.effect(coefficients)
        curvature += sum_by(term.cell, precision * slope**2, values.size)
        gradient += sum_by(term.cell, precision * slope * residual, values.size)
    return jnp.where(missing, belief.draw(curvature, gradient + curvature * values), values)


def _draw_historical(
    values: Array, missing: Array, belief: Belief, responses: Sequence[OutcomePart]
) -> Array:
    """A cell touches all its curve's later rows, so the times are taken one after another."""
    cell = reduce(jnp.minimum, [response.term.cell for response in responses])
    # The outcomes' grids are laid end to end. No band reaches from one into the next.
    effects = jnp.hstack([x.term.effect(x.coefficients) for x in responses])
    most = max(len(response.bands) for response in responses)
    bands = jnp.hstack([_with_bands(response.bands, most) for response in responses])
    gradient = jnp.vstack([spread_rows(x.outcome, x.precision * x.residual) for x in responses])

    def redraw(gradient: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        effect, curvature, old, is_gap, lead, normal = inputs
        linear = effect @ gradient + curvature * old
        drawn = Belief(lead, normal, belief.sigma).draw(curvature, linear)
        change = lax.optimization_barrier(jnp.where(is_gap, drawn - old, 0))
        return gradient - banded.multiply(bands, effect[:, None]) * change, change

    by_time = (on_grid(cells, cell) for cells in (values, missing, belief.lead, belief.normal))
    _, changes = lax.scan(
        redraw, gradient, (effects, banded.pairings(bands, effects, effects), *by_time)
    )
    return values + sum_by(cell.ravel(), changes.ravel(), values.size)


def _with_bands(bands: Float[Array, "band grid curve"], count: int) -> Array:
    return jnp.pad(bands, ((0, count - len(bands)), (0, 0), (0, 0)))


_DRAWS = {ConcurrentTerm: _draw_concurrent, HistoricalTerm: _draw_historical}
