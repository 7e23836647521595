"""How fits to the designs of `designs.py` are scored."""

from typing import Any

import numpy as np
import pandas as pd
from designs import contrast, falling_sd
from scipy import stats


def _rows(fit: Any, truth: Any) -> Any:
    """Every subject at every time."""
    ids = fit._posterior.records.subjects
    return pd.DataFrame({"id": ids.repeat(truth.time.size), "time": np.tile(truth.time, ids.size)})


def choices(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    parts, frame = fit._result.ending.noise, fit._posterior.frame
    return {
        "share with constant noise": not any(parts),
        "share on the linear clock": not frame.bend,
    }


def curves(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    estimate = fit.predict(_rows(fit, truth))["estimate"].to_numpy()
    return {"RMSE of the curves": np.sqrt(np.mean((estimate - truth.curves.ravel()) ** 2))}


def quarters(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    """The chance that a new value falls in its 95% predictive interval, under falling noise."""
    rows = _rows(fit, truth)
    band, time = fit.predict(rows, kind="observation"), rows["time"].to_numpy()
    new = stats.norm(truth.curves.ravel(), falling_sd(time))
    inside, quarter = new.cdf(band["upper"]) - new.cdf(band["lower"]), np.minimum(4 * time // 1, 3)
    return {f"covered: quarter {q + 1}": inside[quarter == q].mean() for q in range(4)}


def height(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    """Of the bump in the effect, beside a t-test of the same contrast of each subject's values."""
    weights, records = contrast(truth.time), fit._posterior.records
    lower, upper = np.quantile(
        fit._posterior.draws["effects"].to_numpy()[..., 0] @ weights, [0.025, 0.975]
    )
    own, arm = records.value.reshape(-1, weights.size) @ weights, records.covariates[:, 0] > 0
    test = stats.ttest_ind(own[arm], own[~arm]).confidence_interval()
    return {
        "covered: height": lower <= truth.effects["arm"] @ weights <= upper,
        "width ÷ t-test's": (upper - lower) / (test.high - test.low),
    }


def mean_band(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    band = fit.mean(time=truth.time)
    return {"covered: mean": ((band["lower"] <= truth.mean) & (truth.mean <= band["upper"])).mean()}


MEASURES = {each.__name__: each for each in (choices, curves, quarters, height, mean_band)}
