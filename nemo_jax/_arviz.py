"""The one place that knows how ArviZ 0.x and 1.x differ. ArviZ is slow to import, so it waits."""

import tempfile
import warnings
from functools import cache
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr
from scipy.special import logsumexp

# ArviZ fits a Pareto tail to a fifth of a short run's draws, and needs five distinct ones for it.
_SHORTEST_TAIL = 5
_FEWEST_DRAWS = 5 * _SHORTEST_TAIL


@cache
def library() -> Any:
    """Import ArviZ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        try:
            return import_module("arviz")
        except OSError:
            # It notes the date of that in the user's cache folder, and fails if it cannot write
            # there or another process does so at the same moment. Give it a folder of its own.
            with (
                tempfile.TemporaryDirectory() as folder,
                patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                return import_module("arviz")


def _is_legacy() -> bool:
    return library().__version__.startswith("0.")


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """`InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
    return library().InferenceData(**groups) if _is_legacy() else xr.DataTree.from_dict(groups)


def leave_one_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed elpd and the tail shape k of each unit, from (draw, unit) log likelihoods.

    Where there is no tail to fit, the importance weights stay as they are and k is infinite.
    """
    draws, units = log_likelihood.shape
    elpd, shape = np.log(draws) - logsumexp(-log_likelihood, 0), np.full(units, np.inf)
    if draws >= _FEWEST_DRAWS:
        tail = np.partition(log_likelihood, _SHORTEST_TAIL - 1, 0)[:_SHORTEST_TAIL]
        if (varied := np.ptp(tail, 0) > 0).any():
            elpd[varied], shape[varied] = _smoothed(log_likelihood[:, varied])
    return elpd, shape


def _smoothed(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    group = xr.Dataset({"y": (("chain", "draw", "unit"), log_likelihood[None])})
    data = inference_data({"posterior": group, "log_likelihood": group})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports large k for all units together
        result = library().loo(data, pointwise=True, reff=1.0)
    elpd = result.loo_i if _is_legacy() else result.elpd_i
    return np.asarray(elpd), np.asarray(result.pareto_k)
