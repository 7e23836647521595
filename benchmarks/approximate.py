"""The approximate fit beside the exact one, on real data: seconds, accuracy and their distance.

    python benchmarks/approximate.py configs/real.toml FOLDER [--only NAME ...]

Each exact fit is made once, with an empty cache of programs, and kept in --fits. Seconds are those
of the call to `fit`: for the approximate fit, the median of three. Run it on an idle machine.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import numpy as np
import pandas as pd
from common import RESULTS, in_new_process, make_model, print_table, read_config
from one_fit import accuracy, held_out, log_loss

import nemo_jax as nemo

LEADING = 2  # factors at each level whose sizes and shapes are compared
SDS_IN_A_BAND = 3.92

Row = dict[str, Any]


def timed(entry: Row, path: Path, **options: Any) -> tuple[Any, float]:
    warnings.simplefilter("ignore")
    model = make_model(entry.get("model", {}))
    train, _, _ = held_out(model, pd.read_csv(path))
    began = time.perf_counter()
    fit = model.fit(train, seed=1, progress=False, **options)
    return fit, time.perf_counter() - began


def keep_exact(entry: Row, path: Path, saved: Path) -> None:
    os.environ["NEMO_JAX_CACHE"] = "off"
    fit, seconds = timed(entry, path, **entry.get("fit", {}))
    fit.save(saved, overwrite=True)
    saved.with_suffix(".json").write_text(json.dumps({"seconds": seconds}))


def distance(ours: pd.DataFrame, exact: pd.DataFrame) -> str:
    """The estimates' shift over the exact sd, each as a root mean square, and the widths' ratio."""
    widths = [(table["upper"] - table["lower"]).to_numpy() for table in (ours, exact)]
    shift = ours["estimate"].to_numpy() - exact["estimate"].to_numpy()
    in_sds = SDS_IN_A_BAND * np.linalg.norm(shift) / np.linalg.norm(widths[1])
    return f"{in_sds:.2f}, {widths[0].sum() / widths[1].sum():.2f}"


def distances(ours: Any, exact: Any, held: pd.DataFrame, value: str) -> Row:
    summaries = [fit.summary() for fit in (ours, exact)]
    names = summaries[0].index.intersection(summaries[1].index)
    numbers = "|".join(str(k + 1) for k in range(LEADING))
    sizes = names[names.str.match(rf"root eigenvalue ({numbers})\b")]
    shapes = names[names.str.match(rf"eigenfunction ({numbers})\b")]
    first, second = (summary.loc[shapes, ["estimate", "lower", "upper"]] for summary in summaries)
    factor = shapes.str.replace(r"( of .*)?\[.*", "", regex=True)
    opposed = (first["estimate"] * second["estimate"]).groupby(factor).transform("sum") < 0
    first.loc[opposed, "estimate"] *= -1
    return {
        "mean": distance(ours.mean(), exact.mean()),
        "sizes": distance(*(summary.loc[sizes] for summary in summaries)),
        "shapes": distance(first, second),
        "curves": distance(*(fit.predict(held, outcome=value) for fit in (ours, exact))),
    }


def compare(name: str, entry: Row, folder: Path, fits: Path) -> tuple[Row, Row, Row]:
    path, saved = folder / f"{entry.get('file', name)}.csv", fits / f"{name}.nc"
    if not saved.with_suffix(".json").exists():
        in_new_process(keep_exact, entry, path, saved)
    runs = [timed(entry, path, sampler="approximate") for _ in range(3)]
    ours, exact = runs[0][0], nemo.load(saved)
    _, held, value = held_out(ours.model, pd.read_csv(path))
    scores = [accuracy(fit, held, value) for fit in (ours, exact)]

    def both(values: Any, form: str = "") -> str:
        return ", ".join(format(x, form) for x in values)

    speed = {
        "data": name,
        "factors": both(fit.n_factors for fit in (ours, exact)),
        "approximate, s": median(seconds for _, seconds in runs),
        "exact, s": json.loads(saved.with_suffix(".json").read_text())["seconds"],
        "sweeps a chain": int(exact._result.states.sweeps[0]),
        "converged": both(fit.converged for fit in (ours, exact)),
    }
    quality: Row = {"data": name}
    if "peer" in entry:
        quality["RMSE"] = both((x["rmse"] for x in scores), ".4g")
        quality["interval score ÷ exact"] = (
            scores[0]["interval score"] / scores[1]["interval score"]
        )
        for label, score in zip(("approximate", "exact"), scores, strict=True):
            quality[f"covered, {label}"] = both(100 * np.array(score["covered"]), ".0f")
    else:
        quality["log loss"] = both((log_loss(fit, held) for fit in (ours, exact)), ".3f")
    return speed, quality, {"data": name} | distances(ours, exact, held, value)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--fits", type=Path, default=RESULTS / "exact")
    arguments = parser.parse_args()
    config = read_config(arguments.config)
    entries = {k: x for k, x in (config["data"] | config["new"]).items() if "design" not in x}
    arguments.fits.mkdir(parents=True, exist_ok=True)
    names = arguments.only or entries
    rows = [compare(name, entries[name], arguments.folder, arguments.fits) for name in names]
    titles = "Time", "Held-out rows: approximate, exact", "Shift in sds, and ratio of widths"
    for title, table in zip(titles, zip(*rows, strict=True), strict=True):
        print_table(title, list(table))
    if ratios := [x[1]["interval score ÷ exact"] for x in rows if "interval score ÷ exact" in x[1]]:
        print(f"\nInterval score ÷ exact, in geometric mean: {geometric_mean(ratios):.3f}")


if __name__ == "__main__":
    main()
