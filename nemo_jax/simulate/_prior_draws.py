"""The studies of the paper's appendix, whose mean and loadings are drawn afresh for each seed."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from nemo_jax._correlations import squared_exponential
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax.simulate._observe import check_sizes, observe
from nemo_jax.simulate._truth import Simulation, Truth

_LENGTH_SCALE = 0.4**0.5
_NUGGET = 1e-10


def gaussian(
    *, seed: int | None = 0, subjects: int = 100, times: int = 30, missing: float = 0.25
) -> Simulation:
    """Two random smooth loadings on [0, 2], with norms 1.5 and 0.75, and standard normal noise.

    Each subject lacks the share `missing` of the grid's times.
    """
    rng = np.random.default_rng(seed)
    truth = _draw_truth(rng, subjects, times, factors=2, amplitude=1.0)
    truth = _with_norms(truth, [1.5, 0.75])
    return Simulation(observe(rng, truth, missing), truth)


def binary(
    *,
    seed: int | None = 0,
    subjects: int = 100,
    times: int = 30,
    missing: float = 0.25,
    amplitude: float = 10**0.5,
) -> Simulation:
    """Values of 0 and 1 from a probit model with two random smooth loadings on [0, 2].

    The mean and loadings have prior sd `amplitude`: √10 in the paper, and 1 in its authors' script.
    Each subject lacks the share `missing` of the grid's times.
    """
    if not 0 < amplitude < np.inf:
        raise ValueError(f"amplitude must be a positive number; got {amplitude!r}.")
    rng = np.random.default_rng(seed)
    truth = _draw_truth(rng, subjects, times, factors=2, amplitude=amplitude)
    table = observe(rng, truth, missing)
    return Simulation(table.assign(value=(table["value"] > 0).astype(np.int64)), truth)


def regression(
    *, seed: int | None = 0, subjects: int = 100, times: int = 30, missing: float = 0.25
) -> Simulation:
    """As `gaussian`, with one factor of norm 1.5 whose score depends on the column `x`.

    The covariate and its coefficient, `truth.coefficients["x"]`, are standard normal draws.
    """
    rng = np.random.default_rng(seed)
    truth = _with_norms(_draw_truth(rng, subjects, times, factors=1, amplitude=1.0), [1.5])
    covariate = rng.standard_normal(subjects)
    coefficient = rng.standard_normal(1)
    effect = truth.loadings @ coefficient
    truth = replace(
        truth,
        mean=truth.mean + effect * covariate.mean(),
        scores=truth.scores + np.outer(covariate - covariate.mean(), coefficient),
        effects={"x": effect},
        coefficients={"x": coefficient},
    )
    table = observe(rng, truth, missing)
    return Simulation(table.assign(x=covariate[table["id"]]), truth)


def _draw_truth(
    rng: np.random.Generator, subjects: int, times: int, *, factors: int, amplitude: float
) -> Truth:
    """A Gaussian process mean, and each loading conditioned to be orthogonal to those before."""
    check_sizes(subjects=subjects, times=times)
    time = np.linspace(0.0, 2.0, times)
    correlation = squared_exponential(np.abs(time[:, None] - time), _LENGTH_SCALE, None)
    covariance = amplitude**2 * (correlation + _NUGGET * np.eye(times))
    paths = np.linalg.cholesky(covariance) @ rng.standard_normal((times, 1 + factors))
    mean, loadings = paths[:, 0], paths[:, 1:]
    for k in range(1, factors):
        earlier = loadings[:, :k].T * trapezoid(time)
        cross = covariance @ earlier.T
        loadings[:, k] -= cross @ np.linalg.solve(earlier @ cross, earlier @ loadings[:, k])
    return Truth(
        time=time,
        mean=mean,
        loadings=loadings[:, np.argsort(-_norms(loadings, time))],
        scores=rng.standard_normal((subjects, factors)),
        sigma=1.0,
    )


def _with_norms(truth: Truth, norms: list[float]) -> Truth:
    return replace(truth, loadings=truth.loadings * norms / _norms(truth.loadings, truth.time))


def _norms(
    loadings: Float[np.ndarray, "time factor"], time: Float[np.ndarray, " time"]
) -> Float[np.ndarray, " factor"]:
    return np.sqrt(trapezoid(time) @ loadings**2)
