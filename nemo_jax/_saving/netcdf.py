"""Writing and reading a netCDF file that ends in a checksum.

HDF5 ignores what follows its own data, so other programs open the file as usual. The checksum is
of the bytes, and is verified first, because HDF5 can loop for ever on a damaged file.
"""

import hashlib
import io
import os
from pathlib import Path

import xarray as xr

from nemo_jax._errors import DataError
from nemo_jax._files import atomically

_MARK = b"nemo_jax sha256:"
_SEAL = len(_MARK) + hashlib.sha256().digest_size
# By the version of HDF5's superblock, where in it the length of the data is recorded.
_LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}


def write(tree: xr.DataTree, path: str | os.PathLike[str], overwrite: bool) -> None:
    """The file is made in memory. HDF5 crashes the process after a write to disk has failed."""
    with atomically(path, overwrite=overwrite) as temporary:
        buffer = io.BytesIO()
        tree.to_netcdf(buffer, engine="h5netcdf")
        with temporary.open("wb") as file:
            file.write(buffer.getbuffer())
            file.write(_seal(buffer.getbuffer()))


def read(path: Path) -> tuple[xr.DataTree, bool]:
    """The file, and whether it had a checksum. A program that edits the file removes that."""
    try:
        content = path.read_bytes()  # Given a name, HDF5 would fail on a file open elsewhere.
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    sealed = content[-_SEAL:].startswith(_MARK) or _stated_length(content) == len(content) - _SEAL
    if sealed and content[-_SEAL:] != _seal(memoryview(content)[:-_SEAL]):
        raise DataError(
            f"{path} is damaged: it does not match its checksum. Copy or save it again."
        )
    # Nanoseconds, the default, reach only from 1678 to 2262.
    dates = xr.coders.CFDatetimeCoder(time_unit="us")
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf", decode_times=dates) as file:
            return file.load(), sealed
    except (OSError, ValueError, KeyError, RuntimeError):
        raise DataError(
            f"{path} is truncated, damaged or not a netCDF file. Copy or save it again."
        ) from None


def _seal(data: memoryview) -> bytes:
    return _MARK + hashlib.sha256(data).digest()


def _stated_length(content: bytes) -> int | None:
    """This shows that a checksum should follow, even if the end of the file has been wiped."""
    start = _LENGTH_AT.get(content[8]) if content[8:9] else None
    return None if start is None else int.from_bytes(content[start : start + 8], "little")
