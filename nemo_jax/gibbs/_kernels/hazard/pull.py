"""The auxiliary variables that make a hazard Gaussian evidence about each outcome's curves.

Given ω ~ PG(trials, ψ), an interval's trials are one normal observation of ψ (Polson, Scott and
Windle 2013), which reads a few neighbouring points of each curve. With several outcomes it is of a
sum. Its error is then split at random into a part for each, so that their evidence stays apart.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.data import Evidence
from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.hazard import Reading
from nemo_jax.gibbs._model.likelihood import RowVariates
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import grid_curves
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.randomness import Randomness

PerCell = Float[Array, "cause*interval curve"]


@dataclass(frozen=True)
class Pull(Kernel):
    """The hazard's auxiliary variables, given which it is more evidence about the curves."""

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        reading = Reading.of(position, problem)
        hazard, log_odds, count = reading.hazard, reading.log_odds, len(problem.outcomes)
        weights = RowVariates(random).polya_gamma(hazard.trials + hazard.events, log_odds)
        slopes = (hazard.events - hazard.trials) / 2 - weights * log_odds
        weight, slope = (x.sum(1).reshape(-1, x.shape[-1]) for x in (count * weights, slopes))
        parts = jnp.zeros((count, 1, 1), problem.dtype)
        if count > 1:
            normals = random.shard_normal(count, *weight.shape)
            parts = jnp.sqrt(weight) * (normals - normals.mean(0))
        pulls = []
        for number, stencils in enumerate(hazard.terms.stencils(reading.coefficients)):
            stencils = stencils.reshape(len(weight), -1)
            now = stencils @ grid_curves(position, problem, number)
            linear = weight * now + slope + parts[number]
            pulls.append(_evidence(stencils, len(hazard.terms.bands), weight, linear))
        return position._replace(pulls=tuple(pulls)), None


def _evidence(
    stencils: Float[Array, "cause*interval grid"], bands: int, weight: PerCell, linear: PerCell
) -> Evidence:
    """Its squares are left at zero. They would matter only to σ, which the pull ignores."""
    points = stencils.shape[1]
    padded = jnp.pad(stencils, ((0, 0), (0, bands)))
    pairs = [stencils * padded[:, band : band + points] for band in range(bands)]
    return Evidence(jnp.stack(pairs).mT @ weight, stencils.T @ linear, jnp.zeros_like(weight[0]))
