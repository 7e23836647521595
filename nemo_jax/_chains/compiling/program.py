"""The compiled program, which advances chains by a chunk of draws.

It takes a batch of problems and, for each, a batch of chains. Seeds, values and prior constants are
all arguments, so only shapes and `Problem`'s static fields select a program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt32

from nemo_jax._chains.draws import keep
from nemo_jax._draws.kept import Draw, trajectories
from nemo_jax.gibbs import Problem, State, step

Seed = UInt32[Array, "2"]


def _key(seed: Seed, number: Array | int) -> Array:
    """The generator is named, so that the caller's choice of a default does not change a chain."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), number)


def _over(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap`, except that a batch of one keeps its loops and branches unbatched."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        result = function(*jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: x[None], result)

    return mapped


def _divergences(state: State) -> Array:
    failures = [state.diagnostics[name].failures for name in trajectories(state.diagnostics)]
    return sum(failures[1:], failures[0]) if failures else jnp.zeros_like(state.tuned)


def advance(
    problems: Problem,
    seeds: UInt32[Array, "problem chain 2"],
    states: State,
    sweeps: Int[Array, "slot"],
    tune: Array,
) -> tuple[State, Draw]:
    """Fill each slot with a draw, after that slot's number of sweeps.

    A sweep's key depends on its number alone, so chunks of any length give the same chain.
    All chains must have made as many sweeps. They then take a branch on that count together, where
    `vmap` would run both sides of it in every sweep.
    """
    done, tuned = states.sweeps[0, 0], states.tuned[0, 0]

    def chain(problem: Problem, seed: Seed, state: State) -> tuple[State, Draw]:
        def fill(state: State, count: Array) -> tuple[State, Draw]:
            def sweep(i: Array, state: State) -> State:
                return step(_key(seed, state.sweeps + 1), state, problem, tune=tune)

            end = lax.fori_loop(0, count, sweep, state)
            with jax.default_matmul_precision("highest"):
                return end, keep(end.position, problem, _divergences(end) - _divergences(state))

        return lax.scan(fill, state._replace(sweeps=done, tuned=tuned), sweeps)

    def chains(problem: Problem, *by_chain: Any) -> tuple[State, Draw]:
        return _over(lambda seed, state: chain(problem, seed, state))(*by_chain)

    return _over(chains)(problems, seeds, states)
