"""Keeping BLAS to one thread, whose idle helpers would otherwise spin on the chains' cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  Loads the LAPACK that jaxlib calls, for threadpoolctl to find.
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the libraries takes up to a tenth of a second


@contextmanager
def serial_blas() -> Iterator[None]:
    """For the whole of a fit, and of an answer: their matrices are small.

    NumPy and SciPy each have a BLAS. Where calls alternate, one's idle threads hold up the other's,
    and the work takes ten times as long.
    """
    with _controller().limit(limits=1):
        yield
