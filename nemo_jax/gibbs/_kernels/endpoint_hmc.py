"""A Hamiltonian trajectory of an endpoint with a link, and of the scores that it depends on.

Auxiliary variables overstate what a rare event says, and scores that the curves leave open pin the
association. So this moves both, under the true likelihood. The scores move as in `ScoresHMC`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.augment import observed_anew
from nemo_jax.gibbs._kernels.base import Info, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.hamiltonian import Hamiltonian
from nemo_jax.gibbs._kernels.scores_hmc import Motion, Rotation
from nemo_jax.gibbs._model.likelihood import log_likelihood_and_slopes, row_curvatures
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows
from nemo_jax.gibbs._model.scores import PerUnit
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness

# The usual trajectory. The mass is for known scores, which overrates what is known of the
# association, so it is well over a quarter turn. The most steps keep a sweep's cost bounded.
LENGTH, MOST_STEPS = 4.0, 32
JITTER = 0.3  # the sd of a step's log. With less, moves that change its centre would be refused.


Coefficients = Float[Array, "coefficient"]
"""The mean at each point, then a constant for each of its level's loadings and each effect."""


class _Momentum(NamedTuple):
    coefficients: Coefficients  # whitened by the mass
    motion: Motion


@dataclass(frozen=True)
class EndpointHMC(Hamiltonian):
    """A Hamiltonian trajectory of an endpoint's functions and the scores at its level.

    It integrates the endpoint's auxiliary variables out, and ends by drawing them anew.
    """

    outcome: int

    label = "endpoint"

    @property
    def name(self) -> str:
        return f"{self.label}_{self.outcome}"

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        endpoint = _Endpoint(problem, self.outcome)
        size = endpoint.outcome.points + problem.levels[endpoint.level].factors
        size += len(problem.covariates) * problem.free_effects
        return super().initial_tuning(problem) | {"information": np.zeros((size, size))}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        endpoint = _Endpoint(problem, self.outcome)
        rotation = Rotation(position, problem, endpoint.level, [self.outcome])
        root, white = endpoint.prior(position)
        mass = linalg.cholesky(root @ tuning["information"] @ root.T + linalg.identity(root))
        unmix = linalg.forward(mass, linalg.identity(mass))
        jitter, stiffness = random.normal(), endpoint.log_stiffness(position)
        size = jnp.exp(tuning["log_step"] - stiffness + JITTER * jitter)
        steps = hamiltonian.random_steps(random, LENGTH / size, MOST_STEPS)

        def evaluate(point: tuple, is_end: Array) -> tuple[tuple, Array, tuple]:
            change, deviations = point  # The change is whitened by the prior.
            here = endpoint.moved(position, change @ root, deviations)
            log_likelihood, on_coefficients, on_scores = endpoint.likelihood(here)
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
        point, zero = (jnp.zeros_like(white), position.levels[endpoint.level].deviations), 0 * size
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
        end = endpoint.moved(position, change @ root, deviations)
        back = jitter + (endpoint.log_stiffness(end) - stiffness) / JITTER
        accept = log_ratio + _log_density_ratio(back, jitter) + random.exponential() > 0
        position = observed_anew(random, choose(accept, end, position), problem, [self.outcome])
        return position, hamiltonian.report(log_ratio)

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """The information goes into a running mean that forgets early warm-up."""
        old = tuning["information"]
        new = lax.cond(
            phase.tune, lambda: _Endpoint(problem, self.outcome).information(position), lambda: old
        )
        tuning = super().adapt(tuning, info, position, problem, phase)
        return tuning | {"information": old + phase.weight * (new - old)}


def _log_density_ratio(first: Array, second: Array) -> Array:
    """Of two standard normals."""
    return (second**2 - first**2) / 2


class _Endpoint:
    """One of a problem's endpoints, as a regression on the scores at its level."""

    def __init__(self, problem: Problem, number: int):
        self.problem, self.number, self.outcome = problem, number, problem.outcomes[number]
        assert self.outcome.endpoint_level is not None
        self.level = self.outcome.endpoint_level

    def log_stiffness(self, position: Position) -> Float[Array, ""]:
        """The stronger the association, the more tightly the endpoint holds a subject's scores.

        Steps shorten to match. With one size for all, chains would stick wherever it is strong.
        """
        squares = (self._loadings(position) ** 2).sum(1)
        return jnp.log1p(self.outcome.prior.quadrature @ squares) / 2

    def prior(self, position: Position) -> tuple[Array, Coefficients]:
        """A root of the coefficients' covariance, and their present values whitened by it."""
        parameters, prior = position.outcomes[self.number], self.outcome.prior
        mean = parameters.basis(prior.mean, MEAN)
        parent = parameters.basis(prior.loadings, position.columns(self.level).start)
        sds, white = [], [mean.whiten(parameters.functions[:, MEAN])]
        for basis, functions in (
            (parent, self._loadings(position)),
            (prior.effects, parameters.effects),
        ):
            direction = basis.whiten(self._constant)
            sd = lax.rsqrt(direction @ direction)
            sds.append(jnp.full(functions.shape[1], sd))
            white.append(sd * basis.whiten(functions.T) @ direction)
        return block_diag(mean.root, jnp.diag(join(sds))), join(white)

    def moved(self, position: Position, change: Coefficients, deviations: PerUnit) -> Position:
        old, columns = position.outcomes[self.number], position.columns(self.level)
        points = len(old.functions)
        shifts = jnp.outer(self._constant, change[points:])
        functions = old.functions.at[:, MEAN].add(change[:points])
        return position.with_scores(self.level, deviations=deviations).with_outcome(
            self.number,
            functions=functions.at[:, columns].add(shifts[:, : len(deviations)]),
            effects=old.effects + shifts[:, len(deviations) :],
        )

    def likelihood(self, position: Position) -> tuple[Array, Coefficients, PerUnit]:
        """The log likelihood, and its gradients in the coefficients and in the scores."""
        value, slopes = log_likelihood_and_slopes(position, self.problem, self.number)
        gradient = jnp.append(slopes.sum(1), self._regressors(position) @ slopes.sum(0))
        value, gradient = self.problem.total((value, gradient))
        on_scores = self.problem.by_unit(self.level, self._loadings(position).T @ slopes)
        return value, gradient, on_scores

    def information(self, position: Position) -> Float[Array, "coefficient coefficient"]:
        """About the coefficients, were the scores known. Each row reads one point."""
        cells = spread_rows(self.outcome, row_curvatures(position, self.problem, self.number))
        x = self._regressors(position)
        cross = cells @ x.T
        return self.problem.total(
            jnp.block([[jnp.diag(cells.sum(1)), cross], [cross.T, x * cells.sum(0) @ x.T]])
        )

    @property
    def _constant(self) -> Float[Array, "grid"]:
        return (self.outcome.prior.quadrature > 0).astype(self.problem.dtype)

    def _loadings(self, position: Position) -> Float[Array, "grid factor"]:
        return position.outcomes[self.number].functions[:, position.columns(self.level)]

    def _regressors(self, position: Position) -> Float[Array, "constant curve"]:
        scores = position.scores(self.problem)[position.factors(self.level)]
        effects = position.outcomes[self.number].effects.shape[1]
        return join([scores, self.problem.covariates[:effects]])
