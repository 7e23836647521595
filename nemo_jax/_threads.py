"""Keeping BLAS to one thread, whose idle helpers would otherwise spin on the chains' cores."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

import scipy.linalg  # noqa: F401  Loads the LAPACK that jaxlib calls, for threadpoolctl to find.
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the libraries takes up to a tenth of a second
# The limit is the whole process's, so the first of the threads sets it and the last one lifts it.
_lock, _limit, _callers = Lock(), ExitStack(), 0


@contextmanager
def serial_blas() -> Iterator[None]:
    """For the whole of a fit, and of an answer: their matrices are small.

    NumPy and SciPy each have a BLAS. Where calls alternate, one's idle threads hold up the other's,
    and the work takes ten times as long.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_controller().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
