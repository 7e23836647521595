"""Check an accelerator's fits against the same machine's CPU, and time both.

It needs no data. Each fit has a process of its own, so one that fails or hangs costs no other its
result. The exit status is 1 unless every check agrees and every timing finishes.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import RESULTS, print_table, read_config

Row = dict[str, Any]

SIDES, PRECISIONS = ("device", "cpu"), ("float64", "float32")
# Standard errors. Of the thousand figures that are compared, none should be so far out by chance.
MOST_ERRORS = 5
LEAST_ESS = 40  # With less, a standard error is itself little known.
CHECKS_SHARE = 0.55  # of the time. The rest is for the timings, which run one at a time.


class Jobs:
    """Runs fits in processes that share a cache of programs, and writes each result down."""

    def __init__(self, cache: str, log: Path):
        self.cache, self.log = cache, log

    def run(self, case: Row, side: str, deadline: float, **fit: Any) -> Row:
        # The sides have their own seeds, so that on a CPU alone they are still two samples.
        job = case | {"fit": case.get("fit", {}) | fit | {"seed": 1 + SIDES.index(side)}}
        variables = {"NEMO_JAX_CACHE": self.cache, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        variables |= {"JAX_PLATFORMS": "cpu"} if side == "cpu" else {}
        script = Path(__file__).with_name("accelerator_fit.py")
        try:
            done = subprocess.run(
                [sys.executable, script, json.dumps(job)],
                env=os.environ | variables,
                capture_output=True,
                text=True,
                timeout=max(deadline - time.monotonic(), 0),
            )
        except subprocess.TimeoutExpired:
            return {"error": f"{side}: no result in time"}
        if done.returncode:
            print(done.stderr, file=sys.stderr, flush=True)
            last = done.stderr.strip().rpartition("\n")[2]
            return {"error": f"{side}: exit status {done.returncode}, {last}"}
        return json.loads(done.stdout.splitlines()[-1])

    def record(self, row: Row) -> Row:
        print(json.dumps(row), flush=True)
        with self.log.open("a") as file:
            print(json.dumps(row), file=file)
        return row


def agreement(first: pd.DataFrame, second: pd.DataFrame) -> Row:
    """Whether two fits' summaries differ by Monte Carlo error alone.

    The errors are a normal posterior's: a mean's is sd/√ESS, and a 2.5% quantile's 2.67 times that.
    The sd is taken from the longer side of the interval, since a long tail is the less well known.
    """
    if not first.index.equals(second.index):
        return {"result": "other quantities"}
    both = first[["estimate", "lower", "upper"]] + second[["estimate", "lower", "upper"]]
    sd = np.maximum(both["upper"] - both["estimate"], both["estimate"] - both["lower"]) / 2 / 1.96
    errors = [
        abs(first[end] - second[end]) / (size * sd * np.sqrt(1 / first[ess] + 1 / second[ess]))
        for end, size, ess in (
            ("estimate", 1, "ess_bulk"),
            ("lower", 2.67, "ess_tail"),
            ("upper", 2.67, "ess_tail"),
        )
    ]
    worst = float(np.max(errors))
    least = float(np.min([x[["ess_bulk", "ess_tail"]] for x in (first, second)]))
    result = "agrees" if worst < MOST_ERRORS else "differs"  # NaN differs
    return {
        "result": result if least >= LEAST_ESS else "mixes too slowly to tell",
        "largest difference, in standard errors": worst,
        "smallest ESS": least,
    }


def checks(config: Row, jobs: Jobs, deadline: float) -> list[Row]:
    """Several at once, and with them the compiling for the timings."""
    with ThreadPoolExecutor(max((os.cpu_count() or 1) // 2, 2)) as pool:
        pairs = {
            (name, precision): [
                pool.submit(jobs.run, case, side, deadline, precision=precision) for side in SIDES
            ]
            for precision, (name, case) in product(PRECISIONS, config["checks"].items())
        }
        for case, side in product(config["timings"].values(), SIDES):
            pool.submit(jobs.run, case, side, deadline, tune=0, draws=4)
        rows = []
        for (name, precision), futures in pairs.items():
            both = [future.result() for future in futures]
            row = {"check": name, "precision": precision, "device": both[0].get("device")}
            if errors := [x["error"] for x in both if "error" in x]:
                row["result"] = "; ".join(errors)
            else:
                row |= agreement(*(pd.read_json(io.StringIO(x["summary"])) for x in both))
            rows.append(jobs.record(row))
    return rows


def timings(config: Row, jobs: Jobs, deadline: float) -> list[Row]:
    waiting, rows = list(product(config["timings"].items(), SIDES)), []
    while waiting:
        now = time.monotonic()
        allowed = (deadline - now) * min(3 / len(waiting), 1)  # One may take three times its share.
        (name, case), side = waiting.pop(0)
        found = jobs.run(case, side, now + allowed)
        found.pop("summary", None)
        rows.append(jobs.record({"timing": name, "side": side} | found))
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--reduced", action="store_true", help="a few small cases, for a CPU")
    parser.add_argument("--minutes", type=float, help="in all (default: the config's)")
    parser.add_argument("--out", type=Path, default=RESULTS / "accelerator.jsonl")
    arguments = parser.parse_args()
    config = read_config(arguments.config)
    config = config["reduced"] if arguments.reduced else config
    began, seconds = time.monotonic(), 60 * (arguments.minutes or config["minutes"])
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        jobs = Jobs(cache, arguments.out)
        checked = checks(config, jobs, began + CHECKS_SHARE * seconds)
        timed = timings(config, jobs, began + seconds)
    print_table("Checks", checked)
    print_table("Timings", timed)
    print(f"\n{time.monotonic() - began:.0f} s in all, with {os.cpu_count()} cores")
    return int(any(x["result"] != "agrees" for x in checked) or any("error" in x for x in timed))


if __name__ == "__main__":
    sys.exit(main())
