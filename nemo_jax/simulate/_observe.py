"""From curves on a grid to the rows of a long table."""

from numbers import Integral

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from nemo_jax.simulate._truth import Truth


def check_sizes(*, subjects: int, times: int = 3) -> None:
    """Refuse sizes that no design can fill."""
    check_count("subjects", subjects, least=1)
    check_count("times", times, least=3)


def check_count(name: str, count: int, *, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {count!r}.")


def check_missing(missing: float) -> None:
    """Refuse a share outside [0, 1)."""
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a share, at least 0 and below 1; got {missing!r}.")


def choose_times(
    rng: np.random.Generator, subjects: int, times: int, points: int
) -> Bool[np.ndarray, "subject time"]:
    """For each subject, `points` of the grid's times, chosen without replacement."""
    return rng.permuted(np.tile(np.arange(times) < points, (subjects, 1)), axis=1)


def noisy(rng: np.random.Generator, truth: Truth) -> Float[np.ndarray, "subject time"]:
    """The true curves plus white noise."""
    return rng.normal(truth.curves, truth.sigma)


def observe(rng: np.random.Generator, truth: Truth, missing: float = 0.0) -> pd.DataFrame:
    """Noisy rows, with the share `missing` of each subject's times left out (but never all)."""
    check_missing(missing)
    values = noisy(rng, truth)
    subjects, times = values.shape
    points = max(1, times - round(missing * times))
    subject, index = np.nonzero(choose_times(rng, subjects, times, points))
    return pd.DataFrame({"id": subject, "time": truth.time[index], "value": values[subject, index]})
