"""A Hamiltonian move of all functions at once that holds the loadings' inner products fixed.

The integrator is RATTLE. A function's mass is its prior precision plus the Fisher information
averaged over warm-up, so the coordinates q are close to standard normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import _kernel, _linalg
from nemo_jax.gibbs._manifold import Surface
from nemo_jax.gibbs._noise import Noise, acceptance
from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import State
from nemo_jax.gibbs._targets import Target

TARGET_ACCEPTANCE = 0.75
REFRESH = 5  # tuning sweeps between estimates of the information


class Point(NamedTuple):
    functions: Float[Array, "function grid"]
    extra: Array


def learn_information(state: State, target: Target, tune: Array) -> State:
    """Fold this state's information into a running mean that forgets early warm-up."""
    tuning = state.tuning
    old = (tuning.information, tuning.score_information)

    def refresh() -> tuple[Array, ...]:
        weight = 4 / (tuning.count / REFRESH + 4)
        return tuple(a + weight * (b - a) for a, b in zip(old, target.information(state), strict=True))

    new = lax.cond(tune & (tuning.count % REFRESH == 0), refresh, lambda: old)
    return state.with_tuning(information=new[0], score_information=new[1])


def hamiltonian(noise: Noise, state: State, problem: Problem, target: Target, tune: Array) -> State:
    """One trajectory, accepted or refused as a whole."""
    index = jnp.arange(problem.factors + 1)
    moving = (index <= problem.active)[:, None]
    roots = _kernel.roots(state, problem)
    variance = jnp.pad(1 + (state.slopes**2).sum(-1), (1, 0), constant_values=1)
    information = state.tuning.information[_kernel.kind(index)] * variance[:, None, None]
    mass = roots.matrix.swapaxes(1, 2) @ information @ roots.matrix
    eye = jnp.broadcast_to(_linalg.identity(mass), mass.shape)
    to_white = _linalg.backward(_linalg.cholesky(mass + eye), eye) * moving[..., None]
    bases = roots.matrix @ to_white
    origin = jax.vmap(_kernel.Root.whiten)(roots, state.functions.T)
    surface = None
    if problem.factors > 1:
        surface = Surface(bases[1:], state.loadings, problem.prior.quadrature, problem.in_use)
    size = jnp.exp(state.tuning.log_leapfrog_step + noise.normal() / 5)

    def state_at(position: Point) -> State:
        functions = state.functions + _times(bases, position.functions).T
        return target.displace(state._replace(functions=functions), position.extra)

    def leap(i: Array, carry: tuple) -> tuple:
        """Finish the last step's kick, note the energy, and take a kick and a drift."""
        _, position, momentum, energies = carry
        here = state_at(position)
        log_density, gradient, extra_force = target.evaluate(here)
        white = origin + _times(to_white, position.functions)
        if surface is not None:
            tangent = surface.tangent(here.loadings)
            log_density -= tangent.log_volume
            gradient -= jnp.pad(surface.volume_gradient(tangent), ((0, 0), (1, 0)))
        force = Point(
            (bases * gradient.T[..., None] - to_white * white[..., None]).sum(1), extra_force
        )
        momentum = _add(momentum, size / 2 * (i > 0), force)
        if surface is not None:
            projected = surface.project(tangent, momentum.functions[1:])
            momentum = momentum._replace(functions=momentum.functions.at[1:].set(projected))
        energy = (white**2 + momentum.functions**2).sum() / 2 + target.kinetic(momentum.extra)
        energies = energies.at[jnp.minimum(i, 1)].set(energy - log_density)
        momentum = _add(momentum, size / 2, force)
        if surface is not None:
            back = surface.retract(tangent, state_at(_add(position, size, momentum)).loadings)
            momentum = momentum._replace(functions=momentum.functions.at[1:].add(-back / size))
        return position, _add(position, size, momentum), momentum, energies

    momentum = Point(noise.normal(*origin.shape) * moving, target.momentum(noise))
    start = jax.tree.map(jnp.zeros_like, momentum)
    carry = (start, start, momentum, jnp.zeros(2, problem.dtype))
    end, _, _, energies = lax.fori_loop(0, problem.leapfrogs + 1, leap, carry)
    log_ratio = energies[0] - energies[1]
    accept = log_ratio + noise.exponential() > 0
    nudge = state.tuning.gain(tune) * (acceptance(log_ratio) - TARGET_ACCEPTANCE) / 2
    log_step = jnp.minimum(state.tuning.log_leapfrog_step + nudge, 0)
    end = jax.tree.map(lambda x: jnp.where(accept, x, 0), end)
    return state_at(end).with_tuning(log_leapfrog_step=log_step)


def _times(matrices: Float[Array, "k a b"], vectors: Float[Array, "k b"]) -> Float[Array, "k a"]:
    return (matrices * vectors[:, None]).sum(-1)


def _add(point: Point, size: Array, direction: Point) -> Point:
    return jax.tree.map(lambda x, d: x + size * d, point, direction)
