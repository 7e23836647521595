"""A made-up trial, which the demo and the guide use."""

import numpy as np
import pandas as pd

from nemo_jax.simulate._observe import check_sizes
from nemo_jax.simulate._quadrature import orthonormalise
from nemo_jax.simulate._truth import Simulation, Truth

# Chosen to look like a glucose tolerance test, in mg/dL; they come from no study.
_SIGMA, _SPREADS, _DEEPEST_EFFECT, _TYPO = 5.0, (13.0, 7.0), -18.0, 100
_MISSED = 0.15


def trial(*, seed: int | None = 0, subjects: int = 80) -> Simulation:
    """Blood glucose every 15 minutes for three hours after a sweet drink, with two factors.

    The columns are `participant`, `arm`, `minutes` and `glucose (mg/dL)`. Every second participant
    is treated, which lowers the peak. Some samples are missed, and one late value is typed 100 too
    high.
    """
    check_sizes(subjects=subjects)
    rng, minutes = np.random.default_rng(seed), np.arange(0.0, 181, 15)

    def rise(peak: float, sharpness: float) -> np.ndarray:
        return (minutes / peak * np.exp(1 - minutes / peak)) ** sharpness

    shapes = np.column_stack([0.35 + rise(65, 1.5), rise(35, 2) - rise(110, 3)])
    effect, treated = _DEEPEST_EFFECT * rise(55, 3), np.arange(subjects) % 2
    truth = Truth(
        time=minutes,
        mean=90 + 60 * rise(45, 1.6) + effect * treated.mean(),
        loadings=orthonormalise(shapes, minutes) * np.sqrt(minutes[-1]) * _SPREADS,
        scores=rng.standard_normal((subjects, 2)),
        sigma=_SIGMA,
        effects={"arm": effect},
        _exposure=np.outer(treated - treated.mean(), effect),
    )
    values = np.round(truth.curves + _SIGMA * rng.standard_normal(truth.curves.shape))
    taken, mistyped = rng.random(values.shape) > _MISSED, (rng.integers(subjects), -4)
    values[mistyped] += _TYPO
    taken[mistyped] = taken[:, 0] = True
    subject, time = np.nonzero(taken)
    table = {
        "participant": [f"P{i + 1:02}" for i in subject],
        "arm": np.array(["control", "treated"])[treated[subject]],
        "minutes": minutes[time].astype(int),
        "glucose (mg/dL)": values[taken].astype(int),
    }
    return Simulation(pd.DataFrame(table), truth)
