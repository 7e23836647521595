"""Compiling the programs for given shapes, once."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nemo_jax._chains import philox, program
from nemo_jax._chains.devices import Target, partition
from nemo_jax._curves.prepare import configure
from nemo_jax.gibbs._target.layout import Local, problem_layout, state_layout


class Programs(NamedTuple):
    """`program.start` and `program.advance`, and how their arguments are sharded."""

    calls: list[Any]
    problem_specs: Any
    seed_spec: PartitionSpec
    state_specs: Any


def signature(problem: Any) -> tuple:
    """All of a problem that selects a program."""
    leaves, structure = jax.tree.flatten(problem)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@cache
def _options() -> dict[str, Any]:
    """XLA's older CPU emitters, where they exist, compile these programs in 2/3 of the time."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _specs(layout: Any, tree: Any, per_chain: bool) -> Any:
    return jax.tree.map(lambda local, leaf: partition(local, leaf.ndim, per_chain), layout, tree)


def trace(
    shapes: tuple,
    width: int,
    chains: int,
    slots: int,
    mesh: Mesh | None,
    generator: Any = philox.PORTABLE,
) -> Programs:
    """For `width` problems of one signature, each call as a jitted function and its arguments."""
    structure, leaves = shapes
    processes = 1 if mesh is None else len({device.process_index for device in mesh.devices.flat})

    def whole(local: Local, leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        """One process's array as the program sees it: batched, with all processes' subjects."""
        shape = [width, *leaf.shape]
        if local.axis is not None:
            shape[local.axis] *= processes
        return jax.ShapeDtypeStruct(tuple(shape), leaf.dtype)

    own = structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    problems = jax.tree.map(whole, problem_layout(own), own)
    seeds = jax.ShapeDtypeStruct((width, chains, 2), np.uint32)
    counts, tune = jax.ShapeDtypeStruct((slots,), np.int32), jax.ShapeDtypeStruct((), bool)
    functions = partial(program.start, generator), partial(program.advance, generator)
    start, advance = jax.jit(functions[0]), jax.jit(functions[1])
    unsharded = configure(problems, axis=None)
    states = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), start.eval_shape(unsharded, seeds)
    )
    specs = (
        _specs(problem_layout(problems), problems, False),
        partition(Local(), 3, True),
        _specs(state_layout(states), states, True),
    )
    if mesh is not None:

        def sharded(function: Any, inputs: tuple, outputs: Any) -> Any:
            mapped = jax.shard_map(
                function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
            )
            # Stated outright, or XLA would take empty arrays to be replicated.
            given, made = jax.tree.map(partial(NamedSharding, mesh), (inputs, outputs))
            return jax.jit(mapped, in_shardings=given, out_shardings=made)

        draws = advance.eval_shape(unsharded, seeds, states, counts, tune)[1]
        draw_specs = _specs(program.draw_layout(len(problems.terms)), draws, True)
        start = sharded(functions[0], specs[:2], specs[2])
        advance = sharded(
            functions[1], (*specs, PartitionSpec(), PartitionSpec()), (specs[2], draw_specs)
        )
    return Programs(
        [(start, (problems, seeds)), (advance, (problems, seeds, states, counts, tune))], *specs
    )


@lru_cache(maxsize=32)
def compiled(shapes: tuple, width: int, chains: int, slots: int, target: Target) -> Programs:
    """The same, with each call an executable."""
    mesh = target if isinstance(target, Mesh) else None
    device: Any = target if mesh is None else mesh.local_devices[0]
    on_cpu = device.platform == "cpu"
    generator = philox.NATIVE if on_cpu and mesh is None else philox.PORTABLE
    with jax.default_device(device), ThreadPoolExecutor(2) as pool:
        traced = trace(shapes, width, chains, slots, mesh, generator)
        options = _options() if on_cpu else {}
        futures = [
            pool.submit(function.lower(*arguments).compile, options)
            for function, arguments in traced.calls
        ]
        return traced._replace(calls=[future.result() for future in futures])
