"""A Hamiltonian trajectory of an endpoint's coefficients, and of the scores that it depends on.

Auxiliary variables overstate what a rare event says, and scores that the curves leave open pin the
association. So this moves both, under the true likelihood. The scores move as in `ScoresHMC`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.augment import observed_anew
from nemo_jax.gibbs._kernels.base import Info, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.hamiltonian import Hamiltonian
from nemo_jax.gibbs._kernels.scores_hmc import Motion, Rotation
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import PerUnit
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness

# The usual trajectory. The mass is for known scores, which overrates what is known of the
# association, so it is well over a quarter turn. The most steps keep a sweep's cost bounded.
LENGTH, MOST_STEPS = 4.0, 32
JITTER = 0.3  # the sd of a step's log. With less, moves that change its centre would be refused.


Coefficients = Float[Array, "coefficient"]


class OnScores(Protocol):
    """A regression on the scores of one level."""

    level: int
    outcomes: tuple[int, ...]  # whose likelihood it is, if it is any outcome's
    size: int  # the number of its coefficients

    def prior(self, position: Position) -> tuple[Array, Coefficients]:
        """A root of the coefficients' covariance, and their present values whitened by it."""

    def moved(self, position: Position, change: Coefficients, deviations: PerUnit) -> Position: ...

    def likelihood(self, position: Position) -> tuple[Array, Coefficients, PerUnit]:
        """The log likelihood, and its gradients in the coefficients and in the scores."""

    def information(self, position: Position) -> Float[Array, "coefficient coefficient"]:
        """About the coefficients, were the scores known."""

    def log_stiffness(self, position: Position, rotation: Rotation) -> Float[Array, ""]:
        """The stronger the association, the more tightly the endpoint holds a subject's scores.

        Steps shorten to match. With one size for all, chains would stick wherever it is strong.
        """


class _Momentum(NamedTuple):
    coefficients: Coefficients  # whitened by the mass
    motion: Motion


@dataclass(frozen=True)
class AssociationHMC(Hamiltonian):
    """It integrates out the auxiliary variables of the regression's outcomes, and redraws them."""

    @abstractmethod
    def regression(self, problem: Problem) -> OnScores: ...

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        size = self.regression(problem).size
        return super().initial_tuning(problem) | {"information": np.zeros((size, size))}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        regression = self.regression(problem)
        rotation = Rotation(position, problem, regression.level, regression.outcomes)
        root, white = regression.prior(position)
        mass = linalg.cholesky(root @ tuning["information"] @ root.T + linalg.identity(root))
        unmix = linalg.forward(mass, linalg.identity(mass))
        jitter, stiffness = random.normal(), regression.log_stiffness(position, rotation)
        size = jnp.exp(tuning["log_step"] - stiffness + JITTER * jitter)
        steps = hamiltonian.random_steps(random, LENGTH / size, MOST_STEPS)

        def evaluate(point: tuple, is_end: Array) -> tuple[tuple, Array, tuple]:
            change, deviations = point  # The change is whitened by the prior.
            here = regression.moved(position, change @ root, deviations)
            log_likelihood, on_coefficients, on_scores = regression.likelihood(here)
            force = unmix @ (root @ on_coefficients - white - change)
            potential = ((white + change) ** 2).sum() / 2 - log_likelihood
            return point, potential, (force, rotation.pushed(on_scores))

        def kick(momentum: _Momentum, length: Array, here: tuple) -> _Momentum:
            (coefficients, motion), (force, pushed) = momentum, here
            return _Momentum(coefficients + length * force, rotation.kick(motion, length, pushed))

        def drift(point: tuple, momentum: _Momentum, here: tuple) -> tuple:
            (change, deviations), (coefficients, motion) = point, momentum
            deviations, motion = rotation.turn(deviations, motion, size)
            change += size * coefficients @ unmix
            return (change, deviations), _Momentum(coefficients, motion)

        # Padding starts at rest at 0. In motion, its energy errors would bias the acceptance.
        momentum = jnp.where(root.any(1), random.normal(white.size), 0)
        point, zero = (
            (jnp.zeros_like(white), position.levels[regression.level].deviations),
            0 * size,
        )
        (change, deviations), log_ratio = hamiltonian.leapfrog(
            evaluate,
            drift,
            start=(point, _Momentum(momentum, rotation.start(random))),
            blank=(point, zero),
            half_step=size / 2,
            steps=steps,
            kick=kick,
            kinetic=lambda x: (x.coefficients**2).sum() / 2 + x.motion.gained,
        )

        # The way back takes steps of the same size, which is less or more likely from that end.
        end = regression.moved(position, change @ root, deviations)
        back = jitter + (regression.log_stiffness(end, rotation) - stiffness) / JITTER
        accept = log_ratio + _log_density_ratio(back, jitter) + random.exponential() > 0
        position = observed_anew(
            random, choose(accept, end, position), problem, regression.outcomes
        )
        return position, hamiltonian.report(log_ratio)

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """The information goes into a running mean that forgets early warm-up."""
        old = tuning["information"]
        new = lax.cond(
            phase.tune, lambda: self.regression(problem).information(position), lambda: old
        )
        tuning = super().adapt(tuning, info, position, problem, phase)
        return tuning | {"information": old + phase.weight * (new - old)}


def _log_density_ratio(first: Array, second: Array) -> Array:
    """Of two standard normals."""
    return (second**2 - first**2) / 2
