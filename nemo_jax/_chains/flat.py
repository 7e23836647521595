"""States and draws as named arrays, for files without pickles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nemo_jax._chains.program import Draw, Shared
from nemo_jax.gibbs._target.state import Guide, Imputed, State, Tuning

Arrays = Mapping[str, Any]


def flatten(tree: Any, prefix: str) -> dict[str, np.ndarray]:
    """Nested tuples as arrays named by their path."""
    if not isinstance(tree, tuple):
        return {prefix: tree}
    names = getattr(tree, "_fields", range(len(tree)))
    parts = (flatten(each, f"{prefix}.{name}") for name, each in zip(names, tree, strict=True))
    return {name: array for part in parts for name, array in part.items()}


def _named(kind: Any, arrays: Arrays, prefix: str, **nested: Any) -> Any:
    return kind(
        **{name: arrays[f"{prefix}.{name}"] for name in kind._fields if name not in nested},
        **nested,
    )


def _members(arrays: Arrays, prefix: str) -> list[str]:
    numbers = {
        name[len(prefix) + 1 :].split(".")[0] for name in arrays if name.startswith(f"{prefix}.")
    }
    return [f"{prefix}.{i}" for i in range(len(numbers))]


def state_from(arrays: Arrays, prefix: str) -> State:
    imputed = tuple(
        Imputed(arrays[f"{own}.values"], state_from(arrays, f"{own}.model"))
        for own in _members(arrays, f"{prefix}.imputed")
    )
    # A file need not hold what warm-up learnt of the likelihood; `resize` then makes blanks.
    learnt: Any = (arrays.get(f"{prefix}.tuning.guide.{name}") for name in Guide._fields)
    information = arrays.get(f"{prefix}.tuning.nuisance_information")
    tuning = _named(
        Tuning, arrays, f"{prefix}.tuning", guide=Guide(*learnt), nuisance_information=information
    )
    return _named(State, arrays, prefix, imputed=imputed, tuning=tuning)


def draws_from(arrays: Arrays, prefix: str) -> Draw:
    shared = tuple(_named(Shared, arrays, own) for own in _members(arrays, f"{prefix}.shared"))
    rest: Any = (
        tuple(arrays[own] for own in _members(arrays, f"{prefix}.{name}"))
        for name in Draw._fields[1:]
    )
    return Draw(shared, *rest)
