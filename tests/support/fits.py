"""Fits that the tests of questions share. None needs chains, so none compiles anything."""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import quick
from scipy.special import expit

import nemo_jax as nemo

FILES = Path(__file__).parents[1] / "release" / "files"
TRIAL = {"subject": "patient", "time": "week", "value": "score"}
DRUG = {"subject": "subject", "time": "hours", "value": "concentration"}
# The releases' files, which between them have every kind of model but the logit and transforms.
SAVED = [
    *("dates_and_terms", "irregular", "ordinal", "extra_zeros"),
    *(f"0.2.0/{x}" for x in ("uneven_noise", "serial_visits", "mixed_outcomes", "empty_level")),
]


def approximate(table, **model):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*approximat")
        return nemo.Model(**model).fit(table, sampler="approximate", seed=1, progress=False)


@cache
def saved(case):
    """Autoregressive noise is taken as independent, so that such a fit still predicts."""
    result = nemo.load(FILES / f"{case}.nc")._result
    if result.posterior.is_retired:
        draws = result.posterior.draws.drop_vars("noise_correlation")
        result = replace(result, posterior=quick.changed(result.posterior, draws=draws))
    return nemo.Fit(result), pd.read_csv(FILES / f"{case}.csv")


@cache
def trial():
    table = nemo.simulate.depression(subjects=90).table
    return approximate(table, **TRIAL, covariates=["arm", "baseline"], noise="constant"), table


@cache
def drug():
    table = nemo.simulate.concentrations(subjects=24).table
    return approximate(table, **DRUG, covariates=["meal"], transform="log"), table


def binary_table(seed=0, subjects=150):
    """Three arms, two sexes and an age, on the log odds of a response."""
    rng, time = np.random.default_rng(seed), np.arange(8.0)
    arm, sex = np.arange(subjects) % 3, (rng.random(subjects) < 0.3).astype(int)
    age = rng.normal(50, 10, subjects).round(1)
    level = 1.5 * rng.normal(size=subjects) + 0.8 * sex + 0.04 * (age - 50) - 1
    odds = level[:, None] + np.outer(arm * (1 + sex), time / 8)
    columns = {"arm": np.array(["a", "b", "c"])[arm], "sex": np.array(["f", "m"])[sex], "age": age}
    table = pd.DataFrame({"id": np.arange(subjects), **columns}).merge(
        pd.DataFrame({"time": time}), "cross"
    )
    return table.assign(value=np.where(rng.random(odds.size) < expit(odds).ravel(), "yes", "no"))


@cache
def binary():
    table, covariates = binary_table(), ["arm", "sex", "age", "arm:sex"]
    return approximate(table, family="logit", covariates=covariates, factors=1), table


def pooled(array):
    return array.to_numpy().reshape(-1, *array.shape[2:])
