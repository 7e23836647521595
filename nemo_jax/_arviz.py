"""The one place that knows how ArviZ 0.x and 1.x differ. ArviZ is slow to import, so it waits."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import xarray as xr


@cache
def library() -> Any:
    """Import ArviZ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz
    return arviz


def _is_legacy() -> bool:
    return library().__version__.startswith("0.")


def ess(draws: xr.Dataset) -> xr.Dataset:
    return library().ess(draws, method="bulk")


def rhat(draws: xr.Dataset) -> xr.Dataset:
    return library().rhat(draws, method="rank")


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """`InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
    return library().InferenceData(**groups) if _is_legacy() else xr.DataTree.from_dict(groups)


def leave_one_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed elpd and the tail shape k of each unit, from (draw, unit) log likelihoods."""
    group = xr.Dataset({"y": (("chain", "draw", "unit"), log_likelihood[None])})
    data = inference_data({"posterior": group, "log_likelihood": group})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports large k for all units together
        result = library().loo(data, pointwise=True, reff=1.0)
    elpd = result.loo_i if _is_legacy() else result.elpd_i
    return np.asarray(elpd), np.asarray(result.pareto_k)
