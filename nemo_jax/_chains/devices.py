"""Where chains run: which devices and processes, and how arrays get there and back."""

import os
from dataclasses import dataclass
from math import gcd
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nemo_jax._curves.frame import Gather, alone
from nemo_jax._spec import Settings
from nemo_jax.gibbs._target.layout import Local

CHAIN, SUBJECT = "chain", "subject"


@dataclass(frozen=True)
class Placement:
    """How a run is spread over the hardware."""

    together: int  # chains in one call of a program
    threads: int  # calls in flight at once
    mesh: Mesh | None
    processes: int

    @property
    def gather(self) -> Gather:
        return alone if self.processes == 1 else _gather


def default_precision() -> str:
    return "float32" if jax.default_backend() == "tpu" else "float64"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def place(settings: Settings) -> Placement:
    """A thread a chain on a CPU; elsewhere, vectorised chains shared out over the devices."""
    processes = jax.process_count() if settings.shards > 1 else 1
    devices = jax.devices() if processes > 1 else jax.local_devices()
    if settings.shards > len(devices) or (processes > 1 and settings.shards != len(devices)):
        raise ValueError(
            f"shards={settings.shards} does not suit the {len(devices)} devices that JAX sees. "
            "Use at most one shard a device, and exactly one if there are several processes."
        )
    on_cpu, method = jax.default_backend() == "cpu", settings.chain_method
    if method == "auto":
        method = "parallel" if on_cpu or len(devices) > 1 else "vectorized"
    groups = gcd(settings.chains, len(devices) // settings.shards) if method == "parallel" else 1
    if groups * settings.shards > 1:
        grid = np.array(devices[: groups * settings.shards]).reshape(groups, settings.shards)
        together = settings.chains if method == "vectorized" or not on_cpu else groups
        return Placement(together, 1, Mesh(grid, (CHAIN, SUBJECT)), processes)
    if method == "vectorized":
        return Placement(settings.chains, cores() if on_cpu else 1, None, 1)
    return Placement(1, cores() if method == "parallel" else 1, None, 1)


def partition(local: Local, ndim: int, per_chain: bool) -> PartitionSpec:
    """The sharding of an array with axes (problem, [chain,] ...)."""
    axes: list[str | None] = [None] * ndim
    if per_chain:
        axes[1] = CHAIN
    if local.axis is not None:
        axes[local.axis] = SUBJECT
    return PartitionSpec(*axes)


def to_devices(tree: Any, specs: Any, mesh: Mesh | None) -> Any:
    """Each process supplies its own subjects."""
    if mesh is None:
        return jax.device_put(tree)

    def put(array: np.ndarray, spec: PartitionSpec) -> jax.Array:
        sharding = NamedSharding(mesh, spec)
        if sharding.is_fully_addressable:
            return jax.device_put(array, sharding)
        shape = [
            size * (jax.process_count() if axis == SUBJECT else 1)
            for size, axis in zip(array.shape, spec, strict=True)
        ]
        return jax.make_array_from_process_local_data(sharding, array, tuple(shape))

    return jax.tree.map(put, tree, specs)


def to_host(array: jax.Array) -> np.ndarray:
    """The part of an array that this process holds."""
    if array.is_fully_addressable:
        return np.asarray(array)
    pieces = {
        tuple(part.start or 0 for part in shard.index): shard.data
        for shard in array.addressable_shards
    }
    corners = np.array(sorted(pieces))
    if len(pieces) == 1:
        return np.asarray(*pieces.values())
    return np.concatenate(
        [pieces[tuple(corner)] for corner in corners], np.ptp(corners, axis=0).argmax()
    )


def _gather(array: np.ndarray) -> list[np.ndarray]:
    """Every process's vector, whatever their lengths."""
    with jax.enable_x64(True):
        sizes = multihost_utils.process_allgather(np.array(array.size)).ravel()
        stacked = multihost_utils.process_allgather(np.pad(array, (0, sizes.max() - array.size)))
    return [own[:size] for own, size in zip(stacked, sizes, strict=True)]
