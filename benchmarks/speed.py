"""Time to a converged answer, time per sweep, and memory. Run it on an idle machine."""

import argparse
import os
import platform
import time
import warnings
from pathlib import Path
from typing import Any

from common import (
    in_new_process,
    make_model,
    peak_megabytes,
    print_table,
    read_config,
    score,
    sweeping,
)

Row = dict[str, Any]


def load(case: Row, seed: int = 0, **model: Any) -> tuple[Any, Any]:
    from designs import design

    import nemo_jax as nemo

    warnings.simplefilter("ignore", nemo.ConvergenceWarning)
    table = design(case["design"])(seed=seed, **case.get("options", {})).table
    return make_model({"factors": case["factors"], **case.get("model", {}), **model}), table


def timed(model: Any, table: Any, **run: Any) -> tuple[Any, float, float]:
    """A fit, its seconds in all, and those of them spent advancing chains."""
    began = time.perf_counter()
    with sweeping() as spent:
        fit = model.fit(table, progress=False, **{"seed": 1} | run)
    return fit, time.perf_counter() - began, sum(spent)


def one_sampler(name: str, case: Row, part: Row) -> Row:
    model, table = load(case, prior=part["prior"] if name != "blocked, default prior" else {})
    run = part["nuts"] if name == "nuts" else part["run"]
    if name == "nuts":
        import nuts

        draws, compiling, seconds, gradients = nuts.sample(model, table, **run)
        name = f"NUTS, {gradients:.0f} gradients a draw"
    else:
        sampler = name.split(",")[0]
        compiling = timed(model, table, **run | {"tune": 0, "draws": 4, "sampler": sampler})[1]
        fit, _, seconds = timed(model, table, sampler=sampler, **run)
        draws = fit.idata.posterior
    verdict = score(draws, sorted(table["time"].unique()), part["leading"])
    return {
        "sampler": name,
        "chains × (warm-up + draws)": "{chains} × ({tune} + {draws})".format(**run),
        "worst ESS": verdict.ess,
        "R-hat": f"{verdict.rhat:.3f}",
        "ESS a second": verdict.ess / seconds,
        "compile s": compiling,
        "ms a sweep": 1000 * seconds / (run["chains"] * (run["tune"] + run["draws"])),
        "peak MB": peak_megabytes(),
    }


def samplers(part: Row, cases: Row) -> list[Row]:
    names = ("blocked, default prior", "blocked", "paper", "nuts")
    return [in_new_process(one_sampler, name, cases[part["case"]], part) for name in names]


def default_fits(case: Row, part: Row) -> list[Row]:
    began, rows = time.perf_counter(), []
    for seed in range(part["seeds"]):
        model, table = load(case, seed)
        fit = model.fit(table, seed=seed, progress=False)
        seconds, draws = time.perf_counter() - began, fit.idata.posterior
        verdict = score(draws, draws["time"], part["leading"])
        row = {
            "seed": seed if seed else "0, in a new process",
            "seconds": seconds,
            "draws": draws.sizes["draw"],
        }
        rows.append(
            row
            | {
                "worst ESS": verdict.ess,
                "R-hat": f"{verdict.rhat:.4f}",
                "converged": verdict.converged,
            }
        )
        began = time.perf_counter()
    return rows


def converged(part: Row, cases: Row) -> list[Row]:
    return in_new_process(default_fits, cases[part["case"]], part)


def sweeps(part: Row, cases: Row) -> list[Row]:
    rows = []
    for name in part["cases"]:
        seconds = timed(*load(cases[name]), chains=4, tune=400, draws=400)[2]
        rows.append({"case": name, "ms a sweep a chain, of 4": seconds / 3.2})
    return rows


def profile(part: Row, cases: Row) -> list[Row]:
    import jax
    import steps
    from threadpoolctl import threadpool_limits

    with jax.enable_x64(jax.default_backend() != "tpu"):
        problems = {
            name: model.problem(table)
            for name in part["cases"]
            for model, table in [load(cases[name])]
        }
        with threadpool_limits(1):
            return [
                {"case": name} | row
                for name, each in problems.items()
                for row in steps.profile(each)
            ]


def chains(part: Row, cases: Row) -> list[Row]:
    rows = []
    for method in ("parallel", "vectorized"):
        for count in part.get(method, ()):
            seconds = timed(
                *load(cases[part["case"]]), chains=count, tune=900, draws=100, chain_method=method
            )[2]
            rows.append(
                {
                    "chain_method": method,
                    "chains": count,
                    "s for 1,000 sweeps": seconds,
                    "ms a sweep a chain": seconds / count,
                }
            )
    return rows


def many(part: Row, cases: Row) -> list[Row]:
    """Default fits of several data sets, once all programs are compiled."""
    loaded = [load(cases[part["case"]], seed) for seed in range(part["data_sets"])]
    model, tables = loaded[0][0], [table for _, table in loaded]
    ways = {
        "A loop of fit": lambda: [model.fit(table, seed=1, progress=False) for table in tables],
        "fit_many": lambda: model.fit_many(tables, seed=1, progress=False),
    }
    rows = []
    for name, way in ways.items():
        way()
        began = time.perf_counter()
        fits = way()
        seconds, sweeps = time.perf_counter() - began, [x._result.states.sweeps[0] for x in fits]
        rows.append({"way": name, "seconds": seconds, "sweeps a chain, in all": sum(sweeps)})
    return rows


def one_size(name: str, case: Row, run: Row) -> Row:
    """The noise is constant, so that every size has the same sweep.

    The fitted noise and the residuals of a few subjects show that so short a run is still sane.
    """
    model, table = load(case, noise="constant")
    timed(model, table, **run | {"tune": 0, "draws": 4})  # compiles
    fit, _, seconds = timed(model, table, **run)
    peak, own = peak_megabytes(), fit._posterior.outcomes[0]
    rows = table.head(500).dropna(subset=own.spec.value)
    residuals = rows[own.spec.value] - fit.predict(rows, outcome=own.spec.value)["estimate"].array
    return {
        "case": name,
        "ms a sweep a chain": 1000 * seconds / (run["chains"] * (run["tune"] + run["draws"])),
        "peak MB": peak,
        "noise sd": float(own.draws["sigma"].mean()),
        "sd of residuals": residuals.std(),
    }


def growth(part: Row, cases: Row) -> list[Row]:
    return [in_new_process(one_size, name, cases[name], part["run"]) for name in part["cases"]]


# Those that start processes come first, while this one holds no accelerator.
PARTS = {
    each.__name__: each for each in (samplers, converged, growth, sweeps, chains, many, profile)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    config = read_config(arguments.config)
    for name, part in PARTS.items():
        if name in config and name in arguments.only:
            print_table(name, part(config[name], config.get("cases", {})))
    import jax

    print(f"\njax {jax.__version__}, {jax.devices()}, {os.cpu_count()} cores, {platform.machine()}")


if __name__ == "__main__":
    main()
