"""A Hamiltonian trajectory of an endpoint with a link, and of the scores that it depends on.

Auxiliary variables overstate what a rare event says, and scores that the curves leave open pin the
association. So this moves both, under the true likelihood. What the curves and the prior say of the
scores is Gaussian, and that part of their motion is an exact rotation (Beskos et al. 2011).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.augment import observe
from nemo_jax.gibbs._kernels.base import Info, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.hamiltonian import Hamiltonian
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.predictor import linear_predictor, net_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows
from nemo_jax.gibbs._model.scores import PerUnit, ScoreConditional, ScoreLikelihood
from nemo_jax.gibbs._numerics import batched, linalg
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness

SUBJECTS = 0
# The usual trajectory. The mass is for known scores, which overrates what is known of the
# association, so it is well over a quarter turn. The most steps keep a sweep's cost bounded.
LENGTH, MOST_STEPS = 4.0, 32
JITTER = 0.3  # the sd of a step's log. With less, moves that change its centre would be refused.
REACH = 0.5  # of the predictor, over which the likelihood's curvature is averaged

Coefficients = Float[Array, "coefficient"]
"""The mean at each point, then a constant for each of the subjects' loadings and each effect."""


class _Momentum(NamedTuple):
    coefficients: Coefficients  # whitened by the mass
    velocity: PerUnit  # of the deviations
    gained: Float[Array, ""]  # the energy that kicks have given them. Their rotation keeps it.


@dataclass(frozen=True)
class EndpointHMC(Hamiltonian):
    """A Hamiltonian trajectory of the endpoint's functions and the subjects' scores.

    It integrates the endpoint's auxiliary variables out, and ends by drawing them anew.
    """

    label = "endpoint"

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        size = problem.outcomes[-1].points + problem.levels[SUBJECTS].factors
        size += len(problem.covariates) * problem.free_effects
        return super().initial_tuning(problem) | {"information": np.zeros((size, size))}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        given, level = _given_curves(random, position, problem), problem.levels[SUBJECTS]
        centre, (root, white) = given.constrain(given.mean, problem), _prior(position, problem)
        mass = linalg.cholesky(root @ tuning["information"] @ root.T + linalg.identity(root))
        unmix = linalg.forward(mass, linalg.identity(mass))
        jitter, stiffness = random.normal(), _log_stiffness(position, problem)
        size = jnp.exp(tuning["log_step"] - stiffness + JITTER * jitter)
        steps = hamiltonian.random_steps(random, LENGTH / size, MOST_STEPS)

        def evaluate(point: tuple, is_end: Array) -> tuple[tuple, Array, tuple]:
            change, deviations = point  # The change is whitened by the prior.
            here = _moved(position, problem, change @ root, deviations)
            log_likelihood, on_coefficients, on_scores = _likelihood(here, problem)
            force = unmix @ (root @ on_coefficients - white - change)
            push = given.constrain(batched.apply(given.covariance, on_scores), problem)
            potential = ((white + change) ** 2).sum() / 2 - log_likelihood
            return point, potential, (force, push, on_scores)

        def kick(momentum: _Momentum, length: Array, here: tuple) -> _Momentum:
            (coefficients, velocity, gained), (force, push, on_scores) = momentum, here
            gained += length * problem.total(((velocity + length / 2 * push) * on_scores).sum())
            return _Momentum(coefficients + length * force, velocity + length * push, gained)

        def drift(point: tuple, momentum: _Momentum, here: tuple) -> tuple:
            (change, deviations), cos, sin = point, jnp.cos(size), jnp.sin(size)
            offset, velocity = deviations - centre, momentum.velocity
            change += size * momentum.coefficients @ unmix
            following = change, centre + cos * offset + sin * velocity
            return following, momentum._replace(velocity=cos * velocity - sin * offset)

        # Padding starts at rest at 0. In motion, its energy errors would bias the acceptance.
        momentum = jnp.where(root.any(1), random.normal(white.size), 0)
        slack = jnp.sqrt(level.nu_scores) * random.normal(level.factors)
        velocity = given.constrain(given.scatter, problem, slack)
        point, zero = (jnp.zeros_like(white), position.levels[SUBJECTS].deviations), 0 * size
        (change, deviations), log_ratio = hamiltonian.leapfrog(
            evaluate,
            drift,
            start=(point, _Momentum(momentum, velocity, zero)),
            blank=(point, zero),
            half_step=size / 2,
            steps=steps,
            kick=kick,
            kinetic=lambda x: (x.coefficients**2).sum() / 2 + x.gained,
        )

        # The way back takes steps of the same size, which is less or more likely from that end.
        end = _moved(position, problem, change @ root, deviations)
        back = jitter + (_log_stiffness(end, problem) - stiffness) / JITTER
        accept = log_ratio + _log_density_ratio(back, jitter) + random.exponential() > 0
        position = choose(accept, end, position)
        augmented = *position.augmented[:-1], observe(random, position, problem, -1)
        return position._replace(augmented=augmented), hamiltonian.report(log_ratio)

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """The information goes into a running mean that forgets early warm-up."""
        old = tuning["information"]
        new = lax.cond(phase.tune, lambda: _information(position, problem), lambda: old)
        tuning = super().adapt(tuning, info, position, problem, phase)
        return tuning | {"information": old + phase.weight * (new - old)}


