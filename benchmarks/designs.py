"""Designs that break the paper's assumptions. Each has two true factors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

import nemo_jax as nemo
from nemo_jax.simulate import Simulation, Truth

SIGMA = 0.3
BUMP_AT, BUMP_WIDTH = 0.5, 0.05  # the bump's sd; it is about a tenth of the range wide


def _truth(rng: np.random.Generator, subjects: int, times: int | np.ndarray) -> Truth:
    time = np.linspace(0, 1, times) if isinstance(times, int) else times
    return Truth(
        time=time,
        mean=2 * np.sin(2.5 * time),
        loadings=np.column_stack([0.6 + 0.6 * np.sin(np.pi * time), 0.7 * np.cos(np.pi * time)]),
        scores=rng.standard_normal((subjects, 2)),
        sigma=SIGMA,
    )


def outliers(seed: int, share: float = 0.01) -> Simulation:
    """A share of the values is off by ten times the curves' sd. The rest do not depend on it."""
    rng = np.random.default_rng(seed)
    truth = _truth(rng, 60, 21)
    values = rng.normal(truth.curves, SIGMA)
    chosen = rng.permutation(values.size)[: round(share * values.size)]
    values.flat[chosen] += 10 * truth.curves.std(0).mean() * rng.choice([-1, 1], chosen.size)
    return Simulation(nemo.from_matrix(values, truth.time), truth)


def falling_sd(time: np.ndarray) -> np.ndarray:
    return 0.8 * 10.0**-time


def falling(seed: int) -> Simulation:
    """Noise that falls tenfold."""
    rng = np.random.default_rng(seed)
    truth = _truth(rng, 60, 21)
    values = rng.normal(truth.curves, falling_sd(truth.time))
    return Simulation(nemo.from_matrix(values, truth.time), truth)


def contrast(time: np.ndarray) -> np.ndarray:
    """A bump's height: its top, less the mean of the values a quarter of the range away."""
    return sum(
        w * np.isclose(time, BUMP_AT + by) for w, by in ((1, 0), (-0.5, -0.25), (-0.5, 0.25))
    )


def bump(seed: int, errors: float) -> Simulation:
    """The effect of `arm` has a bump that is so many of a t-test's standard errors high."""
    rng = np.random.default_rng(seed)
    truth, arm = _truth(rng, 60, 21), np.arange(60) % 2
    weights = contrast(truth.time)
    variance = SIGMA**2 * weights @ weights + ((weights @ truth.loadings) ** 2).sum()
    effect = (
        errors
        * np.sqrt(4 * variance / arm.size)
        * np.exp(-(((truth.time - BUMP_AT) / BUMP_WIDTH) ** 2) / 2)
    )
    truth = replace(truth, effects={"arm": effect}, _exposure=np.outer(arm - 0.5, effect))
    table = nemo.from_matrix(rng.normal(truth.curves, SIGMA), truth.time)
    return Simulation(table.assign(arm=np.array(["control", "drug"])[arm].repeat(21)), truth)


def limit(seed: int, share: float = 0.4) -> Simulation:
    """A share of the values is known only to be below a limit."""
    rng = np.random.default_rng(seed)
    truth = _truth(rng, 60, 21)
    values = rng.normal(truth.curves, SIGMA)
    lowest = np.quantile(values, share)
    table = nemo.from_matrix(np.maximum(values, lowest), truth.time)
    return Simulation(table.assign(side=-1 * (values < lowest).ravel()), truth)


def peak(seed: int) -> Simulation:
    """On 500 points, the mean has a peak of height 5, 1% of the range wide at half height."""
    rng = np.random.default_rng(seed)
    truth = _truth(rng, 20, 500)
    shape = stats.norm(rng.uniform(0.2, 0.8), 0.01 / 2.355).pdf(truth.time)
    truth = replace(truth, mean=truth.mean + 5 * shape / shape.max())
    return Simulation(nemo.from_matrix(rng.normal(truth.curves, SIGMA), truth.time), truth)


