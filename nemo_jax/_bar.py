"""Progress bars, shown only where someone is watching."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and then draws a text bar
    from tqdm.auto import tqdm

DELAY = 1.5  # seconds. Most approximate fits are over by then, and a bar would only flicker.


def bar(wanted: bool, **options: Any) -> tqdm:
    return tqdm(disable=not (wanted and _watched()), leave=False, smoothing=0.1, **options)


@contextmanager
def steps(wanted: bool) -> Iterator[Callable[[], Any]]:
    """A function to call after each step of an approximate fit, whose length is not known."""
    with bar(wanted, desc="Approximating", unit=" steps", delay=DELAY) as shown:
        yield shown.update


def _watched() -> bool:
    """Whether a bar would reach a terminal or a notebook, and not a log or a pipe."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
