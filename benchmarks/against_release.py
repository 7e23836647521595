"""Time to a passed verdict, and held-out accuracy, of the working tree and of an earlier release.

    python benchmarks/against_release.py configs/real.toml FOLDER

Each fit is a new process with default settings and an empty cache of programs, timed from its
launch to its verdict. The two sides take turns to go first. Run it on an idle machine; run it again
to resume, which uses only results from the same source and config.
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
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from common import RESULTS, ROOT, print_table, read_config

Row = dict[str, Any]

# The release gets the same versions of these, so that only the package differs.
PINNED = ("arviz", "jax", "jaxlib", "numpy", "pandas", "scipy", "xarray")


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


def contest(job: Row, pythons: dict[str, Path], backwards: bool) -> Row:
    """The fits of one data set and seed, by the working tree and perhaps by the release."""
    results = {}
    for side in sorted(pythons, reverse=backwards):
        own = job if side == "ours" else job | {"log loss": False, "keep": None}
        with tempfile.TemporaryDirectory() as cache:
            variables = environment(ours=side == "ours") | {"NEMO_JAX_CACHE": cache}
            results[side] = timed(pythons[side], own, variables)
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


def speed(rows: list[Row]) -> Row:
    """Geometric means over the seeds. The ratio is of those that the release ran too."""
    ours, compared = [row["ours"] for row in rows], [row for row in rows if "release" in row]
    seconds = [fit["seconds"] for fit in ours]
    found = {
        "seconds": geometric_mean(seconds),
        "slowest over fastest": max(seconds) / min(seconds),
        "converged": f"{sum(fit['converged'] for fit in ours)} of {len(ours)}",
        "sweeps a chain": ", ".join(str(fit["sweeps"]) for fit in ours),
    }
    if compared:
        found["release, s"] = geometric_mean(row["release"]["seconds"] for row in compared)
        found["× release"] = 1 / over_release(compared, "seconds")
        passed = sum(row["release"]["converged"] for row in compared)
        found["release converged"] = f"{passed} of {len(compared)}"
    return found


def over_release(compared: list[Row], name: str) -> float:
    return geometric_mean(row["ours"][name] / row["release"][name] for row in compared)


def accuracy(rows: list[Row], entry: Row) -> Row:
    """Means over the seeds."""
    ours, compared = [row["ours"] for row in rows], [row for row in rows if "release" in row]

    def mean(name: str) -> Any:
        return np.mean([fit[name] for fit in ours if name in fit], 0)

    found: Row = {"factors": ", ".join(str(fit["factors"]) for fit in ours)}
    for name, label in (("rmse", "RMSE"), ("interval score", "interval score")):
        found[label] = f"{mean(name):.4g}"
        if compared:
            found[f"{label} ÷ release"] = over_release(compared, name)
    found["covered by third, %"] = ", ".join(f"{100 * each:.0f}" for each in mean("covered"))
    if "peer" in entry:
        found["RMSE ÷ peer"] = mean("rmse") / entry["peer"]
    if any("log loss" in fit for fit in ours):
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
    parser.add_argument("--alone", action="store_true", help="without the release")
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
    pythons = {"ours": Path(sys.executable)}
    if not arguments.alone:
        pythons["release"] = given / "bin" / "python" if given else install(config["release"])
    for side, python in pythons.items():
        warm_up(python, side == "ours")
    lines = out.read_text().splitlines() if out.exists() else []
    done = {(row["identity"], row["seed"]): row for row in map(json.loads, lines)}
    results: dict[str, list[Row]] = {}
    for name in arguments.only or entries:
        entry = entries[name]
        own = identity(config["release"], name, entry, arguments.whole)
        for seed in seeds:
            if pythons.keys() <= done.get((own, seed), {}).keys():
                continue
            job = {
                "path": str(table_path(name, entry, arguments.folder)),
                "model": entry.get("model", {}),
                "fit": entry.get("fit", {}),
                "seed": seed,
                "whole": arguments.whole,
                "keep": arguments.keep and str(arguments.keep / f"{name}-{seed}.nc"),
                "log loss": name in config["data"] and "peer" not in entry and seed == seeds[0],
            }
            row = {"data": name, "seed": seed, "identity": own}
            row |= contest(job, pythons, len(done) % 2 == 0)
            done[own, seed] = row
            with out.open("a") as file:
                print(json.dumps(row), file=file)
            print(name, seed, speed([row]), flush=True)
        results[name] = [done[own, seed] for seed in seeds]
    parts = {"Real data": "data", "Visits and outcomes": "new", "Simulated data": "simulated"}
    for title, part in parts.items():
        names = [name for name in results if name in config[part]]
        report(f"{title}: time to a verdict", [{"data": n} | speed(results[n]) for n in names])
    held = [name for name, rows in results.items() if "rmse" in rows[0]["ours"]]
    old = [name for name in held if name not in config["new"]]
    for title, names in (
        ("Held-out rows", [name for name in old if "peer" in entries[name]]),
        ("Other families and terms", [name for name in old if "peer" not in entries[name]]),
        ("Visits and outcomes: held-out rows", [name for name in held if name not in old]),
    ):
        report(title, [{"data": n} | accuracy(results[n], entries[n]) for n in names])


if __name__ == "__main__":
    main()
