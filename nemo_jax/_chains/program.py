"""The compiled programs: one that starts chains, and one that advances them by a chunk of draws.

Both take a batch of problems and, for each, a batch of chains. Counts, seeds, values and prior
constants are all arguments, so only shapes and `Problem`'s static fields select a program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from nemo_jax.gibbs import Problem, State, init, step
from nemo_jax.gibbs._target.layout import Local, everywhere

Seed = UInt32[Array, "2"]
STARTS = 4  # chains are started in multiples of the default number, so that fewer share a program


class Shared(NamedTuple):
    """The part of a draw that is common to all subjects."""

    functions: Float[Array, "grid function"]
    slopes: Float[Array, "factor covariate"]
    coefficients: Float[Array, "coefficient"]
    rung: Int[Array, "function"]
    amplitude: Float[Array, "function"]
    sigma: Float[Array, ""]
    nuisance: Float[Array, "nuisance"]
    support: Float[Array, "factor"]
    effects: Float[Array, "grid covariate"]
    profile: Float[Array, "wave"]
    tails: Float[Array, ""]
    spread: Float[Array, ""]


class Draw(NamedTuple):
    """What is kept of a state. Each tuple has the response's model, then the covariates'."""

    shared: tuple[Shared, ...]
    scores: tuple[Float[Array, "factor subject"], ...]
    imputed: tuple[Float[Array, "cell"], ...]
    scales: tuple[Float[Array, "subject"], ...]  # of the response's noise, if they may differ


def draw_layout(terms: int) -> Any:
    shared = Shared(*[Local()] * len(Shared._fields))  # type: ignore[arg-type]
    own = everywhere(((0,) * (terms + 1), (0,) * terms, (0,)), Local(-1))
    return Draw((shared,) * (terms + 1), *own)


def _keep(state: State, problem: Problem) -> Draw:
    """A draw with the scores at unit variance."""
    shared, scores = [], []
    models = [(z.model, term.model) for z, term in zip(state.imputed, problem.terms, strict=True)]
    for own, own_problem in [(state, problem), *models]:
        spread = jnp.sqrt(own.score_variance)
        growth = jnp.pad(spread, (1, 0), constant_values=1)
        own = own._replace(
            functions=own.functions * growth,
            amplitude=own.amplitude * growth,
            deviations=own.deviations / spread[:, None],
            slopes=own.slopes / spread[:, None],
        )
        own = _along_loadings(own, own_problem) if own.effects.size else own
        parts = own._asdict() | own.noise._asdict()
        shared.append(Shared(*(parts[name] for name in Shared._fields)))
        scores.append(own.scores(own_problem))
    imputed, scales = tuple(z.values for z in state.imputed), (state.noise.subjects**-0.5,)
    return Draw(tuple(shared), tuple(scores), imputed, scales)


def _along_loadings(state: State, problem: Problem) -> State:
    """The same curves, with all of the effects that lies along the loadings in the slopes."""
    weighted = state.loadings.T * problem.prior.quadrature
    sizes = (weighted * state.loadings.T).sum(1, keepdims=True)
    along = weighted @ state.effects / jnp.where(sizes > 0, sizes, 1)
    return state._replace(
        slopes=state.slopes + along, effects=state.effects - state.loadings @ along
    )


def _key(generator: Any, seed: Seed, number: Array | int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl=generator), number)


def _over(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap`, except that a batch of one keeps its loops and branches unbatched."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        result = function(*jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: x[None], result)

    return mapped


def start(generator: Any, problems: Problem, seeds: UInt32[Array, "problem chain 2"]) -> State:
    def chains(problem: Problem, own: Array) -> State:
        return _over(lambda seed: init(_key(generator, seed, 0), problem))(own)

    return _over(chains)(problems, seeds)


def advance(
    generator: Any,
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
    done, tuned = states.sweeps[0, 0], states.tuning.sweeps[0, 0]

    def chain(problem: Problem, seed: Seed, state: State) -> tuple[State, Draw]:
        def fill(state: State, count: Array) -> tuple[State, Draw]:
            def sweep(i: Array, state: State) -> State:
                return step(_key(generator, seed, state.sweeps + 1), state, problem, tune=tune)

            state = lax.fori_loop(0, count, sweep, state)
            with jax.default_matmul_precision("highest"):
                return state, _keep(state, problem)

        return lax.scan(fill, state._replace(sweeps=done).with_tuning(sweeps=tuned), sweeps)

    def chains(problem: Problem, *own: Any) -> tuple[State, Draw]:
        return _over(lambda seed, state: chain(problem, seed, state))(*own)

    return _over(chains)(problems, seeds, states)
