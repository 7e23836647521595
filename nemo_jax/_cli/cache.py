"""JAX's compilation cache, which spares later runs the wait for compiling."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def use_cache(enabled: bool) -> None:
    """Turn the cache on, unless it is refused. A folder that the user gave JAX is kept."""
    import jax

    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := private_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def discard_unreadable(warning: str) -> bool:
    """If JAX warns of a damaged entry, remove it so that it is written anew. Whether that was done.

    JAX never replaces an entry, and its warning names only the function, so all of that one's go.
    """
    if not (found := _UNREADABLE.match(warning)):
        return False
    import jax

    with suppress(OSError):
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(
            f"{found[1]}-*-cache"
        ):
            entry.unlink(missing_ok=True)
        return True
    return False


def private_folder() -> Path | None:
    """The cache folder, or None unless it is this user's alone: JAX runs what it finds there."""
    if not hasattr(os, "getuid"):
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "nemo-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.lstat()
    except (OSError, RuntimeError):
        return None
    private = found.st_uid == os.getuid() and stat.S_IMODE(found.st_mode) == 0o700
    return folder if private and stat.S_ISDIR(found.st_mode) else None
