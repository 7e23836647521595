"""How fits to the designs of `designs.py` are scored."""

from typing import Any

import numpy as np
import pandas as pd
from designs import contrast, falling_sd, proportional_sd, start_sd
from scipy import stats


def _rows(fit: Any, truth: Any) -> Any:
    """Every subject at every time."""
    ids = fit._posterior.records.subjects
    return pd.DataFrame({"id": ids.repeat(truth.time.size), "time": np.tile(truth.time, ids.size)})


def choices(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    parts, setup = fit._result.ending.noise, fit._posterior.setup
    return {
        "share with constant noise": not np.any(parts),
        "share with a serial process": fit._posterior.has_processes,
        "share on the linear clock": not setup.bend,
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


def at_hidden_visit(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    bands = {
        "mean": (fit.mean(time=truth.time), truth.mean),
        "effect": (fit.effect("arm", time=truth.time), truth.effects["arm"]),
        "curves": (fit.predict(_rows(fit, truth)), truth.curves.ravel()),
    }
    return {
        f"covered: {name}": ((band["lower"] <= true) & (true <= band["upper"])).mean()
        for name, (band, true) in bands.items()
    }


def _under_noise(fit: Any, truth: Any, sd: np.ndarray) -> dict[str, float]:
    """The noise at the first and last times that have any, and coverage by third of time."""
    rows, noisy = _rows(fit, truth), sd.any(0)
    ratios = (fit.noise(time=truth.time)["estimate"].to_numpy()[noisy] / sd.mean(0)[noisy])[[0, -1]]
    kept = np.tile(noisy, len(sd))
    band, new = (
        fit.predict(rows[kept], kind="observation"),
        stats.norm(truth.curves.ravel()[kept], sd.ravel()[kept]),
    )
    inside, third = (
        new.cdf(band["upper"]) - new.cdf(band["lower"]),
        np.minimum(3 * band["time"] // 1, 2),
    )
    return {
        **{f"noise ÷ truth, {when}": x for when, x in zip(("early", "late"), ratios, strict=True)},
        **{
            f"share within 25%, {when}": abs(x - 1) < 0.25
            for when, x in zip(("early", "late"), ratios, strict=True)
        },
        **{f"covered: third {i + 1}": inside[third == i].mean() for i in range(3)},
    }


def after_start(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    return _under_noise(fit, truth, start_sd(truth))


def by_level(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    return _under_noise(fit, truth, proportional_sd(truth))


MEASURES = {
    each.__name__: each
    for each in (
        choices,
        curves,
        quarters,
        height,
        mean_band,
        at_hidden_visit,
        after_start,
        by_level,
    )
}
