"""Executables kept between processes, under a key that is known without tracing them.

JAX's own cache must trace and lower a program to find it. On 2 cores, a default fit of pbcseq in a
second process takes 4.0 s with this cache, 5.2 s with JAX's, and 8 s with neither.
"""

import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from nemo_jax._chains.compiling import store
from nemo_jax._chains.devices import cores

PACKAGE = Path(__file__).parents[2]
# All of the package that runs while a program is traced.
TRACED = (
    "gibbs/**/*.py",
    "_core/*.py",
    "_families/*.py",
    "_draws/kept.py",
    "_chains/compiling/compile.py",
    "_chains/devices.py",
    "_chains/draws.py",
    "_chains/compiling/program.py",
    "_chains/prepare.py",
)
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
# Of the first processor in /proc/cpuinfo, on x86 and on Arm. Its other lines change as it runs.
_PROCESSOR = ("vendor_id", "cpu family", "model", "flags", "CPU ", "Features")


def _source() -> str | None:
    """None if the package was installed without it."""
    groups = [sorted(PACKAGE.glob(pattern)) for pattern in TRACED]
    text = b"\0".join(path.read_bytes() for group in groups for path in group)
    return hashlib.sha256(text).hexdigest() if all(groups) else None


_SOURCE = _source()  # now, since the files may be edited while this process goes on with the old


@cache
def _installation() -> tuple:
    try:
        with open("/proc/cpuinfo") as file:
            lines = iter(lambda: file.readline().strip(), "")
            processor = [line for line in lines if line.startswith(_PROCESSOR)]
    except OSError:
        processor = []
    libraries = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    libraries = [
        loaded or version(name) for loaded, name in zip(libraries, _LIBRARIES, strict=True)
    ]
    return sys.version, libraries, platform.machine(), processor or platform.node()


def _classes(structure: Any) -> Iterator[type]:
    """Of a pytree's containers and static fields."""
    if node := structure.node_data():
        yield from (node[0], *map(type, jax.tree.leaves(node[1])))
    for child in structure.children():
        yield from _classes(child)


def entry(structure: Any, devices: list[Any], *particulars: Any) -> Path | None:
    """Where a program belongs: nowhere, if other processes or foreign classes have a part in it.

    The `particulars` are all else that selects it, and their `repr` must tell them apart.
    """
    homes = {kind.__module__.partition(".")[0] for kind in _classes(structure)}
    local = all(device.process_index == device.client.process_index() for device in devices)
    if _SOURCE is None or homes - {"builtins", "nemo_jax"} or not local:
        return None
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    hardware = [
        (device.id, device.device_kind, device.client.platform_version) for device in devices
    ]
    flags = [os.environ.get(name) for name in _VARIABLES]
    try:
        surroundings = _SOURCE, _installation(), cores(), hardware, flags, settings
    except PackageNotFoundError:
        return None
    return store.entry(repr((surroundings, structure, particulars)))


def load(path: Path, devices: list[Any]) -> Any:
    """None unless the entry is there and sound."""
    if (contents := store.read(path)) is None:
        return None
    # JAX binds LAPACK when it first lowers a call to it. A program that came first would crash.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    with suppress(Exception):  # of no one type, and the remedy for all is to compile
        code, given, made = pickle.loads(contents)
        return deserialize_and_load(code, given, made, devices[0].client, devices)
    return None


def save(path: Path, executable: Any) -> None:
    """Unless the backend cannot serialise it."""
    with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        store.write(path, pickle.dumps(serialize(executable)))
