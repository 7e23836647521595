"""The errors and warnings that users see."""

import inspect
import warnings


class DataError(ValueError):
    """The input cannot be used. The message names the column, row or subject, and the remedy."""


class SamplingError(RuntimeError):
    """The sampler met a value that is not finite, so there is no result to return."""


class DataWarning(UserWarning):
    """The data may not have been read as they were meant. The message says how to settle it."""


class ConvergenceWarning(UserWarning):
    """The chains do not agree yet. The message says on what, and what to try."""


_INSIDE = "nemo_jax.", "contextlib"  # whose decorators wrap some of our functions


def warn_caller(message: str) -> None:
    """A warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
