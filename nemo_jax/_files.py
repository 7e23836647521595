"""Writing files so that a failure never loses what was there."""

import os
import secrets
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nemo_jax._errors import DataError


def writable_folder(folder: str | os.PathLike[str]) -> Path:
    """Create the folder if need be, and prove that it takes a file."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if Path(folder).is_file() else error.strerror
        raise DataError(
            f"Cannot write to the folder {str(folder)!r}: {cause}. Choose another."
        ) from None
    return Path(folder)


@contextmanager
def atomically(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only once it is complete.

    A file that is replaced keeps its permissions, and its successor is private until then.
    """
    path = Path(path).expanduser()
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    temporary = writable_folder(path.parent) / f".{path.name}.{secrets.token_hex(4)}.part"
    try:
        if path.exists():
            temporary.touch(0o600)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        replace_file(path, temporary)
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}. Choose another place."
        raise type(error)(*([error.errno] if error.errno else []), message) from None
    finally:
        temporary.unlink(missing_ok=True)


def replace_file(path: Path, successor: Path) -> None:
    if path.exists():
        _inherit(successor, path.stat())
    successor.replace(path)


def _inherit(path: Path, old: os.stat_result) -> None:
    """Open a file to those who could open the old one, and to no other group."""
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # some network and FAT drives have no modes to set
        path.chmod(mode)
