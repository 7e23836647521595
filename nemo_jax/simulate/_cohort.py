"""A birth cohort shaped like the paper's Cebu data. Every number in it is invented."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from nemo_jax._curves.interpolation import trapezoid
from nemo_jax.simulate._observe import check_missing, check_sizes, noisy
from nemo_jax.simulate._quadrature import orthonormalise
from nemo_jax.simulate._truth import Simulation, Truth

_NORMS = np.array([1.0, 0.4, 0.25, 0.17, 0.12])
_SIGMA = 0.2

# The shift in each score per cm, or at the alphabetically later level.
_COEFFICIENTS = {
    "mother_height": (0.05, 0.01, -0.01, 0.0, 0.0),
    "sex": (0.7, -0.3, 0.2, 0.0, 0.1),
    "area": (0.25, 0.2, 0.0, -0.15, 0.0),
    "season": (-0.1, 0.0, 0.3, 0.2, 0.0),
}
# Earlier level, later level, and the chance of the later one.
_LEVELS = {
    "sex": ("female", "male", 0.53),
    "area": ("rural", "urban", 0.75),
    "season": ("dry", "rainy", 0.55),
}
# Polynomials in age, constant first: the probit of being ill, and the effect on weight in kg.
_ILLNESSES = {
    "diarrhoea": ((-1.4, 1.1, -0.45), (-0.05, -0.35, 0.25, -0.05)),
    "fever": ((-1.1, 0.9, -0.35), (-0.03, -0.12, 0.02, 0.01)),
    "cough": ((-0.5, 0.9, -0.35), (0.02, -0.15, 0.14, -0.04)),
}


def cohort(*, seed: int | None = 0, subjects: int = 2898, missing: float = 0.1) -> Simulation:
    """Children's weights in kg at 13 ages from 0 to 2 years, with five factors and covariates.

    `mother_height`, `sex`, `area` and `season` act through the scores. `breastfed` acts
    historically, and `diarrhoea`, `fever` and `cough` concurrently. Every child has 13 rows; each
    response and each entry of a time-varying covariate is NaN with probability `missing`.
    """
    check_sizes(subjects=subjects)
    check_missing(missing)
    rng = np.random.default_rng(seed)
    age = np.linspace(0.0, 2.0, 13)
    columns, centred = _scalar_covariates(rng, subjects)
    exposures = _exposures(rng, subjects, age)
    coefficients = {name: np.array(shifts) for name, shifts in _COEFFICIENTS.items()}
    shifts = sum(np.outer(centred[name], coefficients[name]) for name in coefficients)
    loadings = _loadings(age)
    effects = {name: loadings @ coefficients[name] for name in coefficients} | _effects(age)
    history = exposures["breastfed"] @ (_weights_up_to(age) * effects["breastfed"])
    truth = Truth(
        time=age,
        mean=3.0 + 3.2 * (1 - np.exp(-3.5 * age)) + 1.7 * age,
        loadings=loadings,
        scores=shifts + rng.standard_normal((subjects, len(_NORMS))),
        sigma=_SIGMA,
        effects=effects,
        coefficients=coefficients,
        _exposure=history + sum(exposures[name] * effects[name] for name in _ILLNESSES),
    )

    def with_gaps(values: np.ndarray) -> Float[np.ndarray, " row"]:
        return np.where(rng.random(values.size) < missing, np.nan, values.ravel())

    subject = np.repeat(np.arange(subjects), len(age))
    table = pd.DataFrame(
        {"id": subject, "time": np.tile(age, subjects), "value": with_gaps(noisy(rng, truth))}
        | {name: column[subject] for name, column in columns.items()}
        | {name: with_gaps(exposed) for name, exposed in exposures.items()}
    )
    return Simulation(table, truth)


def _scalar_covariates(
    rng: np.random.Generator, subjects: int
) -> tuple[dict[str, np.ndarray], dict[str, Float[np.ndarray, " subject"]]]:
    """Each covariate as the table shows it, and as centred numbers."""
    columns = {"mother_height": rng.normal(151.0, 5.0, subjects).round(1)}
    numbers: dict[str, np.ndarray] = dict(columns)
    for name, (earlier, later, chance) in _LEVELS.items():
        numbers[name] = rng.random(subjects) < chance
        columns[name] = np.where(numbers[name], later, earlier)
    return columns, {name: values - values.mean() for name, values in numbers.items()}


def _exposures(
    rng: np.random.Generator, subjects: int, age: Float[np.ndarray, " time"]
) -> dict[str, Bool[np.ndarray, "subject time"]]:
    """Breastfeeding from a probit model with three factors, and illnesses from ones with none."""
    habits = orthonormalise(np.vander(age, 3, increasing=True), age) * [2.4, 1.2, 0.7]
    probits = {"breastfed": 2.0 - 1.7 * age + rng.standard_normal((subjects, 3)) @ habits.T}
    for name, (probit, _) in _ILLNESSES.items():
        probits[name] = np.polynomial.polynomial.polyval(age, probit)
    shape = (subjects, len(age))
    return {name: probit + rng.standard_normal(shape) > 0 for name, probit in probits.items()}


def _loadings(age: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time factor"]:
    """Differences in size that widen with age, then waves of rising frequency."""
    size = 1 - 0.65 * np.exp(-2 * age)
    waves = np.cos(np.pi / 2 * np.outer(age, np.arange(1, len(_NORMS))))
    return orthonormalise(np.column_stack([size, -waves]), age) * _NORMS


def _effects(age: Float[np.ndarray, " time"]) -> dict[str, np.ndarray]:
    """The surface [s, t] of breastfeeding, zero for s > t, and the curve of each illness."""
    effects = {"breastfed": np.triu(0.9 - 0.4 * age[:, None] - 0.3 * age)}
    for name, (_, effect) in _ILLNESSES.items():
        effects[name] = np.polynomial.polynomial.polyval(age, effect)
    return effects


def _weights_up_to(age: Float[np.ndarray, " time"]) -> Float[np.ndarray, "s time"]:
    """Column t holds the trapezoid weights of the ages from birth to t."""
    weights = np.zeros((len(age), len(age)))
    for end in range(1, len(age) + 1):
        weights[:end, end - 1] = trapezoid(age[:end])
    return weights
