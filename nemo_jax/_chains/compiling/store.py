"""A private folder of bounded size, whose entries are whole or absent.

Whoever can write an entry can run code as the user who reads it. Any failure is only a miss.
"""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path

import jax

from nemo_jax._files import atomically

VARIABLE = "NEMO_JAX_CACHE"  # where to make the folder, or "off"
MOST_BYTES = 500 * 10**6  # over a hundred programs
_SUFFIX = ".program"


def private_folder() -> Path | None:
    """The folder, or None if it is turned off or is not this user's alone."""
    chosen = os.environ.get(VARIABLE) or jax.config.values["jax_compilation_cache_dir"] or ""
    refused = chosen == "off" or not jax.config.values["jax_enable_compilation_cache"]
    if refused or "://" in str(chosen) or not hasattr(os, "getuid"):
        return None
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME", ""))
        base = chosen or (usual if usual.is_absolute() else Path.home() / ".cache")
        folder = Path(base).expanduser() / "nemo-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except (OSError, RuntimeError):
        return None
    # The setgid bit is ignored, since it opens the folder to nobody.
    private = status.st_uid == os.getuid() and status.st_mode & 0o777 == 0o700
    return folder if private and stat.S_ISDIR(status.st_mode) else None


def entry(key: str) -> Path | None:
    """Where the contents for this key belong, if anywhere."""
    folder = private_folder()
    return folder and folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            seal, contents = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return contents if seal == _seal(path, contents) else None


def write(path: Path, contents: bytes) -> None:
    with suppress(OSError, ValueError):
        with atomically(path, overwrite=True) as temporary:
            temporary.write_bytes(_seal(path, contents) + contents)
        _prune(path.parent)


def _seal(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _prune(folder: Path) -> None:
    """Keep what was used last. The scraps of a killed writer count, and age like the rest."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}*"):
        with suppress(FileNotFoundError):
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda item: -item[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
