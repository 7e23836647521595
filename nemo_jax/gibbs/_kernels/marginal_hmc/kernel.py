"""A Hamiltonian trajectory of the functions, for any number of levels and outcomes.

Gibbs steps crawl where scores and functions pin each other, as they do if subjects have few values
or precise ones. The mass is the functions' prior precision plus the observed information of the
approximate fit, so the target is close to a standard normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.base import Phase, Step, Tuning
from nemo_jax.gibbs._kernels.hamiltonian import Hamiltonian, along
from nemo_jax.gibbs._kernels.identification import Identification, InTheLimit
from nemo_jax.gibbs._kernels.marginal_hmc.density import Functions, MarginalLikelihood, PerOutcome
from nemo_jax.gibbs._kernels.marginal_hmc.subspace import Subspace
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.predictor import marginal_evidence
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness

# The usual trajectory. A standard normal forgets in a quarter turn, π/2, but the mass overrates
# what is known of weak factors. The most steps keep a sweep's cost bounded where steps are short.
LENGTH, MOST_STEPS = 2.6, 12
SHORT_LENGTH = 2.0  # With many rows, more would only swing the draws from side to side.


class MarginalCoordinates(NamedTuple):
    """Relative to the start."""

    coefficients: Float[Array, "coefficient"]
    log_sigmas: PerOutcome  # in units of their sds


@dataclass(frozen=True)
class MarginalHMC(Hamiltonian):
    """A Hamiltonian trajectory of the means, loadings and σ, with the scores integrated out.

    It is for the limit ν → 0, and leaves the scores out of date.
    """

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        levels = [number for number, level in enumerate(problem.levels) if level.factors]
        identifications = [_identify(position, problem, level) for level in levels]
        start = position
        for identification in identifications:
            start = start.rotated(identification.level, identification.rotation)

        size = jnp.exp(tuning["log_step"] + random.normal() / 5)
        rows = problem.total(sum(outcome.rows.present.sum() for outcome in problem.outcomes))
        length = jnp.where(rows > hamiltonian.MANY_ROWS, SHORT_LENGTH, LENGTH)
        steps = hamiltonian.random_steps(random, length / jnp.exp(tuning["log_step"]), MOST_STEPS)
        trajectory = _trajectory(random, start, problem, identifications, size, steps)
        (functions, sigmas), (log_ratio, with_penalty) = trajectory

        end = _with_effects_kept(start, start.with_functions(functions))
        for number, parameters in enumerate(end.outcomes):
            noise = parameters.noise._replace(sigma=sigmas[number])
            end = end.with_outcome(number, noise=noise)
        # What the step size can mend is the error in the energy that steered.
        info = hamiltonian.report(with_penalty)
        for identification in identifications:
            loadings = end.loadings(identification.level)
            rotation, log_penalty_ratio = identification.back(random, loadings)
            log_ratio += jnp.where(identification.holds(loadings), log_penalty_ratio, -jnp.inf)
            end = end.rotated(identification.level, rotation)
        return choose(log_ratio + random.exponential() > 0, end, position), info


def _identify(position: Position, problem: Problem, level: int) -> InTheLimit:
    preconditioner, factors = problem.preconditioner, position.factors(level)
    assert preconditioner is not None
    references, variances = preconditioner.references, preconditioner.size_variances
    loadings = position.loadings(level)
    return InTheLimit(variances[factors], problem, level, loadings, references[:, factors])


def _with_effects_kept(old: Position, new: Position) -> Position:
    """The new position, with any free effects making up for the change in loadings × slopes."""
    if not old.effects.size:
        return new
    lost = old.functions[:, 1:] @ old.slopes - new.functions[:, 1:] @ new.slopes
    return new.with_effects(old.effects + lost)


def _trajectory(
    random: Randomness,
    start: Position,
    problem: Problem,
    identifications: Sequence[Identification],
    size: Array,
    steps: Array,
) -> tuple[tuple[Functions, PerOutcome], Float[Array, "2"]]:
    """Its end, and the fall in the energy: without NeMO's penalty, and with it as it steered.

    Kicks of tan(h/2) about a drift of sin(h) turn a standard normal through the angle h exactly,
    wherever its centre is. So the energy's error comes only from where the target differs from the
    mass, as in split HMC (Shahbaba et al. 2014), and steps can be up to half as long again.
    """
    assert problem.preconditioner is not None
    subspace, log_sigma_sd = Subspace(start, problem), problem.preconditioner.log_sigma_sd
    whole = start  # with all of any free effects outside the scores, where they stay as they are
    if problem.free_effects:
        for level, scores in enumerate(start.levels):
            whole = whole.with_scores(level, slopes=jnp.zeros_like(scores.slopes))
    evidence = marginal_evidence(_with_effects_kept(start, whole), problem)
    likelihood = MarginalLikelihood(start, problem, problem.levels, evidence, whole.slopes)

    def evaluate(q: MarginalCoordinates, is_end: Array) -> tuple[tuple, Array, MarginalCoordinates]:
        functions = subspace.functions(q.coefficients)
        sigmas = start.sigmas * jnp.exp(log_sigma_sd * q.log_sigmas)
        log_density, gradient, on_log_sigmas = likelihood.evaluate(functions, sigmas)
        log_penalty = jnp.zeros_like(log_density)
        for identification in identifications:
            columns = start.columns(identification.level)
            log_jacobian, own_penalty, on_loadings = identification.steer(functions[:, columns])
            log_density, log_penalty = log_density + log_jacobian, log_penalty + own_penalty
            gradient = gradient.at[:, columns].add(on_loadings)
        log_prior, force = subspace.log_prior_and_force(q.coefficients, gradient)
        potentials = -log_density - log_prior - jnp.stack([0, log_penalty])
        return (
            (functions, sigmas),
            potentials,
            MarginalCoordinates(force, log_sigma_sd * on_log_sigmas),
        )

    def drift(
        q: MarginalCoordinates, momentum: MarginalCoordinates, force: MarginalCoordinates
    ) -> tuple:
        velocity = momentum._replace(coefficients=subspace.velocity(momentum.coefficients))
        return along(q, jnp.sin(size), velocity), momentum

    momentum = MarginalCoordinates(
        random.normal(subspace.slope.size), random.normal(log_sigma_sd.size)
    )
    origin = jax.tree.map(jnp.zeros_like, momentum), momentum
    blank = (start.functions, start.sigmas), jnp.zeros(2, problem.dtype)
    return hamiltonian.leapfrog(evaluate, drift, origin, blank, jnp.tan(size / 2), steps)
