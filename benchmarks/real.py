"""Fit real data sets with default settings, each in a new process, and score the held-out rows."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from common import in_new_process, make_model, print_table, read_config, score


def log_loss(fit: Any, held: Any) -> float:
    """Minus the mean log posterior predictive density of the held-out values."""
    from scipy.special import logsumexp

    from nemo_jax._posterior.predict import subjects_of
    from nemo_jax._posterior.predictor import predictions
    from nemo_jax._table import new_records

    posterior, total = fit._posterior, 0.0
    rows = new_records(held, posterior.spec._schema, posterior.records.coding, need_value=True)
    for predictor, batch in predictions(posterior, subjects_of(posterior, rows, None), 1000):
        link, [latent] = predictor.latent(batch)
        draws = link.log_likelihood(batch.rows["value"].to_numpy(), latent)
        total -= (logsumexp(draws, 0) - np.log(len(draws))).sum()
    return total / len(held)


def run(
    path: Path, entry: dict[str, Any], leading: int, whole: bool, keep: Path | None
) -> dict[str, Any]:
    began = time.perf_counter()
    import pandas as pd

    warnings.simplefilter("ignore")
    table, model = pd.read_csv(path), make_model(entry.get("model", {}))
    left_out = (table["holdout"] == 1) & (not whole)
    # Held-out rows stay in the table without their values, so that their times are in range.
    train, held = (
        table.assign(value=table["value"].mask(left_out)),
        table[left_out].dropna(subset="value"),
    )
    fit = model.fit(train, seed=1, progress=False)
    seconds, draws = time.perf_counter() - began, fit.idata.posterior
    if keep:
        fit.save(keep, overwrite=True)
    verdict = score(draws, draws["time"], leading)
    row = {
        "factors": fit.n_factors,
        "seconds": seconds,
        "sweeps a chain": int(fit._result.states.sweeps[0]),
        "verdict": "converged" if fit.converged else "not converged",
        "ESS": verdict.ess,
        "R-hat": f"{verdict.rhat:.3f}",
    }
    if "peer" in entry and not whole:
        predicted = fit.predict(held, kind="observation")
        error = float(np.sqrt(((predicted["estimate"] - held["value"]) ** 2).mean()))
        covered = held["value"].between(predicted["lower"], predicted["upper"]).mean()
        row |= {
            "RMSE": f"{error:.4g}",
            "÷ peer": error / entry["peer"],
            "covered": f"{covered:.1%}",
        }
    elif not whole:
        plain = make_model({"family": model.family, "factors": 0})
        mean_only = plain.fit(train, chains=2, draws=250, tune=150, seed=1, progress=False)
        own = fit._result.verdict  # it also covers the effects, and four eigenpairs
        row |= {"ESS": own.ess, "R-hat": f"{own.rhat:.3f}"}
        row |= {"log loss": log_loss(fit, held), "mean-only": log_loss(mean_only, held)}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--whole", action="store_true", help="fit all rows, and hold none out")
    parser.add_argument("--keep", type=Path, help="a folder to save the fits in")
    arguments = parser.parse_args()
    config, rows = read_config(arguments.config), []
    for name in arguments.only or config["data"]:
        entry = config["data"][name]
        path = arguments.folder / f"{entry.get('file', name)}.csv"
        keep = arguments.keep and arguments.keep / f"{name}.nc"
        row = in_new_process(run, path, entry, config["leading"], arguments.whole, keep)
        rows.append({"data": name} | row)
        print(rows[-1], flush=True)
    print_table("Real data", rows)
    if ratios := [row["÷ peer"] for row in rows if "÷ peer" in row]:
        print(f"\nGeometric mean of RMSE ÷ peer: {np.exp(np.log(ratios).mean()):.3f}")


if __name__ == "__main__":
    main()
