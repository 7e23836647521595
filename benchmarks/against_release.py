"""Time to a passed verdict, and held-out accuracy, of the working tree and of an earlier release.

    python benchmarks/against_release.py configs/real.toml FOLDER

Each fit is a new process with default settings, timed from its launch to its verdict. Each side
runs twice, with an empty cache and then with what that left, and the two take turns to go first.
Run it on an idle machine; run it again to resume, which uses only results from the same source
and config. With --once each fit runs a single time, with the usual cache and no release beside it:
that shows convergence and accuracy at a quarter of the cost, but its seconds may include compiling.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from common import RESULTS, ROOT, print_table, read_config

Row = dict[str, Any]

# The release gets the same versions of these, so that only the package differs.
PINNED = ("arviz", "jax", "jaxlib", "numpy", "pandas", "scipy", "xarray")
USES = ("first use", "cached")


def install(commit: str) -> Path:
    """The Python of an environment that holds this commit."""
    folder = RESULTS / f"release-{commit}"
    python, done = folder / "bin" / "python", folder / "installed"
    if not done.exists():
        venv.create(folder, clear=True, with_pip=True)
        wanted = [f"git+{ROOT.as_uri()}@{commit}", *(f"{each}=={version(each)}" for each in PINNED)]
        subprocess.run([python, "-m", "pip", "install", "--quiet", *wanted], check=True)
        done.touch()
    return python


def environment(ours: bool) -> dict[str, str]:
    """Without the caller's caches, and with the bytecode that an installed package has."""
    dropped = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    own = {name: value for name, value in os.environ.items() if name not in dropped}
    own.setdefault("PYTHONPYCACHEPREFIX", str(RESULTS / "bytecode"))
    return own | ({"PYTHONPATH": str(ROOT)} if ours else {})


def warm_up(python: Path, ours: bool) -> None:
    """So that the first timed process does not pay for bytecode, or for a cold disk."""
    program = "import arviz, optax, scipy.interpolate, nemo_jax._cli.config; nemo_jax.Model"
    command = [python, "-P", "-W", "ignore", "-c", program]
    subprocess.run(command, env=environment(ours), check=True)


def timed(python: Path, job: Row, variables: dict[str, str]) -> Row:
    command = [python, ROOT / "benchmarks" / "one_fit.py", json.dumps(job)]
    began = time.perf_counter()
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True) as process:
        verdict = process.stdout.readline()
        seconds, scores = time.perf_counter() - began, process.stdout.read()
    if process.returncode:
        sys.exit(f"This fit failed: {job}")
    found = {"seconds": seconds} | json.loads(verdict) | json.loads(scores)
    if Path(found.pop("package")).is_relative_to(ROOT / "nemo_jax") != ("PYTHONPATH" in variables):
        sys.exit(f"{python} imports the wrong nemo_jax.")
    return found


def contest(job: Row, release: Path, release_first: bool) -> Row:
    """The four fits of one data set and seed. Cached draws are the same, so those are scored."""
    bare, results = job | {"score": False, "log loss": False, "keep": None}, {}
    sides = [("", Path(sys.executable), job), ("release, ", release, bare | {"score": True})]
    for prefix, python, last in reversed(sides) if release_first else sides:
        with tempfile.TemporaryDirectory() as cache:
            variables = environment(ours=not prefix) | {"NEMO_JAX_CACHE": cache}
            for use, own in zip(USES, (bare, last), strict=True):
                results[prefix + use] = timed(python, own, variables)
    return results


def table_path(name: str, entry: Row, folder: Path) -> Path:
    if "design" not in entry:
        return folder / f"{entry.get('file', name)}.csv"
    from designs import design

    table = design(entry["design"])(seed=0, **entry["options"]).table
    table.assign(holdout=0).to_csv(RESULTS / f"{name}.csv", index=False)
    return RESULTS / f"{name}.csv"


def identity(*settings: Any) -> str:
    source = b"".join(path.read_bytes() for path in sorted(ROOT.glob("nemo_jax/**/*.py")))
    return hashlib.sha256(source + json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]


def scored(row: Row) -> Row:
    """The working tree's fit whose accuracy was measured."""
    return row["once" if "once" in row else "cached"]


def released(row: Row) -> Row:
    return row["release, cached"]


def speed(rows: list[Row]) -> Row:
    """Geometric means over the seeds."""
    compared = "once" not in rows[0]
    sides = [prefix + use for use in USES for prefix in ("release, ", "")] if compared else ["once"]
    seconds = {side: geometric_mean(row[side]["seconds"] for row in rows) for side in sides}

    def passed(side: Callable[[Row], Row]) -> str:
        return f"{sum(side(row)['converged'] for row in rows)} of {len(rows)}"

    return {
        **{f"{side}, s": seconds[side] for side in sides},
        **{f"× {use}": seconds[f"release, {use}"] / seconds[use] for use in USES if compared},
        "converged": passed(scored),
        **({"release converged": passed(released)} if compared else {}),
        "sweeps a chain": ", ".join(str(scored(row)["sweeps"]) for row in rows),
    }


