"""What the noise's kernels have in common, and the draw of its scale σ."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nemo_jax._core.noise import NoiseParameters, row_weights
from nemo_jax._core.priors import SigmaPrior
from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import linear_predictor
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.alike import map_alike
from nemo_jax.gibbs._numerics.randomness import Randomness

NORMALS = 12  # the most that one outcome takes in any of these kernels


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Residuals:
    """All that a noise kernel reads of one outcome."""

    squares: Float[Array, "row"]  # in units of each row's present variance; zero for padding
    rows: Float[Array, ""]  # their number, on all shards
    design: Any  # its `NoiseDesign`, if it has one
    prior: SigmaPrior
    most_tails: Float[Array, ""]  # the largest 1/ν
    tune: Bool[Array, ""]  # whether this is warm-up
    total: Callable[[Any], Any] = field(metadata={"static": True})  # `Problem.total`

    @classmethod
    def of(cls, position: Position, problem: Problem, number: int, tune: Array) -> "Residuals":
        outcome, noise = problem.outcomes[number], position.outcomes[number].noise
        residual = position.augmented[number].value - linear_predictor(position, problem, number)
        squares = residual**2 * outcome.rows.present / noise.sigma**2
        if (weight := row_weights(noise, outcome.noise, outcome.parts)) is not None:
            squares *= weight
        count = problem.total(outcome.rows.present.sum())
        prior = outcome.sigma_prior(position.outcomes[number].serial)
        most_tails = jnp.asarray(outcome.parts.most_tails, problem.dtype)
        return cls(squares, count, outcome.noise, prior, most_tails, tune, problem.total)


@dataclass(frozen=True)
class NoiseKernel(Kernel):
    """A move of one part of the noise given the residuals, for each outcome that has that part."""

    outcomes: tuple[int, ...]

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        drawn = map_alike(
            self.draw,
            [random.fork(NORMALS) for _ in self.outcomes],
            [position.outcomes[number].noise for number in self.outcomes],
            [Residuals.of(position, problem, number, phase.tune) for number in self.outcomes],
        )
        for number, noise in zip(self.outcomes, drawn, strict=True):
            position = position.with_outcome(number, noise=noise)
        return position, None

    @abstractmethod
    def draw(self, random: Randomness, old: NoiseParameters, data: Residuals) -> NoiseParameters:
        """For one outcome."""


@dataclass(frozen=True)
class Sigma(NoiseKernel):
    """The noise's scale σ, from its inverse gamma conditional."""

    def draw(self, random: Randomness, old: NoiseParameters, data: Residuals) -> NoiseParameters:
        drawn, valid = random.gamma(jnp.maximum(data.prior.shape + data.rows / 2, 1))
        rate = data.prior.rate + data.total(data.squares.sum()) * old.sigma**2 / 2
        return old._replace(sigma=jnp.where(valid, jnp.sqrt(rate / drawn), old.sigma))
