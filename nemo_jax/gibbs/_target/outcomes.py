"""Several outcomes as one: the sweep is written for a single outcome, and mapped over them.

Sums over the grid go through `Problem.across`, and so take in every outcome. What follows from
those alone, the scores above all, is computed once. `vmap` fails if it would differ by outcome.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nemo_jax.gibbs._target.evidence import Observed
from nemo_jax.gibbs._target.problem import OUTCOME, Kind, Problem
from nemo_jax.gibbs._target.state import State

Move = Callable[[State, Problem], Any]

_COMMON = ("deviations", "slopes", "score_variance", "sweeps")
_OWN_PRIOR = ("ladder", "amplitude", "effect_shapes", "effect_spreads")


def over_outcomes(move: Move, state: State, problem: Problem) -> State:
    """Apply a move from state to state, to all outcomes together."""
    if not problem.others:
        return move(state, problem)
    states, problems = state.outcomes, problem.outcomes
    kinds = [Kind(p.family, s.nuisance.size) for s, p in zip(states, problems, strict=True)]
    distinct = tuple(dict.fromkeys(kinds))
    uneven = next((each.uneven for each in problems if each.uneven), None)
    even = uneven and uneven._replace(parts=jax.tree.map(jnp.zeros_like, uneven.parts))
    censored = any(each.side is not None for each in problems)
    own = [
        {
            "rows": each.rows,
            "evidence": each.evidence,
            "uneven": each.uneven
            or (even and even._replace(nearest=each.rows.start, owner=0 * each.rows.start)),
            "side": 0 * each.rows.value if censored and each.side is None else each.side,
            "kind": jnp.int32(distinct.index(kind)),
            "prior": {name: getattr(each.prior, name) for name in _OWN_PRIOR},
        }
        for each, kind in zip(problems, kinds, strict=True)
    ]
    arrays = jax.tree.map(lambda *x: _stack(x), *own)
    rows = arrays["rows"].value.shape[-1] if uneven else 0
    is_own, structure = jax.tree.flatten(_ownership(states[0]))

    def split(leaves: Any) -> tuple[list, list]:
        pairs = list(zip(leaves, is_own, strict=True))
        return [x for x, own in pairs if own], [x for x, own in pairs if not own]

    def joined(own: Any, common: Any) -> State:
        sources = iter(common), iter(own)
        return jax.tree.unflatten(structure, [next(sources[each]) for each in is_own])

    def mapped(leaves: list, arrays: dict[str, Any]) -> tuple[list, list]:
        arrays = arrays | {"prior": problem.prior._replace(**arrays["prior"])}
        one = replace(problems[0], kinds=distinct, **arrays)
        return split(jax.tree.leaves(move(joined(leaves, common), one)))

    common = split(jax.tree.leaves(states[0]))[1]
    filled = (split(jax.tree.leaves(_with_rows(each, rows, states)))[0] for each in states)
    stacked = [_stack(each) for each in zip(*filled, strict=True)]
    stacked, common = jax.vmap(mapped, out_axes=(0, None), axis_name=OUTCOME)(stacked, arrays)
    first, *others = (
        jax.tree.map(_cropped, joined([x[i] for x in stacked], common), old)
        for i, old in enumerate(states)
    )
    return first._replace(others=tuple(others))


def by_family(move: Move, state: State, problem: Problem) -> Any:
    """A move's result under this outcome's own family. Under `vmap`, each family's is computed."""
    if len(problem.kinds) < 2:
        return move(state, problem)

    def under(number: int, kind: Kind) -> Any:
        size, information = kind.nuisance, state.tuning.nuisance_information
        own = state._replace(nuisance=state.nuisance[:size])
        own = own.with_tuning(nuisance_information=information[:size, :size])
        # Another family's values could be out of range.
        rows = problem.rows._replace(value=problem.rows.value * (problem.kind == number))
        result = move(own, replace(problem, family=kind.family, rows=rows))
        if not isinstance(result, State):
            return result
        information = information.at[:size, :size].set(result.tuning.nuisance_information)
        result = result._replace(nuisance=state.nuisance.at[:size].set(result.nuisance))
        return result.with_tuning(nuisance_information=information)

    def pick(*options: Array) -> Array:
        if all(each is options[0] for each in options):
            return options[0]
        return lax.select_n(jnp.asarray(problem.kind), *options)

    return jax.tree.map(pick, *(under(*each) for each in enumerate(problem.kinds)))


def _ownership(state: State, nested: bool = False) -> Any:
    """True for each array that an outcome has to itself."""
    own = jax.tree.map(lambda _: True, state)._replace(**dict.fromkeys(_COMMON, False))
    own = own.with_tuning(sweeps=False, log_leapfrog_step=False, log_family_step=not nested)
    return own._replace(between=tuple(_ownership(each, True) for each in state.between))


def _with_rows(state: State, rows: int, states: tuple[State, ...]) -> State:
    """With precisions of 1 for the subjects and rows that another outcome has more of."""
    noise, subjects = state.noise, max(each.noise.subjects.size for each in states)
    ones = {
        "subjects": _padded(noise.subjects, (subjects,), 1),
        "rows": _padded(noise.rows, (rows,), 1),
    }
    return state._replace(noise=noise._replace(**ones))


def _padded(array: Array, shape: Any, fill: int) -> Array:
    widths = [(0, whole - size) for whole, size in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, widths, constant_values=fill) if any(map(any, widths)) else array


def _stack(arrays: tuple[Array, ...]) -> Array:
    shape = [max(sizes) for sizes in zip(*(each.shape for each in arrays), strict=True)]
    return jnp.stack([_padded(each, shape, 0) for each in arrays])


def _cropped(array: Array, like: Array) -> Array:
    return array[tuple(map(slice, like.shape))]


def observe_with(make: Move, state: State, problem: Problem) -> Observed:
    """Sum the Gaussian observations that a function makes under this outcome's own family."""

    def weighted(state: State, problem: Problem) -> tuple[Array, Array | None]:
        value, weight = make(state, problem)
        mixed = weight is None and len(problem.kinds) > 1
        return value, jnp.ones_like(value) if mixed else weight

    return Observed.of(problem, *by_family(weighted, state, problem))
