"""One default fit, by whichever nemo_jax this Python imports. against_release.py times it.

It prints a line of JSON as soon as the verdict is known, and then one with the held-out scores.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import make_model

PROBS = (0.5, 0.8, 0.95)


def held_out(
    model: Any, table: pd.DataFrame, whole: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The table to fit, the rows to score, and the outcome that is scored."""
    value = model.value if isinstance(model.value, str) else model.value[0]
    left_out = (table["holdout"] == 1) & (not whole)
    # Held-out rows stay in the table without their values, so that their times are in range.
    train = table.assign(**{value: table[value].mask(left_out)})
    return train, table[left_out].dropna(subset=value), value


def accuracy(fit: Any, held: pd.DataFrame, value: str) -> dict[str, Any]:
    """RMSE, the mean weighted interval score, and 95% coverage in each third of the times.

    An interval that should miss a share α is charged α/2 of its width, and all of any miss.
    """
    truth, times = held[value].to_numpy(), held["time"].to_numpy()
    which = {} if fit.model.value == value else {"outcome": value}
    bands = [fit.predict(held, kind="observation", prob=prob, **which) for prob in PROBS]
    lower, upper = (np.stack([band[end] for band in bands]) for end in ("lower", "upper"))
    miss = np.abs(truth - np.clip(truth, lower, upper))
    charges = (1 - np.array(PROBS))[:, None] / 2 * (upper - lower) + miss
    third = np.searchsorted(np.quantile(times, [1 / 3, 2 / 3]), times)
    return {
        "rmse": float(np.sqrt(np.mean((bands[-1]["estimate"].to_numpy() - truth) ** 2))),
        "interval score": float(charges.mean()),
        "covered": pd.Series(miss[-1] == 0).groupby(third).mean().tolist(),
    }


def log_loss(fit: Any, held: pd.DataFrame) -> float:
    """Minus the mean log posterior predictive density of the held-out values."""
    from scipy.special import logsumexp

    from nemo_jax._posterior.predictor import predictions
    from nemo_jax._posterior.subjects import asked_rows, subjects_of

    posterior, total = fit._posterior.for_subjects(), 0.0
    rows = asked_rows(posterior, held, None)
    for predictor, batch in predictions(posterior, subjects_of(posterior, rows, None), 1000):
        link, [latent] = predictor.latent(batch)
        draws = link.log_likelihood(batch.rows["value"].to_numpy(), latent)
        total -= (logsumexp(draws, 0) - np.log(len(draws))).sum()
    return float(total / len(held))


def main(job: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")
    model = make_model(job["model"])
    train, held, value = held_out(model, pd.read_csv(job["path"]), job["whole"])
    fit = model.fit(train, seed=job["seed"], progress=False, **job["fit"])
    print(json.dumps({"converged": fit.converged, "cpu seconds": time.process_time()}), flush=True)

    verdict = fit._result.verdict
    found = {
        "package": sys.modules["nemo_jax"].__file__,
        "factors": fit.n_factors,
        "ess": verdict.ess,
        "rhat": verdict.rhat,
    }
    if hasattr(fit._result.states, "sweeps"):  # a release may hold its states otherwise
        found["sweeps"] = int(fit._result.states.sweeps[0])
    if job["keep"]:
        fit.save(job["keep"], overwrite=True)
    if len(held):
        found |= accuracy(fit, held, value)
    if job["log loss"] and len(held):
        plain = make_model({"family": model.family, "factors": 0})
        mean_only = plain.fit(train, chains=2, draws=250, tune=150, seed=1, progress=False)
        found |= {"log loss": log_loss(fit, held), "mean-only": log_loss(mean_only, held)}
    print(json.dumps(found))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
