"""Grow or shrink the predictor of an outcome with a link.

Given auxiliary variables, the predictor's overall size can change by only about 1/√N at a time,
however little the data say about it, as when events are rare or separated. This step changes the
size without them, with the aim of parameter expansion (Liu and Wu 1999).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core.data import Outcome
from nemo_jax._core.serial import SIZE
from nemo_jax.gibbs._kernels.axes import PrincipalAxes
from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import MEAN, Parameters, Position
from nemo_jax.gibbs._model.predictor import linear_predictor, pull_on
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness


@dataclass(frozen=True)
class Stretch(Kernel):
    """An outcome's mean, curves' loadings, amplitudes and cut points, all multiplied by a number.

    With several outcomes the loadings are then no longer orthogonal, so they are turned back with
    the scores. The change in the NeMO prior's constant is then an estimate.
    """

    outcomes: tuple[int, ...]
    rounds: int
    label = "stretch"

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return {"log_step": np.full(len(self.outcomes), -3.0)}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        level = len(problem.levels) - 1

        def attempt(old: Position, inputs: tuple[Any, Randomness]) -> tuple[Position, Array]:
            turn, random = inputs
            log_growth = jnp.exp(tuning["log_step"][turn]) * random.normal()
            branches = [partial(_grow, old, problem, number) for number in self.outcomes]
            outcomes, log_ratio = lax.switch(turn, branches, log_growth)
            new, log_nemo_ratio = _turn_back(random, old, old._replace(outcomes=outcomes), problem)
            log_ratio += log_nemo_ratio
            return choose(log_ratio + random.exponential() > 0, new, old), log_ratio

        turns = np.tile(np.arange(len(self.outcomes)), self.rounds)
        forks = [random.fork(problem.levels[level].factors ** 2 + 3) for _ in turns]
        stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *forks)
        position, log_ratios = lax.scan(attempt, position, (turns, stacked))
        return position, Info.of(log_ratios.reshape(self.rounds, -1))


def _grow(
    position: Position, problem: Problem, number: int, log_growth: Array
) -> tuple[tuple[Parameters, ...], Float[Array, ""]]:
    """All outcomes' parameters, and the log ratio apart from NeMO's penalty and constant."""
    outcome, old = problem.outcomes[number], position.outcomes[number]
    family, prior, rows = outcome.family, outcome.prior, outcome.rows
    columns, growth = position.columns(len(problem.levels) - 1), jnp.exp(log_growth)
    new, log_ratio = old, jnp.zeros_like(log_growth)
    for process, grown in ((prior.mean, slice(MEAN, MEAN + 1)), (prior.loadings, columns)):
        new = new._replace(functions=new.functions.at[:, grown].mul(growth))
        if process.learn_amplitude:
            # The amplitude grows too, so only its own prior changes. Shared, it has one prior.
            new = new._replace(amplitude=new.amplitude.at[grown].mul(growth))
            white = old.amplitude[grown][: 1 if problem.shared else None] / process.amplitude
            dimension: Array | int = white.size
        else:
            white = jnp.stack([_whitened(old, outcome, k) for k in range(grown.start, grown.stop)])
            dimension = len(white) * (prior.quadrature > 0).sum()
        log_ratio += dimension * log_growth - (white**2).sum() * jnp.expm1(2 * log_growth) / 2

    if outcome.serial is not None:  # The paths grow with their size, so only its prior changes.
        new = new._replace(serial=old.serial.at[SIZE].add(log_growth), paths=growth * old.paths)
        log_ratio += outcome.serial.log_density(new.serial) - outcome.serial.log_density(old.serial)

    # No family has both a `log_constant` and parameters that stretch.
    new = new._replace(nuisance=family.stretch_nuisance(old.nuisance, log_growth))
    log_ratio += family.log_nuisance_prior(new.nuisance) - family.log_nuisance_prior(old.nuisance)
    proposal = position.with_outcomes([number], [new])
    after = family.log_likelihood(
        rows.value, linear_predictor(proposal, problem, number), new.nuisance
    )
    before = family.log_likelihood(
        rows.value, linear_predictor(position, problem, number), old.nuisance
    )
    pulled = pull_on(proposal, problem, number)[0] - pull_on(position, problem, number)[0]
    return proposal.outcomes, log_ratio + problem.total((after - before) @ rows.present + pulled)


def _whitened(parameters: Parameters, outcome: Outcome, column: int) -> Float[Array, "component"]:
    process = outcome.prior.mean if column == MEAN else outcome.prior.loadings
    return parameters.basis(process, column).whiten(parameters.functions[:, column])


def _turn_back(
    random: Randomness, old: Position, new: Position, problem: Problem
) -> tuple[Position, Float[Array, ""]]:
    """The proposal with orthogonal loadings, and the change in NeMO's penalty and constant."""
    level = len(problem.levels) - 1
    before, after = (nemo.inner_products(x.loadings(level), problem) for x in (old, new))
    eye = jnp.eye(len(before), dtype=problem.dtype)
    axes = PrincipalAxes(random, problem.levels[level].nu_loadings, before, eye)
    log_ratio = axes.log_penalty(after)[0] - axes.log_penalty(before)[0]
    if len(problem.outcomes) > 1:
        new = new.rotated(level, axes.back(after))
    if problem.outcomes[0].prior.loadings.learn_amplitude:
        # The loadings at either end give an estimate. Their mean only changes sign on the way back.
        for loadings in (old.loadings(level), new.loadings(level)):
            log_ratio += nemo.log_pseudo_constants(new, problem, level, loadings).sum() / 2
            log_ratio -= nemo.log_pseudo_constants(old, problem, level, loadings).sum() / 2
    return new, log_ratio
