"""How much more memory this process may take, which can be far less than the machine has free."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from nemo_jax._errors import DataError

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller (version 2 names none): the files of the limit and of the use, and the statistics
# that count cached files, which are part of the use but give way.
_ACCOUNTS = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def free_memory() -> int:
    """Bytes: the least that the machine, a container, a Slurm job and `ulimit -v` leave."""
    left = [psutil.virtual_memory().available, *_in_cgroups(), *_in_slurm(), *_in_address_space()]
    return max(min(left), 0)


def require_memory(what: str, needed: float, remedy: str, free: float | None = None) -> None:
    """Refuse work that needs more bytes than are free: by default, on the host.

    `what` ends in its verb, as "This fit needs".
    """
    free = free_memory() if free is None else free
    if needed > free:
        raise DataError(
            f"{what} about {needed / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free. "
            f"{remedy}"
        )


def _in_cgroups() -> Iterator[int]:
    """Any group above the process's may hold the limit. A container sees its own as the root."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controller, place in (line.split(":", 2) for line in lines):
        if controller not in _ACCOUNTS:
            continue
        own, (limit, use, cached) = Path(place.lstrip("/")), _ACCOUNTS[controller]
        for folder in (_CGROUPS / controller / each for each in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                left = int((folder / limit).read_text()) - int((folder / use).read_text())
                yield left + _statistic(folder, cached)


def _statistic(folder: Path, names: tuple[str, ...]) -> int:
    try:
        lines = map(str.split, (folder / "memory.stat").read_text().splitlines())
    except OSError:
        return 0
    return sum(int(amount) for name, amount in lines if name in names)


def _in_slurm() -> Iterator[int]:
    """Where Slurm polls its jobs instead of giving each a cgroup, only its variables tell."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    if mebibytes := number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"):
        yield mebibytes * 2**20 - psutil.Process().memory_info().rss


def _in_address_space() -> Iterator[int]:
    if sys.platform == "linux":
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield cap - process.memory_info().vms
