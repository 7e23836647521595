"""A Hamiltonian trajectory of the functions that holds the loadings' inner products fixed.

It is for many factors. Their eigenvalues then lie close together, where the density of loadings
that move freely has poles, and `MarginalHMC` is several times slower.

The integrator is RATTLE (Andersen 1983). A function's mass is its prior precision plus the Fisher
information averaged over warm-up, so the coordinates q are close to standard normal. All loadings
have one mass, which is why they must share their hyperparameters.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.base import Info, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.constrained_hmc.density import (
    LastLevelLikelihood,
    moving_functions,
    with_moving_functions,
)
from nemo_jax.gibbs._kernels.constrained_hmc.surface import Surface
from nemo_jax.gibbs._kernels.hamiltonian import Hamiltonian, along
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.alike import map_alike
from nemo_jax.gibbs._numerics.randomness import Randomness

# The longest trajectory. A normal target forgets in a quarter turn, but the mass overrates what is
# known of weak factors and late times, and there progress grows as the square of the length.
LENGTH, MOST_STEPS = 9.0, 22
SHORT_LENGTH, FEW_STEPS = 2.8, 6  # With many rows, under half a turn is enough.
# A component with less information than this, in units of its prior's, is made heavy and hardly
# moves. Gibbs steps serve it well, and in motion its energy errors would shorten everyone's steps.
UNINFORMED = 0.3
_LEAST_INFORMATION = 1e-5  # which keeps that mass finite
REFRESH = 5  # warm-up sweeps between estimates of the information


class Coordinates(NamedTuple):
    mean: Float[Array, "1 point"]
    loadings: Float[Array, "factor point"]
    log_sigma: Float[Array, "outcome"]


class Whitening(NamedTuple):
    """Functions as `origin + q @ basis`, with their whitened values as `white + q @ to_white`."""

    origin: Float[Array, "k point"]
    basis: Float[Array, "point point"]
    white: Float[Array, "k point"]
    to_white: Float[Array, "point point"]

    def functions(self, q: Array) -> Array:
        return self.origin + q @ self.basis

    def energy_and_force(self, q: Array, gradient: Array) -> tuple[Array, Array]:
        """The prior's energy, and the force in q from it and from a gradient in the functions."""
        white = self.white + q @ self.to_white
        force = jnp.inner(gradient, self.basis) - jnp.inner(white, self.to_white)
        return (white**2).sum() / 2, force


def _inverse_mass_roots(roots: Array, information: Array) -> tuple[Array, Array]:
    """`Whitening.basis` and `.to_white` for one outcome's mean and loadings, stacked."""
    eye = jnp.broadcast_to(linalg.identity(roots), roots.shape)
    informed = roots @ information @ roots.mT
    extra_mass = UNINFORMED / (informed * eye).sum(-1, keepdims=True).clip(_LEAST_INFORMATION)
    to_white = linalg.forward(linalg.cholesky(informed + eye * (1 + extra_mass)), eye)
    return to_white @ roots, to_white


def _whitenings(position: Position, problem: Problem, tuning: Tuning) -> list[Whitening]:
    """For the means, and for the loadings."""
    level, functions = len(problem.levels) - 1, moving_functions(position)
    pairs = zip(position.outcomes, problem.outcomes, strict=True)
    means = [parameters.basis(outcome.prior.mean, MEAN) for parameters, outcome in pairs]
    parents = nemo.parent_bases(position, problem, position.columns(level).start)
    score_variance = 1 + (position.levels[level].slopes ** 2).sum() / problem.levels[level].factors
    scale = jnp.stack([1, score_variance])[:, None, None]
    blocks = map_alike(
        _inverse_mass_roots,
        [jnp.stack([mean.root, parent.root]) for mean, parent in zip(means, parents, strict=True)],
        [tuning[f"information_{i}"] * scale for i in range(len(means))],
    )
    return [
        Whitening(
            origin.T,
            block_diag(*(basis[kind] for basis, _ in blocks)),
            nemo.whiten(position, bases, origin),
            block_diag(*(to_white[kind] for _, to_white in blocks)),
        )
        for kind, (bases, origin) in enumerate(
            [(means, functions[:, :1]), (parents, functions[:, 1:])]
        )
    ]


def _leapfrog_steps(log_step: Array, rows: Array, uniform: Array) -> Int[Array, ""]:
    """A long trajectory has a random number, so that no direction comes back to its start."""
    size = jnp.exp(log_step)
    short = jnp.minimum(jnp.round(SHORT_LENGTH / size), FEW_STEPS)
    long = jnp.ceil(uniform * jnp.minimum(LENGTH / size, MOST_STEPS))
    return jnp.where(rows > hamiltonian.MANY_ROWS, short, long).astype(jnp.int32)


