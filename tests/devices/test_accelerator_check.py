"""The comparison by which benchmarks/accelerator.py passes or fails a device."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def summary(seed, change=lambda draws: draws):
    draws = change(np.random.default_rng(seed).normal(size=(1000, 200)))
    lower, upper = np.quantile(draws, [0.025, 0.975], 0)
    ends = {"estimate": draws.mean(0), "lower": lower, "upper": upper}
    return pd.DataFrame(ends | {"ess_bulk": 1000, "ess_tail": 1000})


@pytest.mark.parametrize(
    ("change", "result"),
    [
        (lambda draws: draws, "agrees"),
        (lambda draws: draws + 0.4 * (np.arange(200) == 7), "differs"),
        (lambda draws: draws * 0.7, "differs"),
        (lambda draws: np.where(np.arange(200) == 7, np.nan, draws), "differs"),
    ],
)
def test_a_shift_a_narrower_posterior_and_nan_are_caught(change, result, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from accelerator import agreement

    assert agreement(summary(0), summary(1, change))["result"] == result
