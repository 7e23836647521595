"""Compiling the programs for given shapes, once."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from nemo_jax import _arviz
from nemo_jax._chains import program
from nemo_jax._chains.devices import partition
from nemo_jax._curves.prepare import configure
from nemo_jax.gibbs._layout import Local, problem_layout, state_layout


class Programs(NamedTuple):
    start: Any
    advance: Any
    problem_specs: Any
    seed_spec: PartitionSpec
    state_specs: Any


def signature(problem: Any) -> tuple:
    """All of a problem that selects a program."""
    leaves, structure = jax.tree.flatten(problem)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@cache
def _options() -> dict[str, Any]:
    """XLA's older CPU emitters compile these programs in two thirds of the time, where they exist."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _specs(layout: Any, tree: Any, per_chain: bool) -> Any:
    return jax.tree.map(lambda local, leaf: partition(local, leaf.ndim, per_chain), layout, tree)


def _spread(function: Any, mesh: Mesh | None, inputs: tuple, outputs: Any) -> Any:
    if mesh is not None:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
    return jax.jit(function)


def trace(shapes: tuple, width: int, chains: int, slots: int, mesh: Mesh | None) -> Programs:
    """The programs for `width` problems of one signature with `chains` chains each, not compiled."""
    structure, leaves = shapes
    problems = structure.unflatten(
        [jax.ShapeDtypeStruct((width, *shape), dtype) for shape, dtype in leaves]
    )
    seeds = jax.ShapeDtypeStruct((width, chains, 2), np.uint32)
    counts, tune = jax.ShapeDtypeStruct((slots,), np.int32), jax.ShapeDtypeStruct((), bool)
    problem_specs = _specs(problem_layout(problems), problems, False)
    seed_spec, whole = partition(Local(), 3, True), PartitionSpec()
    state_specs = draw_specs = None
    if mesh is not None:  # the shardings need the results' ranks, which do not depend on the mesh
        alone = configure(problems, axis=None)
        states = jax.eval_shape(program.start, alone, seeds)
        draws = jax.eval_shape(program.advance, alone, seeds, states, counts, tune)[1]
        state_specs = _specs(state_layout(states), states, True)
        draw_specs = _specs(program.draw_layout(len(problems.terms)), draws, True)
    start = _spread(program.start, mesh, (problem_specs, seed_spec), state_specs).trace(
        problems, seeds
    )
    states = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), start.out_info)
    inputs = (problem_specs, seed_spec, state_specs, whole, whole)
    advance = _spread(program.advance, mesh, inputs, (state_specs, draw_specs))
    return Programs(
        start,
        advance.trace(problems, seeds, states, counts, tune),
        problem_specs,
        seed_spec,
        state_specs,
    )


@lru_cache(maxsize=32)
def compiled(shapes: tuple, width: int, chains: int, slots: int, mesh: Mesh | None) -> Programs:
    traced, options = trace(shapes, width, chains, slots, mesh), _options()
    with ThreadPoolExecutor(2) as pool:
        advance, start = (
            pool.submit(each.lower().compile, options) for each in (traced.advance, traced.start)
        )
        _arviz.library()  # needed soon, and this thread has nothing else to do
        return traced._replace(start=start.result(), advance=advance.result())
