"""A made-up cohort in which those who worsen fastest leave first."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax.simulate._observe import check_sizes
from nemo_jax.simulate._quadrature import orthonormalise
from nemo_jax.simulate._truth import Truth

_YEARS, _STEPS_A_VISIT = 5.0, 10
_VISITS = 6  # one a year
_LEVEL_SD, _SLOPE_SD, _SIGMA = 1.0, 0.5, 1.0
_TREATMENT = -0.3  # on the slope
_RATE = 0.125  # a year, at the mean slope. With the default strength about half then drop out.
_FINAL_SIGMA, _FINAL_MISSING = 1.0, 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class EndpointTruth(Truth):
    """A `Truth`, and how the endpoints depend on the curves.

    Attributes:
        association: What a score of 1 on each factor adds to the log hazard.
        weight: The function on `time` whose integral with a curve's departure gives the same.
        hazard: Each subject's, which is constant in time.
        final: Each subject's expected value of the column `final`.
    """

    association: Float[np.ndarray, " factor"]
    weight: Float[np.ndarray, " time"]
    hazard: Float[np.ndarray, " subject"]
    final: Float[np.ndarray, " subject"]


class EndpointSimulation(NamedTuple):
    table: pd.DataFrame
    truth: EndpointTruth


def dropout(
    *, seed: int | None = 0, subjects: int = 200, strength: float = 1.5
) -> EndpointSimulation:
    """A marker that rises in a straight line, measured yearly for five years or until dropout.

    Beside `id`, `time` and `value`, the columns are `arm`, whose treatment slows the rise, and two
    endpoints. `followed` and `event` are when a subject dropped out, or else the study ended.
    `final` is the curve's true end plus noise, and is missing for a fifth of the subjects.

    Args:
        strength: The log hazard ratio of dropout for one sd of a subject's true slope.
    """
    check_sizes(subjects=subjects)
    rng, treated = np.random.default_rng(seed), np.arange(subjects) % 2
    time = np.linspace(0, _YEARS, (_VISITS - 1) * _STEPS_A_VISIT + 1)
    lines = np.column_stack([np.full(time.size, _LEVEL_SD), _SLOPE_SD * time])
    shapes = orthonormalise(lines, time)
    coefficients = np.trapezoid(shapes[..., None] * lines[:, None], time, axis=0)
    axes, sizes, rotation = np.linalg.svd(coefficients)
    signs = np.sign((shapes @ axes)[-1])
    loadings, on_slope = shapes @ axes * sizes * signs, rotation[:, 1] * signs

    scores, exposure = rng.standard_normal((subjects, 2)), _TREATMENT * (treated - treated.mean())
    mean = 2 + (0.8 + _TREATMENT * treated.mean()) * time
    truth = EndpointTruth(
        time=time,
        mean=mean,
        loadings=loadings,
        scores=scores,
        sigma=_SIGMA,
        effects={"arm": _TREATMENT * time},
        _exposure=np.outer(exposure, time),
        association=strength * on_slope,
        weight=loadings @ (strength * on_slope / sizes**2),
        hazard=_RATE * np.exp(strength * (scores @ on_slope + exposure / _SLOPE_SD)),
        final=mean[-1] + scores @ loadings[-1] + exposure * _YEARS,
    )
    leaves, visits = rng.exponential(1 / truth.hazard), time[::_STEPS_A_VISIT]
    values = rng.normal(truth.curves[:, ::_STEPS_A_VISIT], _SIGMA)
    final = rng.normal(truth.final, _FINAL_SIGMA)
    final[rng.random(subjects) < _FINAL_MISSING] = np.nan
    subject, visit = np.nonzero(visits <= leaves[:, None])
    table = {
        "id": subject,
        "time": visits[visit],
        "value": values[subject, visit],
        "arm": np.array(["control", "treated"])[treated[subject]],
        "followed": leaves.clip(max=_YEARS)[subject],
        "event": (leaves < _YEARS).astype(int)[subject],
        "final": final[subject],
    }
    return EndpointSimulation(pd.DataFrame(table), truth)
