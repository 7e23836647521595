"""How often subgroups, clusters and bends are found, and the coverage of their intervals.

    python benchmarks/structure.py [classes] [clusters] [bends] [--replicates N] [--exact]

Every design has the six visits of `populations.py`, and is judged at the last.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import print_table
from populations import MONTHS, Generator, courses, normal

import nemo_jax as nemo

LAST, SUBJECTS = MONTHS[-1], 300
MEAN = 50 + 6 * np.tanh(MONTHS / 4)
Fitter = Callable[..., nemo.Fit]
Row = dict[str, Any]


def table_of(values: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    table = nemo.from_matrix(values, MONTHS, np.arange(len(values)))
    return table.assign(**{name: own[table["id"]] for name, own in columns.items()})


def untreated(rng: Generator, count: int, spread: float = 1.0) -> np.ndarray:
    return normal(rng, np.zeros(count), spread)


def covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def percent(shares: Any) -> str:
    return f"{np.mean(shares):.0%}" if np.size(shares) else ""


class Kinds(NamedTuple):
    """Of subjects, who drift from their class's line by 0.3 a month as well."""

    shares: tuple[float, ...] = (1.0,)
    slopes: tuple[float, ...] = (0.0,)
    values: int = MONTHS.size  # a subject, at random visits
    further: Callable[[Generator], Any] = lambda rng: 0.0  # slopes, which make no classes


KINDS = {
    "one class": Kinds(),
    "one class, two values each": Kinds(values=2),
    "lognormal slopes": Kinds(further=lambda rng: -0.7 * rng.lognormal(0, 0.8, SUBJECTS)),
    "exponential slopes": Kinds(further=lambda rng: -rng.exponential(size=SUBJECTS)),
    "uniform slopes": Kinds(further=lambda rng: rng.uniform(-1.5, 1.5, SUBJECTS)),
    "two classes": Kinds((0.7, 0.3), (0, -2)),
    "two classes, three values each": Kinds((0.7, 0.3), (0, -2), values=3),
    "two classes that overlap": Kinds((0.7, 0.3), (0, -1.2)),
    "three classes": Kinds((0.5, 0.3, 0.2), (0, -2, 2)),
}


def classes(fit: Fitter, seeds: range) -> Iterator[Row]:
    for name, kinds in KINDS.items():
        right, shares, curves, seconds = [], [], [], np.zeros(2)
        for seed in seeds:
            rng = np.random.default_rng(seed)
            slopes = rng.choice(kinds.slopes, SUBJECTS, p=kinds.shares) + kinds.further(rng)
            values = untreated(rng, SUBJECTS) + np.outer(slopes, MONTHS)
            values[rng.random(values.shape).argsort(1) >= kinds.values] = np.nan
            began = time.perf_counter()
            fitted = fit(table_of(values), seed)
            between = time.perf_counter()
            found = fitted.classes()
            seconds += between - began, time.perf_counter() - between
            right.append(found.count == len(kinds.shares))
            if right[-1] and found.count > 1:
                truth = MEAN + np.outer(kinds.slopes, MONTHS)
                shares.append(covers(found.shares(), np.array(kinds.shares)))
                curves.append(covers(found.mean(time=MONTHS), truth.ravel()))
        covered = {"shares covered": percent(shares), "curves covered": percent(curves)}
        yield {
            "design": name,
            "count right": percent(right),
            **covered,
            "time ÷ the fit's": seconds[1] / seconds[0],
        }


def clusters(fit: Fitter, seeds: range, size: int = 10) -> Iterator[Row]:
    """Half of the clinics are treated. Clinics differ 0.6 times as much as their subjects do."""
    for count in (4, 8, 16, 40):
        found, clinic = [], np.arange(count).repeat(size)
        for seed in seeds:
            rng, arm = np.random.default_rng(seed), clinic % 2
            values = normal(rng, arm) + (courses(rng, np.zeros(count), 0.6) - MEAN)[clinic]
            table = table_of(values, clinic=clinic, arm=np.where(arm, "treated", "control"))
            both = [fit(table, seed, covariates=["arm"], cluster=x) for x in ("clinic", None)]
            effects = pd.concat(x.effect("arm", time=LAST) for x in both)
            share = both[0].between_share(overall=True, level="cluster")
            found.append(np.r_[covers(effects, np.tanh(LAST / 4)), covers(share, 0.36 / 1.36)])
        names = "effect covered", "without cluster=", "share covered"
        yield {"clinics": count} | dict(zip(names, map(percent, np.transpose(found)), strict=True))


DOSES = np.array([0, 5, 20, 60])
AMOUNTS: dict[str, tuple[Callable[[Generator], np.ndarray], Callable[[Any], Any]]] = {
    "four doses, straight": (lambda rng: DOSES.repeat(40), lambda x: x / 8),
    "four doses, levelling off": (lambda rng: DOSES.repeat(40), lambda x: 9 * x / (x + 6)),
    "the same, a third as large": (lambda rng: DOSES.repeat(40), lambda x: 3 * x / (x + 6)),
    "groups coded 1, 2, 3": (lambda rng: np.repeat([1, 2, 3], 50), lambda x: 4.0 * (x == 2)),
    "a normal covariate, straight": (lambda rng: rng.normal(size=200), lambda x: 2 * x),
    "a normal covariate, a parabola": (lambda rng: rng.normal(size=200), lambda x: 1.5 * x**2),
    "a lognormal covariate, its log": (
        lambda rng: rng.lognormal(size=200),
        lambda x: 3 * np.log(x),
    ),
}


def bends(fit: Fitter, seeds: range) -> Iterator[Row]:
    """Means are at each value, or at five quantiles of many."""
    for name, (amounts, response) in AMOUNTS.items():
        chosen, found = [], []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            x = amounts(rng)
            table = table_of(
                untreated(rng, x.size, 0.5) + np.outer(response(x), MONTHS / LAST), x=x
            )
            at = (
                np.unique(x)
                if x.dtype.kind == "i"
                else np.quantile(x, [0.05, 0.25, 0.5, 0.75, 0.95])
            )
            both = [fit(table, seed, covariates=["x"], smooth=own) for own in ("auto", False)]
            chosen.append(bool(both[0].smooth))
            truth = MEAN[-1] + response(at)
            found.append([covers(own.mean(at={"x": at}, time=LAST), truth) for own in both])
        default, straight = map(percent, np.swapaxes(found, 0, 1))
        yield {
            "design": name,
            "bend chosen": percent(chosen),
            "means covered": default,
            "by a line": straight,
        }


def main() -> None:
    studies = {x.__name__: x for x in (classes, clusters, bends)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies), default=list(studies))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--exact", action="store_true", help="in place of the approximate fit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    sampler = "blocked" if arguments.exact else "approximate"

    def fit(table: pd.DataFrame, seed: int, **model: Any) -> nemo.Fit:
        return nemo.Model(**model).fit(table, sampler=sampler, seed=seed, progress=False)

    for name in arguments.studies:
        print_table(name.capitalize(), list(studies[name](fit, range(1, arguments.replicates + 1))))


if __name__ == "__main__":
    main()
