"""A map over outcomes that compiles its function once for all whose arguments are alike."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Result = TypeVar("Result")


def map_alike(function: Callable[..., Result], *arguments: Sequence[Any]) -> list[Result]:
    """`list(map(function, *arguments))`. Calls with the same shapes go through one `vmap`."""
    calls, groups = list(zip(*arguments, strict=True)), defaultdict(list)
    for number, call in enumerate(calls):
        leaves, structure = jax.tree.flatten(call)
        groups[structure, tuple(map(jnp.shape, leaves))].append(number)
    results = {}
    for first, *rest in groups.values():
        if not rest:
            results[first] = function(*calls[first])
            continue
        members = [calls[number] for number in (first, *rest)]
        stacked = jax.vmap(function)(*jax.tree.map(lambda *arrays: jnp.stack(arrays), *members))
        for place, number in enumerate((first, *rest)):
            results[number] = jax.tree.map(itemgetter(place), stacked)
    return [results[number] for number in range(len(calls))]
