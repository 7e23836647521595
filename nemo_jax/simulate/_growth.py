"""Heights like those of the boys in the Berkeley growth study, from formulas alone."""

import numpy as np
from jaxtyping import Float

from nemo_jax.simulate._observe import check_sizes, observe
from nemo_jax.simulate._quadrature import orthonormalise
from nemo_jax.simulate._truth import Simulation, Truth

# Rounded from a three-component analysis of the study's boys, in cm² years and cm.
_EIGENVALUES = np.array([515.0, 30.0, 15.0])
_SIGMA = 1.2


def growth(*, seed: int | None = 0, subjects: int = 39) -> Simulation:
    """Heights in cm at the study's 31 ages, 1 to 18 years, with three factors.

    The mean is a Preece-Baines curve. The loadings span changes in overall size, in the age of
    the pubertal spurt and in the height gained late.
    """
    check_sizes(subjects=subjects)
    rng = np.random.default_rng(seed)
    age = np.concatenate([np.arange(1, 2, 0.25), np.arange(2, 8), np.arange(8, 18.5, 0.5)])
    mean = _preece_baines(age)
    timing = _preece_baines(age, spurt_age=13.9) - _preece_baines(age, spurt_age=14.9)
    late_gain = _preece_baines(age, adult=181.5, at_spurt=168.0) - mean
    # Boys who are tall for their age also tend to mature early, hence the mixed first direction.
    directions = np.column_stack([0.045 * (mean - 55) + 0.4 * timing, timing, late_gain])
    truth = Truth(
        time=age,
        mean=mean,
        loadings=orthonormalise(directions, age) * np.sqrt(_EIGENVALUES),
        scores=rng.standard_normal((subjects, 3)),
        sigma=_SIGMA,
    )
    return Simulation(observe(rng, truth), truth)


def _preece_baines(
    age: Float[np.ndarray, " time"],
    *,
    adult: float = 180.5,
    at_spurt: float = 167.5,
    spurt_age: float = 14.4,
) -> Float[np.ndarray, " time"]:
    """Height rising to `adult`, at a slow rate in childhood and a fast one around `spurt_age`."""
    since = age - spurt_age
    return adult - 2 * (adult - at_spurt) / (np.exp(0.102 * since) + np.exp(1.1 * since))
