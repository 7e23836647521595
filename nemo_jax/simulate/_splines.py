"""The paper's main comparison: five orthonormalised B-splines, seen densely or sparsely."""

from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax.simulate._observe import check_count, check_sizes, choose_times
from nemo_jax.simulate._truth import Simulation, Truth

_NORMS = np.array([5.0, 3.0, 2.0, 1.0, 0.5])
_SIGNAL_TO_NOISE = 3.0
_BLOCK = 10_000  # Subjects evaluated at once, which bounds the working memory.


def dense(*, seed: int | None = 0, subjects: int = 100, times: int = 30) -> Simulation:
    """Five factors with norms 5, 3, 2, 1 and 0.5 on [0, 1], every subject seen at every time.

    The mean is 12 + 5 log(t + 0.1) + 2t². The noise has a third of the standard deviation of the
    table's noiseless values.
    """
    check_sizes(subjects=subjects, times=times)
    grid = np.linspace(0.0, 1.0, times)
    return _simulate(np.random.default_rng(seed), grid, np.tile(grid, (subjects, 1)))


def sparse(
    *,
    seed: int | None = 0,
    subjects: int = 100,
    times: int = 30,
    points: int = 10,
    irregular: bool = False,
) -> Simulation:
    """The curves of `dense`, each seen at `points` of the grid's times.

    With `irregular=True` the times are uniform on [0, 1] instead, and the grid serves only to
    report the truth.
    """
    check_sizes(subjects=subjects, times=times)
    check_count("points", points, least=1)
    rng = np.random.default_rng(seed)
    grid = np.linspace(0.0, 1.0, times)
    if irregular:
        return _simulate(rng, grid, np.sort(rng.random((subjects, points)), axis=1))
    if points > times:
        raise ValueError(
            f"points={points} exceeds the grid's times={times}: raise times or pass irregular=True."
        )
    seen = choose_times(rng, subjects, times, points)
    return _simulate(rng, grid, np.broadcast_to(grid, seen.shape)[seen].reshape(subjects, points))


def _simulate(
    rng: np.random.Generator,
    grid: Float[np.ndarray, " time"],
    time: Float[np.ndarray, "subject point"],
) -> Simulation:
    subjects, points = time.shape
    scores = rng.standard_normal((subjects, len(_NORMS)))
    values = np.empty_like(time)
    for start in range(0, subjects, _BLOCK):
        block = slice(start, start + _BLOCK)
        deviations = np.einsum("ipk,ik->ip", _loadings(time[block]), scores[block])
        values[block] = _mean(time[block]) + deviations
    sigma = float(values.std() / _SIGNAL_TO_NOISE)
    values += rng.normal(0.0, sigma, values.shape)
    subject = np.repeat(np.arange(subjects), points)
    table = pd.DataFrame({"id": subject, "time": time.ravel(), "value": values.ravel()}, copy=False)
    truth = Truth(time=grid, mean=_mean(grid), loadings=_loadings(grid), scores=scores, sigma=sigma)
    return Simulation(table, truth)


def _mean(time: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time"]:
    return 12 + 5 * np.log(time + 0.1) + 2 * time**2


def _loadings(time: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time factor"]:
    return _splines(time) @ (_gram_schmidt() * _NORMS)


def _splines(time: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time 5"]:
    """The five cubic B-splines on [0, 1] with one inner knot, at 1/2, in closed form."""
    first = np.maximum(1 - 2 * time, 0.0) ** 3
    last = np.maximum(2 * time - 1, 0.0) ** 3
    second = 2 * ((1 - time) ** 3 - first)
    fourth = 2 * (time**3 - last)
    return np.stack([first, second, 1 - first - second - fourth - last, fourth, last], axis=-1)


@cache
def _gram_schmidt() -> Float[np.ndarray, "5 5"]:
    """The upper triangle that makes the splines orthonormal in L²[0, 1], in order."""
    # Four Gauss-Legendre nodes on each side of the knot integrate products of cubics exactly.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    splines = _splines(np.concatenate([nodes + 1, nodes + 3]) / 4)
    gram = splines.T * np.tile(weights / 4, 2) @ splines
    return np.linalg.inv(np.linalg.cholesky(gram)).T
