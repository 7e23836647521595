"""Coverage of means, effects and centiles in two-arm trials of people who are not normal.

    python benchmarks/populations.py [--only NAME ...] [--replicates N] [--exact]

Each design makes values at six visits. The truths are those of 400,000 people an arm, at the last.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import print_table

import nemo_jax as nemo

MONTHS = np.array([0.0, 1, 2, 4, 6, 9])
EVERYONE, CENTILES, LEAST_FOR_CENTILES = 400_000, (3, 50, 97), 30

Generator = np.random.Generator


def courses(rng: Generator, arm: np.ndarray, spread: Any = 1.0) -> np.ndarray:
    """A rise that levels off, which treatment adds to, and a level and a drift of one's own."""
    level, drift = rng.normal(size=(2, arm.size, 1))
    own = 3 * level + 0.3 * drift * MONTHS
    return 50 + (6 + arm[:, None]) * np.tanh(MONTHS / 4) + np.reshape(spread, (-1, 1)) * own


def normal(rng: Generator, arm: np.ndarray, spread: Any = 1.0) -> np.ndarray:
    return rng.normal(courses(rng, arm, spread), 1.2)


def flares(rng: Generator, arm: np.ndarray) -> np.ndarray:
    happens = rng.random((arm.size, MONTHS.size)) < np.where(arm, 0.06, 0.18)[:, None]
    return normal(rng, arm, 0.5) + happens * rng.uniform(6, 14, happens.shape)


def skewed_noise(rng: Generator, arm: np.ndarray) -> np.ndarray:
    return courses(rng, arm, 0.7) + rng.gamma(0.8, 3, (arm.size, MONTHS.size))


def ratios(rng: Generator, arm: np.ndarray) -> np.ndarray:
    return np.exp((normal(rng, arm) - 50) / 5)


def unequal_spread(rng: Generator, arm: np.ndarray) -> np.ndarray:
    return normal(rng, arm, 1 + 1.2 * arm)


def two_kinds(rng: Generator, arm: np.ndarray) -> np.ndarray:
    declines = rng.random((arm.size, 1)) < np.where(arm, 0.15, 0.35)[:, None]
    return normal(rng, arm, 0.6) - 2 * declines * MONTHS


def ceiling(rng: Generator, arm: np.ndarray) -> np.ndarray:
    return normal(rng, arm).round().clip(max=58)


def alike(rng: Generator, arm: np.ndarray) -> np.ndarray:
    return normal(rng, arm, 0.2)


class Design(NamedTuple):
    values: Callable[[Generator, np.ndarray], np.ndarray]
    sizes: tuple[int, int] = (100, 100)


DESIGNS = {
    "normal": Design(normal),
    "flares": Design(flares),
    "skewed-noise": Design(skewed_noise),
    "ratios": Design(ratios),
    "unequal-spread": Design(unequal_spread, (140, 35)),
    "two-kinds": Design(two_kinds),
    "ceiling": Design(ceiling),
    "few": Design(normal, (3, 3)),
    "few-and-alike": Design(alike, (5, 5)),
}


def truths(design: Design) -> pd.Series:
    rng = np.random.default_rng(0)
    control, treated = (design.values(rng, np.full(EVERYONE, arm))[:, -1] for arm in (0, 1))
    found = {"effect": treated.mean() - control.mean(), "control's mean": control.mean()}
    if min(design.sizes) >= LEAST_FOR_CENTILES:
        found |= {f"centile {x}": np.percentile(treated, x) for x in CENTILES}
    return pd.Series(found)


def answers(design: Design, seed: int, sampler: str) -> pd.DataFrame:
    """In the order of `truths`."""
    arm = np.repeat([0, 1], design.sizes)
    values = design.values(np.random.default_rng(seed), arm)
    table = nemo.from_matrix(values, MONTHS, np.arange(arm.size))
    table["arm"] = np.where(arm[table["id"]], "treated", "control")
    fit = nemo.Model(covariates=["arm"]).fit(table, sampler=sampler, seed=seed, progress=False)
    last = MONTHS[-1]
    found = [fit.effect("arm", time=last), fit.mean(at={"arm": "control"}, time=last)]
    if min(design.sizes) >= LEAST_FOR_CENTILES:
        found.append(fit.centiles(CENTILES, at={"arm": "treated"}, time=last))
    return pd.concat(found)


def study(design: Design, replicates: int, sampler: str) -> dict[str, Any]:
    truth = truths(design)
    found = [answers(design, seed, sampler) for seed in range(1, replicates + 1)]
    estimate, lower, upper = (
        np.array([x[end] for x in found]) for end in ("estimate", "lower", "upper")
    )
    covered = pd.Series(
        ((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)).mean(0), truth.index
    )
    bias = abs(estimate.mean(0) - truth) / (upper - lower).mean(0).clip(1e-12)
    return covered.map("{:.0%}".format).to_dict() | {"largest bias ÷ width": bias.max()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--exact", action="store_true", help="in place of the approximate fit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    sampler = "blocked" if arguments.exact else "approximate"
    rows = [
        {"design": x} | study(DESIGNS[x], arguments.replicates, sampler) for x in arguments.only
    ]
    print_table("Coverage of 95% intervals", rows)


if __name__ == "__main__":
    main()
