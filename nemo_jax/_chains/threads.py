"""Keeping BLAS to one thread, whose idle helpers would otherwise spin on the chains' cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  Loads the LAPACK that jaxlib calls, for threadpoolctl to find.
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the libraries takes up to a tenth of a second


@contextmanager
def serial_blas() -> Iterator[None]:
    """For the whole of a fit: its matrices are small before and after sampling too."""
    with _controller().limit(limits=1):
        yield