def _given_curves(random: Randomness, position: Position, problem: Problem) -> ScoreConditional:
    """The subjects' deviations given all but the endpoint, with the scatter of a draw."""
    curves, old = position.outcomes[:-1], position.levels[SUBJECTS].deviations
    precision, linear, _ = ScoreLikelihood.of(
        [parameters.functions for parameters in curves],
        [parameters.noise.sigma for parameters in curves],
        net_evidence(position, problem)[:-1],
    ).beyond(position.scores(problem))
    precision = problem.by_unit(SUBJECTS, precision[: len(old), : len(old)])
    linear = problem.by_unit(SUBJECTS, linear[: len(old)]) + batched.apply(precision, old)
    likelihood = ScoreLikelihood(precision, linear, jnp.zeros_like(old[0]))
    normal = random.shard_normal(*old.shape)
    return ScoreConditional.of(problem, problem.levels[SUBJECTS], likelihood, normal)


def _log_stiffness(position: Position, problem: Problem) -> Float[Array, ""]:
    """The stronger the association, the more tightly the endpoint holds a subject's scores.

    Steps shorten to match. With one size for all, chains would stick wherever it is strong.
    """
    loadings = position.outcomes[-1].functions[:, position.columns(SUBJECTS)]
    return jnp.log1p(problem.outcomes[-1].prior.quadrature @ (loadings**2).sum(1)) / 2


def _log_density_ratio(first: Array, second: Array) -> Array:
    """Of two standard normals."""
    return (second**2 - first**2) / 2


def _constant(problem: Problem) -> Float[Array, "grid"]:
    return (problem.outcomes[-1].prior.quadrature > 0).astype(problem.dtype)


def _multipliers(position: Position, problem: Problem) -> Float[Array, "constant curve"]:
    scores = position.scores(problem)[: problem.levels[SUBJECTS].factors]
    return linalg.join([scores, problem.covariates[: position.outcomes[-1].effects.shape[1]]])


def _prior(position: Position, problem: Problem) -> tuple[Array, Coefficients]:
    """A root of the coefficients' covariance, and their present values whitened by it."""
    parameters, prior = position.outcomes[-1], problem.outcomes[-1].prior
    columns, mean = position.columns(SUBJECTS), parameters.basis(prior.mean, MEAN)
    sds, white = [], [mean.whiten(parameters.functions[:, MEAN])]
    for basis, functions in (
        (parameters.basis(prior.loadings, columns.start), parameters.functions[:, columns]),
        (prior.effects, parameters.effects),
    ):
        direction = basis.whiten(_constant(problem))
        sd = lax.rsqrt(direction @ direction)
        sds.append(jnp.full(functions.shape[1], sd))
        white.append(sd * basis.whiten(functions.T) @ direction)
    return block_diag(mean.root, jnp.diag(linalg.join(sds))), linalg.join(white)


def _moved(
    position: Position, problem: Problem, change: Coefficients, deviations: PerUnit
) -> Position:
    old, columns = position.outcomes[-1], position.columns(SUBJECTS)
    points = len(old.functions)
    shifts = jnp.outer(_constant(problem), change[points:])
    functions = linalg.join([change[:points, None], shifts[:, : len(deviations)]], 1)
    return position.with_scores(SUBJECTS, deviations=deviations).with_outcome(
        len(position.outcomes) - 1,
        functions=old.functions.at[:, : columns.stop].add(functions),
        effects=old.effects + shifts[:, len(deviations) :],
    )


def _likelihood(position: Position, problem: Problem) -> tuple[Array, Coefficients, PerUnit]:
    """The endpoint's log likelihood, and its gradients in the coefficients and in the scores."""
    outcome, parameters = problem.outcomes[-1], position.outcomes[-1]
    at = outcome.rows.value, linear_predictor(position, problem, -1), parameters.nuisance
    slopes = spread_rows(outcome, outcome.family.slope(*at) * outcome.rows.present)
    gradient = jnp.append(slopes.sum(1), _multipliers(position, problem) @ slopes.sum(0))
    value = outcome.family.log_likelihood(*at) @ outcome.rows.present
    value, gradient = problem.total((value, gradient))
    loadings = parameters.functions[:, position.columns(SUBJECTS)]
    return value, gradient, problem.by_unit(SUBJECTS, loadings.T @ slopes)


def _information(position: Position, problem: Problem) -> Float[Array, "coefficient coefficient"]:
    """About the coefficients, were the scores known. Each row reads one point."""
    outcome, nuisance = problem.outcomes[-1], position.outcomes[-1].nuisance
    predictor = linear_predictor(position, problem, -1)
    _, curvature = outcome.family.secant(outcome.rows.value, predictor, nuisance, REACH)
    cells, x = (
        spread_rows(outcome, curvature * outcome.rows.present),
        _multipliers(position, problem),
    )
    cross = cells @ x.T
    return problem.total(
        jnp.block([[jnp.diag(cells.sum(1)), cross], [cross.T, x * cells.sum(0) @ x.T]])
    )
