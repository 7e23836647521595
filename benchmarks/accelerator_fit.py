"""One case of accelerator.py, on JAX's default device. It prints a line of JSON."""

import json
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import make_model, sweeping

SUMMARISED = 3  # data sets. A timing has hundreds.


def simulate(seed: int, subjects: int, times: int, family: str) -> pd.DataFrame:
    """A rising mean and two factors, seen through the family's link."""
    rng = np.random.default_rng(seed)
    subject, step = np.indices((subjects, times)).reshape(2, -1)
    at, scores = step / (times - 1), rng.normal(size=(2, subjects))[:, subject]
    curve = at - 0.5 + scores[0] + 0.4 * np.cos(np.pi * at) * scores[1]
    noise = rng.normal(size=curve.size)
    value = {
        "gaussian": curve + 0.3 * noise,
        "probit": 1 * (curve + noise > 0),
        "logit": 1 * (curve + rng.logistic(size=curve.size) > 0),
        "ordinal": np.digitize(curve + noise, [-1, 0, 1]),
        "count": rng.poisson(np.exp(1 + curve / 2) * rng.gamma(3, 1 / 3, curve.size)),
    }[family]
    return pd.DataFrame({"id": subject, "time": at, "value": value})


def main(job: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")
    model, count = make_model(job.get("model", {})), job.get("data_sets", 1)
    tables = [simulate(i, job["subjects"], job["times"], model.family) for i in range(count)]
    options, began = job["fit"] | {"progress": False}, time.perf_counter()
    with sweeping() as spent:
        fits = model.fit_many(tables, **options) if count > 1 else [model.fit(tables[0], **options)]
    seconds = time.perf_counter() - began
    if errors := [fit for fit in fits if isinstance(fit, Exception)]:
        raise errors[0]
    summary = pd.concat(fit.summary() for fit in fits[:SUMMARISED]).reset_index()
    # Two fits may give an eigenfunction opposite signs.
    summary = summary[summary["in_verdict"] & ~summary["quantity"].str.startswith("eigenfunction")]
    sweeps = sum(int(fit._result.states.sweeps.sum()) for fit in fits)
    found = {
        "device": f"{jax.devices()[0].device_kind}, jax {jax.__version__}",
        "seconds": seconds,
        "ms a sweep a chain": 1000 * sum(spent) / sweeps,
        "summary": summary.to_json(),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
