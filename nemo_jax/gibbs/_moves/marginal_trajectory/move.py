"""A Hamiltonian move of Gaussian curves' functions that holds the loadings' inner products fixed.

The integrator is RATTLE. A function's mass is its prior precision plus the Fisher information
averaged over warm-up, so the coordinates q are close to standard normal. All loadings have one
mass, which is why the move needs them to share their hyperparameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.leapfrog import along, tune_step
from nemo_jax.gibbs._moves.marginal_trajectory.density import Marginal
from nemo_jax.gibbs._moves.marginal_trajectory.surface import Surface
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State

# A component with less information than this, in units of its prior's, is made heavy and hardly
# moves. Gibbs steps serve it well, and in motion its energy errors would shorten everyone's steps.
UNINFORMED = 0.3
_LEAST_INFORMATION = 1e-5  # which keeps that mass finite
REFRESH = 5  # tuning sweeps between estimates of the information


class Coordinates(NamedTuple):
    mean: Float[Array, "1 grid"]
    loadings: Float[Array, "factor grid"]
    extra: Array


class Whitening(NamedTuple):
    """Functions as `origin + q @ basis`, with their whitened values as `white + q @ to_white`."""

    origin: Float[Array, "k grid"]
    basis: Float[Array, "grid grid"]
    white: Float[Array, "k grid"]
    to_white: Float[Array, "grid grid"]

    def functions(self, q: Array) -> Array:
        return self.origin + q @ self.basis

    def prior_and_force(self, q: Array, gradient: Array) -> tuple[Array, Array]:
        """The prior's energy, and the force in q from it and from a gradient in the functions."""
        white = self.white + q @ self.to_white
        return (white**2).sum() / 2, jnp.inner(gradient, self.basis) - jnp.inner(
            white, self.to_white
        )


def whitenings(state: State, problem: Problem) -> tuple[Whitening, Whitening]:
    """For the mean, and for the loadings."""
    roots = [priors.current_root(state, problem, min(k, problem.factors)) for k in (0, 1)]
    variance = 1 + (state.slopes**2).sum() / jnp.maximum(problem.active, 1)
    information = state.tuning.information * jnp.stack([1, variance])[:, None, None]
    bases = jnp.stack([root.basis for root in roots])
    eye = jnp.broadcast_to(linalg.identity(bases), bases.shape)
    informed = bases @ information @ bases.mT
    ballast = UNINFORMED / (informed * eye).sum(-1, keepdims=True).clip(_LEAST_INFORMATION)
    to_white = linalg.forward(linalg.cholesky(informed + eye * (1 + ballast)), eye)
    origins = (state.mean[None], state.loadings.T)
    mean, loadings = (
        Whitening(origin, basis, root.whiten(origin), own)
        for origin, basis, root, own in zip(origins, to_white @ bases, roots, to_white, strict=True)
    )
    return mean, loadings


def learn_information(state: State, target: Marginal, tune: Array) -> State:
    """Fold this state's information into a running mean that forgets early warm-up."""
    tuning = state.tuning
    old = (tuning.information, tuning.score_information)

    def refresh() -> tuple[Array, ...]:
        weight = 4 / (tuning.sweeps / REFRESH + 4)
        return tuple(
            a + weight * (b - a) for a, b in zip(old, target.information(state), strict=True)
        )

    new = lax.cond(tune & (tuning.sweeps % REFRESH == 0), refresh, lambda: old)
    return state.with_tuning(information=new[0], score_information=new[1])


def marginal_trajectory(
    random: Randomness, state: State, problem: Problem, target: Marginal, tune: Array
) -> State:
    """One trajectory, accepted or refused as a whole."""
    mean, loadings = whitenings(state, problem)
    moving = problem.in_use[:, None]
    surface = Surface(loadings.basis, loadings.origin, problem) if problem.factors > 1 else None
    size = jnp.exp(state.tuning.log_leapfrog_step + random.normal() / 5)

    def state_at(q: Coordinates) -> State:
        functions = jnp.concatenate([mean.functions(q.mean), loadings.functions(q.loadings)]).T
        return target.displace(state._replace(functions=functions), q.extra)

    def leap(i: Array, carry: tuple) -> tuple:
        """Finish the last step's kick, note the energy, and take a kick and a drift."""
        _, position, momentum, energies = carry
        here = state_at(position)
        log_density, gradient, extra_force = target.evaluate(here)
        mean_gradient, gradient = gradient.T[:1], gradient.T[1:] * moving
        if surface is not None:
            tangent = surface.tangent(here.loadings.T)
            log_density -= tangent.log_volume
            gradient -= surface.volume_gradient(tangent)
        mean_energy, mean_force = mean.prior_and_force(position.mean, mean_gradient)
        energy, loadings_force = loadings.prior_and_force(position.loadings, gradient)
        force = Coordinates(mean_force, loadings_force, extra_force)
        momentum = along(momentum, size / 2 * (i > 0), force)
        if surface is not None:
            momentum = momentum._replace(loadings=surface.project(tangent, momentum.loadings))
        energy += mean_energy + momentum.extra**2 / 2
        energy += ((momentum.mean**2).sum() + (momentum.loadings**2).sum()) / 2
        energy = problem.across(energy) - log_density
        energies = jnp.stack([jnp.where(i == 0, energy, energies[0]), energy])
        momentum = along(momentum, size / 2, force)
        if surface is not None:
            drifted = loadings.functions(position.loadings + size * momentum.loadings)
            back = surface.retract(tangent, drifted)
            momentum = momentum._replace(loadings=momentum.loadings - back / size)
        return position, along(position, size, momentum), momentum, energies

    # Padding starts at rest at 0. In motion, its energy errors would bias the acceptance.
    normal = random.own.normal(*state.functions.T.shape) * (problem.prior.quadrature > 0)
    momentum = Coordinates(normal[:1], normal[1:] * moving, random.own.normal())
    start = jax.tree.map(jnp.zeros_like, momentum)
    carry = (start, start, momentum, jnp.zeros(2, problem.dtype))
    steps = target.steps(state, jnp.exp(-random.exponential()))
    end, _, _, energies = lax.fori_loop(0, steps + 1, leap, carry)
    log_ratio = energies[0] - energies[1]
    accept = log_ratio + random.exponential() > 0
    end = jax.tree.map(lambda x: jnp.where(accept, x, 0), end)
    return tune_step(state_at(end), log_ratio, tune)
