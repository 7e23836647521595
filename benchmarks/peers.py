"""Held-out RMSE of other Python packages, on the rows that configs/real.toml holds out.

Install benchmarks/peers.txt in an environment of its own; nemo_jax is not needed. Where a package
leaves a choice to its user, several are tried, and the one that scores best is reported.
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import print_table, read_config

Curves = list[np.ndarray]
Fitted = Iterator[tuple[np.ndarray, np.ndarray]]  # times, and (subject, time) values


def scikit_fda(times: Curves, values: Curves) -> Fitted:
    """Its mixed-effects route from irregular data, on cubic B-splines."""
    from skfda import FDataIrregular
    from skfda.representation.basis import BSplineBasis
    from skfda.representation.conversion import EMMixedEffectsConverter

    starts = np.cumsum([0, *map(len, times)])[:-1]
    data = FDataIrregular(starts, np.concatenate(times), np.concatenate(values))
    grid = np.linspace(0, 1, 2001)
    for size in (5, 10, 20, 40):
        converter = EMMixedEffectsConverter(BSplineBasis((0, 1), n_basis=size))
        yield grid, converter.fit(data, maxiter=50).transform(data)(grid)[..., 0]


def fdapy(times: Curves, values: Curves) -> Fitted:
    """FPCA of the smoothed covariance, with 99% of the variance, and either kind of score."""
    from FDApy import IrregularFunctionalData
    from FDApy.preprocessing import UFPCA
    from FDApy.representation import DenseArgvals, IrregularArgvals, IrregularValues

    data = IrregularFunctionalData(
        IrregularArgvals({i: DenseArgvals({"input_dim_0": own}) for i, own in enumerate(times)}),
        IrregularValues(dict(enumerate(values))),
    )
    model = UFPCA(method="covariance", n_components=0.99)
    model.fit(data, method_smoothing="PS")
    for method in ("PACE", "NumInt"):
        curves = model.inverse_transform(model.transform(method=method))
        yield curves.argvals["input_dim_0"], np.asarray(curves.values)


def pflm(times: Curves, values: Curves) -> Fitted:
    """PACE, with its defaults. It refuses curves of one point, so those get the mean."""
    from pflm.fpca import FunctionalPCA

    longer = [i for i, own in enumerate(times) if own.size > 1]
    model = FunctionalPCA().fit([times[i] for i in longer], [values[i] for i in longer])
    smoothed = model.smoothed_model_result_obs_
    fitted = np.tile(smoothed.mu, (len(times), 1))
    fitted[longer] = model.fitted_y_mat_.T
    yield smoothed.grid, fitted


PEERS = {"scikit-fda": scikit_fda, "FDApy": fdapy, "pflm": pflm}


def run(peer: str, path: Path, results: Any) -> None:
    """Fit in standardised units, and put each variant's RMSE, or an error's name, in `results`."""
    warnings.simplefilter("ignore")
    table = pd.read_csv(path).dropna(subset="value")
    table["time"] = (table["time"] - table["time"].min()) / np.ptp(table["time"])
    held, train = table[table["holdout"] == 1], table[table["holdout"] == 0]
    centre, spread = train["value"].mean(), train["value"].std()
    means = (train.groupby(["id", "time"])["value"].mean() - centre) / spread
    curves = {name: own.droplevel(0) for name, own in means.groupby("id")}
    try:
        for grid, fitted in PEERS[peer](
            [own.index.to_numpy() for own in curves.values()],
            [own.to_numpy() for own in curves.values()],
        ):
            by_subject, average = dict(zip(curves, fitted, strict=True)), fitted.mean(0)
            predicted = [
                np.interp(time, grid, by_subject.get(name, average))
                for name, time in zip(held["id"], held["time"], strict=True)
            ]
            errors = centre + spread * np.array(predicted) - held["value"].to_numpy()
            results.put(float(np.sqrt((errors**2).mean())))
    except Exception as error:  # whatever stops a peer is its result
        results.put(type(error).__name__)


def best(peer: str, path: Path, seconds: float) -> str:
    results = multiprocessing.SimpleQueue()
    process = multiprocessing.Process(target=run, args=(peer, path, results))
    process.start()
    process.join(seconds)
    process.kill()
    found = []
    while not results.empty():
        found.append(results.get())
    if errors := [each for each in found if isinstance(each, float) and np.isfinite(each)]:
        return f"{min(errors):.4g}"
    return str(found[0]) if found else "out of time"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--seconds", type=float, default=60, help="for one package on one data set")
    arguments = parser.parse_args()
    data, rows = read_config(arguments.config)["data"], []
    for name in arguments.only or [name for name, entry in data.items() if "peer" in entry]:
        path = arguments.folder / f"{name}.csv"
        rows.append({"data": name} | {peer: best(peer, path, arguments.seconds) for peer in PEERS})
        print(rows[-1], flush=True)
    print_table("Held-out RMSE", rows)


if __name__ == "__main__":
    main()
