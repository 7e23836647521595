"""Effective draws for each second of sweeping, with each optional kernel left out in turn."""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import in_new_process, make_model, print_table, read_config
from scipy.stats import gmean

# Without any of these, a sweep still reaches the whole posterior.
OPTIONAL = (
    *("MarginalHMC", "ConstrainedHMC", "JointHMC", "EndpointHMC"),
    *("Stretch", "Shear", "Rotate", "Rescale", "RescaleLevel"),
)
TIMED_DRAWS = 150


def precise_visits() -> pd.DataFrame:
    """30 subjects with 5 visits of 30 times, little noise, and loadings that the levels share."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 30)
    waves = np.cos(np.pi * np.arange(4)[:, None] * time)
    subjects = rng.normal(size=(30, 1, 4)) * [2, 1, 0.5, 0]
    curves = (subjects + rng.normal(size=(30, 5, 4)) * [1.2, 0.8, 0.5, 0.3]) @ waves
    index = pd.MultiIndex.from_product([range(30), range(5), time], names=["id", "visit", "time"])
    return pd.DataFrame({"value": rng.normal(curves.ravel(), 0.03)}, index).reset_index()


def measure(path: Path, settings: dict[str, Any], config: dict, left_out: str) -> dict[str, Any]:
    """The worst ESS of the verdict, in geometric mean over seeds, and the cost of a sweep."""
    from nemo_jax._chains.planning import moves
    from nemo_jax._chains.running.engine import Engine

    plan, advance, kernels, seconds = moves.problem_for, Engine.advance, set(), []

    def without(*arguments: Any) -> Any:
        problem = plan(*arguments)
        kept = tuple(x for x in problem.schedule.kernels if type(x).__name__ != left_out)
        kernels.update(type(kernel).__name__ for kernel in kept)
        return replace(problem, schedule=replace(problem.schedule, kernels=kept))

    def clocked(engine: Engine, runs: list) -> None:
        began = time.process_time()
        advance(engine, runs)
        seconds.append(time.process_time() - began)

    warnings.simplefilter("ignore")
    subjects, model = settings.pop("subjects", None), make_model(settings)
    table = precise_visits() if path.stem == "precise_visits" else pd.read_csv(path)
    table = table[table["id"].isin(table["id"].unique()[:subjects])]
    with patch.object(moves, "problem_for", without):
        fits = [
            model.fit(table, seed=seed, draws=config["draws"], progress=False)
            for seed in config["seeds"]
        ]
        with patch.object(Engine, "advance", clocked):  # Nothing is left to compile or tune.
            fits[-1].extend(TIMED_DRAWS, progress=False)
    return {
        "ess": gmean([fit._result.verdict.ess for fit in fits]),
        "ms": 1000 * sum(seconds) / TIMED_DRAWS / fits[-1]._result.settings.chains,
        "kernels": kernels,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=OPTIONAL, help="the kernels to leave out")
    arguments = parser.parse_args()
    config = read_config(arguments.config)
    for name, settings in config["data"].items():
        case = arguments.folder / f"{settings.pop('file', name)}.csv", settings, config
        whole, rows = in_new_process(measure, *case, ""), []
        for kernel in ("", *(x for x in arguments.only if x in whole["kernels"])):
            found = in_new_process(measure, *case, kernel) if kernel else whole
            rows.append(
                {
                    "left out": kernel or "nothing",
                    "worst ESS": found["ess"],
                    "CPU ms a sweep": found["ms"],
                    "ESS a second, relative": found["ess"]
                    / found["ms"]
                    * whole["ms"]
                    / whole["ess"],
                }
            )
        print_table(name, rows)


if __name__ == "__main__":
    main()
