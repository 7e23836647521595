"""How large a table may be. It is read whole, so the limit is set by the free memory."""

from collections.abc import Iterator
from contextlib import contextmanager

from nemo_jax._errors import DataError

# The peak of address space in reading and checking text, fitted to files of 14 and 50 bytes a line.
_PER_BYTE, _PER_LINE = 6, 220
MOST_OUTCOMES = 50  # Each is read, surveyed and laid out in the compiled program on its own.
_REMEDY = "Keep fewer columns, subjects or times, or use a machine with more memory."


def check_size(name: str, size: int, lines: int, free: int) -> None:
    """Refuse a file of which this much, in bytes and lines, is already too much."""
    needed = _PER_BYTE * size + _PER_LINE * lines
    if needed > free:
        share = free / needed
        raise DataError(
            f"{name!r} is too large to read: the {free / 1e9:.1f} GB of free memory hold about "
            f"{share * lines / 1e6:.3g} million of its rows ({share * size / 1e6:,.0f} MB of "
            f"text). {_REMEDY}"
        )


def check_outcomes(outcomes: int) -> None:
    if outcomes > MOST_OUTCOMES:
        raise DataError(
            f"There are {outcomes:,} outcomes, and a model takes at most {MOST_OUTCOMES}. Fit them "
            "in groups. If these columns are one measurement at many times, give the stem of "
            "their names as the value."
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """Blame the table, and not the sampler, if memory runs out all the same."""
    try:
        yield
    except MemoryError:
        raise DataError(f"The table is too large to read: memory ran out. {_REMEDY}") from None