HIDDEN_SHAPES = (  # of the mean
    lambda time: 2 * np.sin(2.5 * time),
    lambda time: 8 / (1 + np.exp(-8 * (time - 0.4))),
    lambda time: 6 * np.exp(-3 * time),
    lambda time: 12 * time * np.exp(1 - 4 * time),
)
SCHEDULES = (0, 2, 4, 8, 12), (0, 3, 6, 9, 12), (0, 1, 2, 4, 8, 12), (0, 2, 4, 6, 9, 12)


def hidden(seed: int) -> Simulation:
    """One inner visit of five or six is left out for all. The truth is at that visit alone.

    Seeds go through the shapes of the mean and the schedules.
    """
    rng = np.random.default_rng(seed)
    time = np.array(SCHEDULES[seed // 4 % 4]) / 12
    truth, arm = _truth(rng, 40, time), np.arange(40) % 2
    effect, visit = 1 - np.exp(-3 * time), rng.integers(1, time.size - 1)
    truth = replace(
        truth, mean=HIDDEN_SHAPES[seed % 4](time), _exposure=np.outer(arm - 0.5, effect)
    )
    table = nemo.from_matrix(rng.normal(truth.curves, SIGMA), time)
    table["arm"] = np.array(["control", "drug"])[arm].repeat(time.size)
    there = replace(
        truth,
        time=time[[visit]],
        mean=truth.mean[[visit]],
        loadings=truth.loadings[[visit]],
        effects={"arm": effect[[visit]]},
        _exposure=np.outer(arm - 0.5, effect[[visit]]),
    )
    return Simulation(table[table["time"] != time[visit]], there)


def start(seed: int) -> Simulation:
    """A change from baseline: every value at the first of six visits is 0."""
    rng = np.random.default_rng(seed)
    time = np.linspace(0, 1, 6)
    truth = replace(
        _truth(rng, 50, time), loadings=np.column_stack([1.2 * time, 0.6 * np.sin(np.pi * time)])
    )
    return Simulation(nemo.from_matrix(rng.normal(truth.curves, start_sd(truth)), time), truth)


def start_sd(truth: Truth) -> np.ndarray:
    return np.broadcast_to(SIGMA * (truth.time > 0), truth.curves.shape)


def proportional(seed: int) -> Simulation:
    """Growth from 0.2 to 20, with noise at 15% of a subject's curve. A fifth is missing."""
    rng = np.random.default_rng(seed)
    time = np.linspace(0, 1, 10)
    mean = 0.15 + 20 / (1 + np.exp(-11 * (time - 0.55)))
    shapes = np.column_stack([np.full(time.size, 0.2), 0.15 * np.cos(np.pi * time)])
    truth = replace(_truth(rng, 50, time), mean=mean, loadings=mean[:, None] * shapes)
    values = rng.normal(truth.curves, proportional_sd(truth))
    values[rng.random(values.shape) < 0.2] = np.nan
    return Simulation(nemo.from_matrix(values, time), truth)


def proportional_sd(truth: Truth) -> np.ndarray:
    return 0.15 * np.abs(truth.curves)


def panel(seed: int, outcomes: int) -> Simulation:
    """Sparse columns y1, y2, ..., each of which has the same curves and noise of its own."""
    rng = np.random.default_rng(seed)
    truth = _truth(rng, 200, 20)
    table = nemo.from_matrix(truth.curves, truth.time).sample(frac=0.3, random_state=seed)
    curves = table.pop("value")
    columns = {f"y{i + 1}": rng.normal(curves, SIGMA) for i in range(outcomes)}
    return Simulation(table.assign(**columns), truth)


def design(name: str) -> Callable[..., Any]:
    """One of these, or of `nemo_jax.simulate`."""
    own = {
        each.__name__: each
        for each in (outliers, falling, bump, limit, peak, hidden, start, proportional, panel)
    }
    return own.get(name) or getattr(nemo.simulate, name)