@dataclass(frozen=True)
class ConstrainedHMC(Hamiltonian):
    """A Hamiltonian trajectory like `MarginalHMC`'s, which keeps the loadings orthogonal.

    It leaves the last level's scores out of date.
    """

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        sizes = enumerate(outcome.points for outcome in problem.outcomes)
        information = {f"information_{i}": np.zeros((2, size, size)) for i, size in sizes}
        return super().initial_tuning(problem) | {"spent": np.zeros(len(information))} | information

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        target, level = LastLevelLikelihood(position, problem), problem.levels[-1]
        mean, loadings = _whitenings(position, problem, tuning)
        surface = None
        if level.factors > 1:
            surface = Surface(loadings.basis, loadings.origin, problem.quadrature)
        size = jnp.exp(tuning["log_step"] + random.normal() / 5)
        freedom = jnp.maximum(target.counts - tuning["spent"], target.counts / 10)
        has_sigma = np.array([outcome.family.is_gaussian for outcome in problem.outcomes])
        has_sigma &= problem.hazard is None  # whose pull is in the evidence, and ignores σ
        log_sigma_sd = jnp.where(has_sigma, lax.rsqrt(2 * freedom), 0)

        def values_at(q: Coordinates) -> tuple[Array, Array]:
            functions = jnp.concatenate([mean.functions(q.mean), loadings.functions(q.loadings)])
            return functions.T, position.sigmas * jnp.exp(log_sigma_sd * q.log_sigma)

        def evaluate(q: Coordinates, is_end: Array) -> tuple[Coordinates, Array, tuple]:
            functions, sigmas = values_at(q)
            log_density, gradient, on_sigmas = target.evaluate(functions, sigmas)
            on_mean, on_loadings, tangent = gradient.T[:1], gradient.T[1:], None
            if surface is not None:
                tangent = surface.tangent(functions.T[1:])
                log_density -= tangent.log_volume
                on_loadings -= surface.volume_gradient(tangent)
            mean_energy, on_mean = mean.energy_and_force(q.mean, on_mean)
            loadings_energy, on_loadings = loadings.energy_and_force(q.loadings, on_loadings)
            force = Coordinates(on_mean, on_loadings, log_sigma_sd * on_sigmas)
            return q, mean_energy + loadings_energy - log_density, (force, tangent)

        def kick(momentum: Coordinates, length: Array, here: tuple) -> Coordinates:
            force, tangent = here
            momentum = along(momentum, length, force)
            if surface is None:
                return momentum
            return momentum._replace(loadings=surface.project(tangent, momentum.loadings))

        def drift(q: Coordinates, momentum: Coordinates, here: tuple) -> tuple:
            _, tangent = here
            if surface is not None:
                drifted = loadings.functions(q.loadings + size * momentum.loadings)
                back = surface.retract(tangent, drifted)
                momentum = momentum._replace(loadings=momentum.loadings - back / size)
            return along(q, size, momentum), momentum

        # Padding starts at rest at 0. In motion, its energy errors would bias the acceptance.
        normal = random.normal(1 + level.factors, problem.quadrature.size)
        normal = jnp.where(problem.is_real, normal, 0)
        momentum = Coordinates(normal[:1], normal[1:], random.normal(has_sigma.size))
        start = jax.tree.map(jnp.zeros_like, momentum)
        uniform = jnp.exp(-random.exponential())
        steps = _leapfrog_steps(tuning["log_step"], target.counts.sum(), uniform)
        end, log_ratio = hamiltonian.leapfrog(
            evaluate, drift, (start, momentum), (start, jnp.zeros_like(size)), size / 2, steps, kick
        )
        accept = log_ratio + random.exponential() > 0
        functions, sigmas = values_at(jax.tree.map(lambda x: jnp.where(accept, x, 0), end))
        position = with_moving_functions(position, functions)
        for i, parameters in enumerate(position.outcomes):
            position = position.with_outcome(i, noise=parameters.noise._replace(sigma=sigmas[i]))
        return position, hamiltonian.report(log_ratio)

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """The information goes into a running mean that forgets early warm-up."""
        old = {name: value for name, value in tuning.items() if name != "log_step"}
        target = LastLevelLikelihood(position, problem)

        def updated() -> Tuning:
            functions = moving_functions(position)
            matrices, spent = target.information(functions, position.sigmas)
            new = {f"information_{i}": x for i, x in enumerate(matrices)} | {"spent": spent}
            weight = 4 / (phase.tuned / REFRESH + 4)
            return jax.tree.map(lambda a, b: a + weight * (b - a), old, new)

        is_due = phase.tune & (phase.tuned % REFRESH == 0)
        tuning = super().adapt(tuning, info, position, problem, phase)
        return tuning | lax.cond(is_due, updated, lambda: old)
