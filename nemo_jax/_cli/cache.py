"""The command line's say over compiled code on disk."""

import re
from contextlib import suppress
from pathlib import Path

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def use_cache(enabled: bool) -> None:
    """JAX's switch turns off the package's cache, and JAX's own if the user gave it a folder."""
    if not enabled:
        import jax

        jax.config.update("jax_enable_compilation_cache", False)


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
