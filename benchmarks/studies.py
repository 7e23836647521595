"""Run the simulation studies of a config file, resuming from the replicates already on disk.

python benchmarks/studies.py configs/studies.toml [--only NAME ...] [--replicates N] [--approximate]
"""

import argparse
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from common import RESULTS, make_model, print_table, read_config
from design_measures import MEASURES as DESIGN_MEASURES
from designs import design
from measures import MEASURES, NEW_SUBJECTS

import nemo_jax as nemo

BATCH = 10  # replicates fitted together, and lost at most if the run is killed


def replicate(study: dict[str, Any], seed: int) -> tuple[pd.DataFrame, Any, pd.DataFrame]:
    """A table to fit, its truth, and the rows of some further subjects."""
    options = dict(study.get("options", {}))
    extra = NEW_SUBJECTS * ("coverage" in study["measures"])
    if extra:
        options["subjects"] = options.get("subjects", 100) + extra
    table, truth = design(study["design"])(seed=seed, **options)
    new = table["id"] > table["id"].max() - extra
    return table[~new], truth, table[new]


def run(name: str, study: dict[str, Any], replicates: int, folder: Path) -> pd.DataFrame:
    digest = hashlib.sha256(json.dumps(study, sort_keys=True).encode()).hexdigest()[:8]
    own = folder / f"{name}-{digest}"
    own.mkdir(parents=True, exist_ok=True)
    model, rows = make_model(study.get("model", {})), []
    for first in range(0, replicates, BATCH):
        seeds = range(first, min(first + BATCH, replicates))
        path = own / f"{seeds.start}-{seeds.stop}.json"
        if not path.exists():
            data = [replicate(study, seed) for seed in seeds]
            fits = model.fit_many(
                [each[0] for each in data], seed=first, progress=False, **study["fit"]
            )
            if any(isinstance(fit, InterruptedError) for fit in fits):
                raise KeyboardInterrupt
            scored = [measure(study, fit, *each[1:]) for fit, each in zip(fits, data, strict=True)]
            path.with_suffix(".part").write_text(json.dumps(scored))
            path.with_suffix(".part").replace(path)
        rows += json.loads(path.read_text())
    return pd.DataFrame(rows)


def measure(study: dict[str, Any], fit: Any, truth: Any, new: pd.DataFrame) -> dict[str, float]:
    if isinstance(fit, Exception):
        return {"failed": 1}
    parts = [(MEASURES | DESIGN_MEASURES)[name](fit, truth, new) for name in study["measures"]]
    return {"failed": 0} | {name: float(value) for part in parts for name, value in part.items()}


def summarise(results: pd.DataFrame) -> list[dict[str, Any]]:
    rows = []
    for name, column in results.items():
        if str(name).startswith("factors"):
            shares = column.value_counts(normalize=True).sort_index()
            text = ", ".join(f"{count:.0f}: {share:.0%}" for count, share in shares.items())
        elif name == "failed":
            text = f"{column.sum():.0f} of {len(column)}"
        elif str(name).startswith(("covered", "share")):
            text = f"{column.mean():.1%} ± {column.sem():.1%}"
        else:
            text = "{:.3g} ({:.3g}, {:.3g})".format(*column.quantile([0.5, 0.25, 0.75]))
        rows.append({"measure": name, "share, or median (quartiles)": text})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="studies whose names start so")
    parser.add_argument("--replicates", type=int, help="in place of the config's number")
    parser.add_argument("--approximate", action="store_true", help="in place of the config's runs")
    parser.add_argument("--out", type=Path, default=RESULTS / "studies")
    arguments = parser.parse_args()
    config = read_config(arguments.config)
    warnings.simplefilter("ignore", nemo.ConvergenceWarning)  # these runs are short on purpose
    for name, study in config["study"].items():
        if name.startswith(tuple(arguments.only)):
            count = arguments.replicates or study.get("replicates", config["replicates"])
            way = "approximate" if arguments.approximate else study["fit"]
            study = study | {"fit": config["fit"][way]}
            print_table(name, summarise(run(name, study, count, arguments.out)))


if __name__ == "__main__":
    main()
