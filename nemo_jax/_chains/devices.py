"""Where chains run: which devices and processes, and how arrays get there and back."""

import os
from dataclasses import dataclass
from math import ceil, prod
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nemo_jax._curves.setup import Gather, alone
from nemo_jax._spec import Settings
from nemo_jax.gibbs._layout import Local

PROBLEM, CHAIN, SUBJECT = "problem", "chain", "subject"

# A mesh with those three axes, or a single device.
Target = Mesh | Any

_first_process: int | None = None  # to place a run; a forked child inherits it


@dataclass(frozen=True)
class Placement:
    """How a run is spread over the hardware."""

    together: int  # chains in one call of a program
    threads: int  # calls in flight at once
    target: Target
    processes: int
    on_cpu: bool

    @property
    def gather(self) -> Gather:
        return alone if self.processes == 1 else _gather

    @property
    def devices(self) -> list[Any]:
        """Those of this process."""
        return self.target.local_devices if isinstance(self.target, Mesh) else [self.target]

    def along(self, axis: str) -> int:
        """The number of devices that share out the data sets, the chains or the subjects."""
        return self.target.shape[axis] if isinstance(self.target, Mesh) else 1


def _preferred() -> Any:
    """The device that `jax.default_device` names, if any."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def platform() -> str:
    preferred = _preferred()
    return jax.default_backend() if preferred is None else preferred.platform


def default_precision() -> str:
    return "float32" if platform() == "tpu" else "float64"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _refuse_fork() -> None:
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already fitted, and JAX would hang in it. "
            "Start workers with multiprocessing.get_context('spawn'), or use Model.fit_many."
        )


def _offered(shards: int, processes: int) -> list[Any]:
    """Every device; or under `jax.default_device` that one, and the next if shards need them."""
    if processes > 1:
        return jax.devices()
    if (preferred := _preferred()) is None:
        return jax.local_devices()
    alike = jax.local_devices(backend=preferred.platform)
    first = alike.index(preferred)
    return (alike[first:] + alike[:first])[:shards]


def place(settings: Settings, tables: int = 1) -> Placement:
    """Devices go to the shards, then to parallel chains, then to as many as `tables` data sets.

    A CPU runs each parallel chain by itself, on a thread; other devices vectorise their share.
    """
    _refuse_fork()
    chains, shards = settings.chains, settings.shards
    processes = jax.process_count() if shards > 1 else 1
    devices = _offered(shards, processes)
    if shards > len(devices) or (processes > 1 and shards != len(devices)):
        raise ValueError(
            f"shards={shards} does not suit the {len(devices)} devices that JAX sees. "
            "Use at most one shard a device, and exactly one if there are several processes."
        )
    on_cpu, method, lanes = platform() == "cpu", settings.chain_method, len(devices) // shards
    if method == "auto":
        method = "parallel" if on_cpu or len(devices) > 1 else "vectorized"
    # The busiest device sets the pace, so take the fewest that leave it the least to do.
    share = ceil(chains / lanes)
    groups = ceil(chains / share) if method == "parallel" else 1
    shape = 1 if method == "sequential" else min(lanes // groups, tables), groups, shards
    used = devices[: prod(shape)]
    target = Mesh(np.reshape(used, shape), (PROBLEM, CHAIN, SUBJECT)) if used[1:] else used[0]
    if method == "vectorized":
        together = chains
    else:
        together = groups * share if method == "parallel" and used[1:] and not on_cpu else groups
    # Shards wait for one another, so two calls in flight could wait for ever.
    serial = method == "sequential" or shards > 1 or (together >= chains and not on_cpu)
    threads = 1 if serial else ceil(cores() / len(used))
    return Placement(together, threads, target, processes, on_cpu)


def partition(local: Local, ndim: int, per_chain: bool) -> PartitionSpec:
    """The sharding of an array with axes (problem, [chain,] ...)."""
    axes: list[str | None] = [PROBLEM, *[None] * (ndim - 1)]
    if per_chain:
        axes[1] = CHAIN
    if local.axis is not None:
        axes[local.axis] = SUBJECT
    return PartitionSpec(*axes)


def to_devices(tree: Any, specs: Any, target: Target) -> Any:
    """Each process supplies its own subjects."""
    if not isinstance(target, Mesh):
        return jax.device_put(tree, target)

    def put(array: np.ndarray, spec: PartitionSpec) -> jax.Array:
        sharding = NamedSharding(target, spec)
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
    return [vector[:size] for vector, size in zip(stacked, sizes, strict=True)]
