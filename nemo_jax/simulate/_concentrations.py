"""Made-up drug levels after one dose by mouth, for the guide's third analysis."""

import numpy as np
import pandas as pd

from nemo_jax._curves.interpolation import trapezoid
from nemo_jax.simulate._observe import check_sizes, noisy
from nemo_jax.simulate._truth import Simulation, Truth

# Chosen to look like a study of a meal's effect; they come from no study.
_SAMPLES = (0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24)
_SIGMA, _MISSED = 0.1, 0.1
_SIZE, _ABSORPTION, _ELIMINATION = 12.0, 1.1, 0.13  # mg/L, and rates for an hour
_SPREADS = (0.2, 0.35, 0.15)  # between subjects, of the logs of those three
_FED = (0.1, -0.5, 0.0)  # what a meal adds to those logs


def concentrations(*, seed: int | None = 0, subjects: int = 60) -> Simulation:
    """Concentrations in mg/L at eleven times in a day, with three factors on the log scale.

    The columns are `subject`, `meal`, `hours` and `concentration`. Every second subject is fed,
    which slows absorption. The mean is a one-compartment model's, and the loadings span changes in
    its size and its two rates. The truth is of the logs, on a grid of three minutes.
    """
    check_sizes(subjects=subjects)
    rng, hours = np.random.default_rng(seed), np.arange(10, 481) / 20

    def log_level(shifts: np.ndarray) -> np.ndarray:
        size, absorption, elimination = np.exp(shifts) * (_SIZE, _ABSORPTION, _ELIMINATION)
        return np.log(size * (np.exp(-elimination * hours) - np.exp(-absorption * hours)))

    changes = np.column_stack([(log_level(x) - log_level(-x)) / 2 for x in np.diag(_SPREADS)])
    axes = np.linalg.eigh(changes.T * trapezoid(hours) @ changes)[1][:, ::-1]
    fed, fasted = np.arange(subjects) % 2, log_level(np.zeros(3))
    effect = log_level(np.array(_FED)) - fasted
    truth = Truth(
        time=hours,
        mean=fasted + effect * fed.mean(),
        loadings=changes @ (axes * np.sign(axes[0])),
        scores=rng.standard_normal((subjects, 3)),
        sigma=_SIGMA,
        effects={"meal": effect},
        _exposure=np.outer(fed - fed.mean(), effect),
    )
    levels = np.exp(noisy(rng, truth)[:, np.isin(hours, _SAMPLES)])
    subject, sample = np.nonzero(rng.random(levels.shape) > _MISSED)
    table = {
        "subject": subject,
        "meal": np.array(["fasted", "fed"])[fed[subject]],
        "hours": np.array(_SAMPLES)[sample],
        "concentration": levels[subject, sample].round(3),
    }
    return Simulation(pd.DataFrame(table), truth)