def accuracy(rows: list[Row], entry: Row) -> Row:
    """Means over the seeds."""

    def mean(name: str, side: Callable[[Row], Row] = scored) -> Any:
        return np.mean([own[name] for own in map(side, rows) if name in own], 0)

    found: Row = {"factors": ", ".join(str(scored(row)["factors"]) for row in rows)}
    for name, label in (("rmse", "RMSE"), ("interval score", "interval score")):
        found[label] = f"{mean(name):.4g}"
        if "once" not in rows[0]:
            found[f"{label} ÷ release"] = mean(name) / mean(name, released)
    found["covered by third, %"] = ", ".join(f"{100 * each:.0f}" for each in mean("covered"))
    if "peer" in entry:
        found["RMSE ÷ peer"] = mean("rmse") / entry["peer"]
    if any("log loss" in scored(row) for row in rows):
        found |= {name: mean(name) for name in ("log loss", "mean-only")}
    return found


def report(title: str, rows: list[Row]) -> None:
    if not rows:
        return
    ratios = {name for row in rows for name in row if "×" in name or "÷" in name}
    overall = {name: geometric_mean(row[name] for row in rows if name in row) for name in ratios}
    print_table(title, rows + [{"data": "geometric mean"} | overall] * (len(rows) > 1))


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of the config's")
    parser.add_argument("--environment", type=Path, help="one that already holds the release")
    parser.add_argument("--out", type=Path, default=RESULTS / "against_release.jsonl")
    parser.add_argument("--whole", action="store_true", help="fit all rows, and hold none out")
    parser.add_argument("--once", action="store_true", help="one fit each, and no release")
    parser.add_argument("--keep", type=Path, help="a folder to save the working tree's fits in")
    return parser.parse_args()


def main() -> None:
    arguments = parse()
    config, out, given = read_config(arguments.config), arguments.out, arguments.environment
    entries = config["data"] | config["new"] | config["simulated"]
    seeds = arguments.seeds or config["seeds"]
    if unknown := set(arguments.only or ()) - set(entries):
        sys.exit(f"{arguments.config} has no {', '.join(sorted(unknown))}.")
    for folder in (RESULTS, out.parent):
        folder.mkdir(parents=True, exist_ok=True)
    if not arguments.once:
        release = given / "bin" / "python" if given else install(config["release"])
        warm_up(release, False)
    warm_up(Path(sys.executable), True)
    lines = out.read_text().splitlines() if out.exists() else []
    done = {(row["identity"], row["seed"]): row for row in map(json.loads, lines)}
    results: dict[str, list[Row]] = {}
    for name in arguments.only or entries:
        entry = entries[name]
        own = identity(config["release"], name, entry, arguments.whole, arguments.once)
        for seed in (each for each in seeds if (own, each) not in done):
            job = {
                "path": str(table_path(name, entry, arguments.folder)),
                "model": entry.get("model", {}),
                "fit": entry.get("fit", {}),
                "seed": seed,
                "whole": arguments.whole,
                "keep": arguments.keep and str(arguments.keep / f"{name}-{seed}.nc"),
                "score": True,
                "log loss": name in config["data"] and "peer" not in entry and seed == seeds[0],
            }
            row = {"data": name, "seed": seed, "identity": own}
            if arguments.once:
                row["once"] = timed(Path(sys.executable), job, environment(True))
            else:
                row |= contest(job, release, len(done) % 2 == 0)
            done[own, seed] = row
            with out.open("a") as file:
                print(json.dumps(row), file=file)
            print(name, seed, speed([row]), flush=True)
        results[name] = [done[own, seed] for seed in seeds]
    parts = {"Real data": "data", "Visits and outcomes": "new", "Simulated data": "simulated"}
    for title, part in parts.items():
        names = [name for name in results if name in config[part]]
        report(f"{title}: time to a verdict", [{"data": n} | speed(results[n]) for n in names])
    held = [name for name, rows in results.items() if "rmse" in scored(rows[0])]
    old = [name for name in held if name not in config["new"]]
    for title, names in (
        ("Held-out rows", [name for name in old if "peer" in entries[name]]),
        ("Other families and terms", [name for name in old if "peer" not in entries[name]]),
        ("Visits and outcomes: held-out rows", [name for name in held if name not in old]),
    ):
        report(title, [{"data": n} | accuracy(results[n], entries[n]) for n in names])


if __name__ == "__main__":
    main()
