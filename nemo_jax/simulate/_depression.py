"""A made-up trial with dropout, for the guide's first analysis."""

import numpy as np
import pandas as pd
from scipy.special import expit

from nemo_jax.simulate._observe import check_sizes, noisy
from nemo_jax.simulate._quadrature import orthonormalise
from nemo_jax.simulate._truth import Simulation, Truth

# Chosen to look like points on a depression rating scale; they come from no study.
_VISITS = (1, 2, 4, 6, 8)
_BASELINE, _BASELINE_SD, _SIGMA, _SPREADS = 24, 3.5, 2.0, (3.6, 1.3)
_FINAL_EFFECT = -2.8
# The log odds of leaving after a visit with a score of 18, and their rise with each further point.
_LEAVING, _LEAVING_PER_POINT = -2.7, 0.2


def depression(*, seed: int | None = 0, subjects: int = 200) -> Simulation:
    """Depression scores at five visits in eight weeks, with two factors. Lower is better.

    The columns are `patient`, `arm`, `baseline`, `week` and `score`. Every second patient is
    treated. About a quarter drop out, the more often the worse their last recorded score was, so
    values are missing at random. The truth is on a grid of quarter weeks.
    """
    check_sizes(subjects=subjects)
    rng, week = np.random.default_rng(seed), np.arange(1, 8.1, 0.25)
    recovery = (1 - np.exp(-week / 4)) / (1 - np.exp(-2))
    treated = np.arange(subjects) % 2
    baseline = np.round(rng.normal(_BASELINE, _BASELINE_SD, subjects))
    effects = {"arm": _FINAL_EFFECT * recovery**2, "baseline": 0.9 - 0.4 * recovery}
    covariates = np.column_stack([treated, baseline - _BASELINE])
    average, shapes = covariates.mean(0), np.column_stack([0.6 + recovery, recovery])
    truth = Truth(
        time=week,
        mean=_BASELINE - 8 * recovery + average @ np.array(list(effects.values())),
        loadings=orthonormalise(shapes, week) * np.sqrt(np.ptp(week)) * _SPREADS,
        scores=rng.standard_normal((subjects, 2)),
        sigma=_SIGMA,
        effects=effects,
        _exposure=(covariates - average) @ np.array(list(effects.values())),
    )
    scores = np.round(noisy(rng, truth)[:, np.isin(week, _VISITS)], 1)
    leaves = rng.random(scores.shape) < expit(_LEAVING + _LEAVING_PER_POINT * (scores - 18))
    patient, visit = np.nonzero(leaves.cumsum(1) - leaves == 0)
    table = {
        "patient": patient,
        "arm": np.array(["placebo", "treated"])[treated[patient]],
        "baseline": baseline[patient].astype(int),
        "week": np.array(_VISITS)[visit],
        "score": scores[patient, visit],
    }
    return Simulation(pd.DataFrame(table), truth)
