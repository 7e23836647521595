"""Endpoints: bias under dropout, calibration, prediction on real data, and the time of a fit.

The real data are not in this repository; docs/studies.md says what `--data` must hold.
"""

import argparse
import os
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import in_new_process, print_table
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score, root_mean_squared_error
from sklearn.model_selection import GridSearchCV

import nemo_jax as nemo

EVENT = nemo.Event("followed", "event")
HORIZONS = ((2, 5), (4, 8))  # years: the landmark, and the time that the risk is for
LANDMARK, END, NEW_SUBJECTS = 2.0, 5.0, 100  # of the simulated risks
WAVELENGTHS = 10
SLOPE_EFFECT = 3.0  # on the log hazard of `simulate.dropout`: its strength over the slopes' sd


def fitted(model: nemo.Model, table: pd.DataFrame, sampler: str) -> nemo.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(table, sampler=sampler, seed=1, progress=False)


def inside(band: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy()


def one_cohort(seed: int, sampler: str) -> tuple[dict[str, Any], pd.DataFrame]:
    """Its measures, and the predicted and observed events of some new subjects."""
    table, truth = nemo.simulate.dropout(seed=seed)
    model = nemo.Model(covariates=["arm"])
    alone, joint = (fitted(replace(model, endpoint=x), table, sampler) for x in (None, EVENT))
    measures: dict[str, Any] = {"dropped out": table.groupby("id")["event"].first().mean()}
    for name, fit in (("without", alone), ("with", joint)):
        final = fit.mean(time=END)
        measures[f"bias {name}"] = final["estimate"].item() - truth.mean[-1]
        measures[f"covered {name}"] = inside(final, truth.mean[-1]).item()
    ratios = joint.hazard_ratios()
    for (_, row), true in zip(ratios.iterrows(), np.exp([0, SLOPE_EFFECT, 0]), strict=True):
        measures[f"{row['term']} covered"] = row["lower"] <= true <= row["upper"]
    measures |= {"two factors": joint.n_factors == 2, "converged": joint.converged}

    new = nemo.simulate.dropout(seed=10_000 + seed, subjects=NEW_SUBJECTS).table
    new = new[new["followed"] > LANDMARK]
    risks = joint.risk(END, given=new, since=LANDMARK)["estimate"].to_numpy()
    observed = new.groupby("id")["event"].first().to_numpy()
    return measures, pd.DataFrame({"predicted": risks, "observed": observed})


def dropout(arguments: argparse.Namespace, sampler: str) -> None:
    seeds = range(arguments.replicates)
    measures, risks = zip(*(one_cohort(seed, sampler) for seed in seeds), strict=True)
    table = pd.DataFrame(measures).astype(float).agg(["mean", "sem"]).T
    print_table(f"Dropout, {sampler}", table.reset_index(names="measure").to_dict("records"))
    pooled = pd.concat(risks)
    thirds = pooled.groupby(pd.qcut(pooled["predicted"].to_numpy(), 3), observed=True)
    rows = thirds.mean().assign(subjects=thirds.size()).to_dict("records")
    print_table(f"Risks in thirds, {sampler}", rows)


def landmark(table: pd.DataFrame, since: float, until: float) -> pd.DataFrame:
    """The subjects who are free at the first time and not lost before the second."""
    last = table[table["time"] <= since].groupby("id").last()
    last["happened"] = (last["event"] == 1) & (last["followed"] <= until)
    return last[(last["followed"] > since) & (last["happened"] | (last["followed"] > until))]


def pbc(arguments: argparse.Namespace, sampler: str) -> None:
    table = pd.read_csv(arguments.data / "pbc_events.csv")
    found, converged = [], []
    for fold, test in table.groupby("fold"):
        train = table[table["fold"] != fold]
        fits = {
            name: fitted(nemo.Model(value=value, endpoint=EVENT), train, sampler)
            for name, value in (("bilirubin", "value"), ("with albumin", ["value", "albumin"]))
        }
        converged += [fit.converged for fit in fits.values()]
        for since, until in HORIZONS:
            known, asked = landmark(train, since, until), landmark(test, since, until)
            last = LogisticRegression(C=1e9).fit(known[["value"]], known["happened"])
            risks = {"last value": last.predict_proba(asked[["value"]])[:, 1]}
            for name, fit in fits.items():
                given = test[test["id"].isin(asked.index)]
                risks[name] = fit.risk(until, given=given, since=since)["estimate"].to_numpy()
            found.append(asked[["happened"]].assign(years=f"{since} to {until}", **risks))
    rows = [
        {
            "years": years,
            "risk from": name,
            "subjects": len(own),
            "AUC": roc_auc_score(own["happened"], own[name]),
            "Brier": brier_score_loss(own["happened"], own[name]),
        }
        for years, own in pd.concat(found).groupby("years")
        for name in risks
    ]
    print_table(f"pbc_events, {sampler}: {sum(converged)} of {len(converged)} converged", rows)


def least_squares(table: pd.DataFrame, grid: np.ndarray, fat: pd.Series) -> float:
    """On interpolated spectra, with the number of components chosen by cross-validation."""
    spectra = np.array([np.interp(grid, x["time"], x["value"]) for _, x in table.groupby("id")])
    test, counts = fat.index % 3 == 0, {"n_components": range(1, 21)}
    search = GridSearchCV(PLSRegression(), counts, scoring="neg_mean_squared_error")
    predicted = search.fit(spectra[~test], fat[~test]).predict(spectra[test])
    return float(root_mean_squared_error(fat[test], predicted))


def tecator(arguments: argparse.Namespace, sampler: str) -> None:
    whole, rows = pd.read_csv(arguments.data / "tecator.csv"), []
    fat = whole.groupby("id")["fat"].first()
    few = whole.groupby("id").sample(WAVELENGTHS, random_state=1).sort_index()
    for name, table in (("all", whole), (WAVELENGTHS, few)):
        is_test, truth = table["id"] % 3 == 0, fat[fat.index % 3 == 0].to_numpy()
        fit = fitted(nemo.Model(endpoint="fat"), table[~is_test], sampler)
        predicted = fit.predict_endpoint(given=table[is_test], kind="observation")
        rows.append(
            {
                "wavelengths": name,
                "factors": fit.n_factors,
                "converged": fit.converged,
                "RMSE": root_mean_squared_error(truth, predicted["estimate"]),
                "covered": inside(predicted, truth).mean(),
                "RMSE of PLS": least_squares(table, whole["time"].unique(), fat),
            }
        )
    print_table(f"tecator, {sampler}", rows)


def seconds(model: nemo.Model, table: pd.DataFrame, sampler: str) -> tuple[float, float]:
    """Of a fit with nothing compiled, and of the same fit again."""
    os.environ["NEMO_JAX_CACHE"] = "off"
    marks = [time.perf_counter()]
    for _ in range(2):
        fitted(model, table, sampler)
        marks.append(time.perf_counter())
    first, second = np.diff(marks)
    return first, second


def speed(arguments: argparse.Namespace, sampler: str) -> None:
    cohort, rows = nemo.simulate.dropout().table, []
    for name, table, endpoint in (
        ("simulated event", cohort, EVENT),
        ("simulated number", cohort, "final"),
        ("pbc_events", pd.read_csv(arguments.data / "pbc_events.csv"), EVENT),
        ("tecator", pd.read_csv(arguments.data / "tecator.csv"), "fat"),
    ):
        alone, joint = (
            in_new_process(seconds, nemo.Model(endpoint=x), table, sampler)
            for x in (None, endpoint)
        )
        row = {"data": name, "first, without": alone[0], "first, ratio": joint[0] / alone[0]}
        rows.append(row | {"again, without": alone[1], "again, ratio": joint[1] / alone[1]})
    print_table(f"Seconds, {sampler}", rows)


STUDIES = {study.__name__: study for study in (dropout, pbc, tecator, speed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--data", type=Path, help="the folder of pbc_events.csv and tecator.csv")
    parser.add_argument("--samplers", nargs="+", default=["blocked", "approximate"])
    parser.add_argument("--replicates", type=int, default=60)
    arguments = parser.parse_args()
    if arguments.data is None and set(arguments.studies) != {"dropout"}:
        parser.error("all studies but dropout need --data")
    for study in arguments.studies:
        for sampler in arguments.samplers:
            STUDIES[study](arguments, sampler)


if __name__ == "__main__":
    main()
