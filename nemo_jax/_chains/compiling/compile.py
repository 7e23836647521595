"""Compiling the program for given shapes, once."""

import os
import secrets
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nemo_jax._chains.compiling import cache as kept
from nemo_jax._chains.compiling import program
from nemo_jax._chains.devices import Target, partition
from nemo_jax._chains.draws import draw_layout
from nemo_jax._chains.prepare import sharded
from nemo_jax.gibbs._layout import Local, problem_layout, state_layout
from nemo_jax.gibbs._state import blank

SEED_SPEC = partition(Local(), 3, True)
_SKIPPED_PASSES = (
    # It drops barriers before fusion, which then copies the random generator into every consumer.
    "cse_barrier_expander",
    # These two take a tenth of the time, and the sweep's loops have nothing worth moving.
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "transpose-folding",  # It hands small products to a routine that is several times slower.
)
# The older emitters compile these programs in 2/3 of the time, and fewer passes of LLVM save up to
# a quarter of the rest. Sweeps are as fast; at level 0 they take nearly three times as long.
# The YNN library is kept to matrix products, since its sums over a short axis are slow.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
}
# A GPU has none. On an H100, other command buffers and matrix routines were no faster than XLA's.
OPTIONS = {"cpu": _CPU_OPTIONS}


class Call(NamedTuple):
    """A jitted function, and the shapes of its arguments."""

    function: Any
    arguments: tuple


def signature(problem: Any) -> tuple:
    """All of a problem that selects a program."""
    leaves, structure = jax.tree.flatten(problem)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _specs(layout: Any, tree: Any, per_chain: bool) -> Any:
    return jax.tree.map(lambda local, leaf: partition(local, leaf.ndim, per_chain), layout, tree)


def problem_specs(problems: Any) -> Any:
    return _specs(problem_layout(problems), problems, False)


def state_specs(states: Any) -> Any:
    return _specs(state_layout(states), states, True)


def _problems(shapes: tuple, width: int, mesh: Mesh | None) -> Any:
    structure, leaves = shapes
    processes = 1 if mesh is None else len({device.process_index for device in mesh.devices.flat})

    def whole(local: Local, leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        """One process's array as the program sees it: batched, with all processes' subjects."""
        shape = [width, *leaf.shape]
        if local.axis is not None:
            shape[local.axis] *= processes
        return jax.ShapeDtypeStruct(tuple(shape), leaf.dtype)

    problem = structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    return jax.tree.map(whole, problem_layout(problem), problem)


def _jit(
    function: Callable[..., Any], name: str, mesh: Mesh | None = None, specs: tuple = ()
) -> Any:
    """With a mesh, `specs` are those of the arguments and of the results."""
    shardings = {}
    if mesh:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs[0], out_specs=specs[1], check_vma=False
        )
        # Stated outright, or XLA would take empty arrays to be replicated.
        given, made = jax.tree.map(partial(NamedSharding, mesh), specs)
        shardings = {"in_shardings": given, "out_shardings": made}

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = name
    return jax.jit(named, **shardings)


def trace(
    shapes: tuple, width: int, chains: int, slots: int, mesh: Mesh | None, name: str = "nemo"
) -> Call:
    """For `width` problems of one signature, `program.advance`."""
    problems = _problems(shapes, width, mesh)
    unsharded = sharded(problems, None)
    seeds = jax.ShapeDtypeStruct((width, chains, 2), np.uint32)
    states = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((width, chains, *x.shape[1:]), x.dtype),
        jax.eval_shape(jax.vmap(blank), unsharded),
    )
    given, made = (problem_specs(problems), SEED_SPEC), state_specs(states)
    rest = seeds, states, jax.ShapeDtypeStruct((slots,), np.int32), jax.ShapeDtypeStruct((), bool)
    specs: tuple = ()
    if mesh:
        draws = jax.eval_shape(program.advance, unsharded, *rest)[1]
        draw_specs = _specs(draw_layout(problems), draws, True)
        specs = (*given, made, PartitionSpec(), PartitionSpec()), (made, draw_specs)
    return Call(_jit(program.advance, name, mesh, specs), (problems, *rest))


@cache
def _applies(option: str, value: Any) -> bool:
    """XLA's options come and go, and one that the user has set stays as it is."""
    if option in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_for(platform: str) -> dict[str, Any]:
    """For the compiler."""
    return {
        name: value for name, value in OPTIONS.get(platform, {}).items() if _applies(name, value)
    }


@lru_cache(maxsize=64)
def compiled(shapes: tuple, width: int, chains: int, slots: int, target: Target) -> Future:
    """The same as an executable: from the disk, or compiled while the caller goes on."""
    mesh = target if isinstance(target, Mesh) else None
    devices: list[Any] = list(mesh.devices.flat) if mesh else [target]
    platform, grid = devices[0].platform, mesh and mesh.devices.shape
    wanted = OPTIONS.get(platform, {})
    with jax.default_device(mesh.local_devices[0] if mesh else target):
        entry = kept.entry(shapes[0], devices, shapes[1], width, chains, slots, grid, wanted)
        if entry and (loaded := kept.load(entry, devices)):
            ready: Future = Future()
            ready.set_result(loaded)
            return ready
        # What JAX's own cache serves is saved without its machine code. A new name is not in it.
        name = f"nemo_{secrets.token_hex(8)}" if entry else "nemo"
        function, arguments = trace(shapes, width, chains, slots, mesh, name)
        lowered = function.lower(*arguments)
        options = options_for(platform)

    def finish() -> Any:
        try:
            executable = lowered.compile(options)
        except Exception:
            compiled.cache_clear()  # a later call should try again
            raise
        if entry:
            kept.save(entry, executable)
        return executable

    thread = ThreadPoolExecutor(1)
    future = thread.submit(finish)
    thread.shutdown(wait=False)
    return future
