"""The questions put to each release's fits, by `record.py` then and by the tests now."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import nemo_jax as nemo

FILES = Path(__file__).parent / "files"
RELEASES = {"0.1.0": FILES, "0.2.0": FILES / "0.2.0", "0.3.0": FILES / "0.3.0"}
# Each saved fit, and the release that wrote it.
CASES = {
    **dict.fromkeys(("dates_and_terms", "irregular", "ordinal", "extra_zeros"), "0.1.0"),
    **dict.fromkeys(("uneven_noise", "serial_visits", "mixed_outcomes"), "0.2.0"),
    **dict.fromkeys(("spare_factors", "empty_level"), "0.2.0"),
    **dict.fromkeys(("transform", "event", "serial_noise", "approximate"), "0.3.0"),
}
# Their autoregressive noise is no longer a model. What needs its likelihood says to fit again.
RETIRED, NEEDS_MODEL = ("serial_visits", "serial_noise"), ("waic", "loo", "compare", "new subject")
# The call that wrote the checkpoints, and the case whose data each release's have.
CHECKPOINTED = {"chains": 2, "draws": 200, "tune": 150, "seed": 7, "progress": False}
CHECKPOINTED_DATA = {"0.2.0": "uneven_noise", "0.3.0": "event"}
ROWS_KEPT = 6  # of each table, evenly spaced: enough to notice a change, and few enough to read


def path_of(case, suffix):
    return RELEASES[CASES[case]] / f"{case}{suffix}"


def checkpointed_model(release):
    """Its factors are chosen, so that a run of 0.2.0 has a stage before its draws."""
    if release == "0.3.0":
        event = nemo.Event("followed", "event")
        return nemo.Model(covariates=["arm"], noise="constant", endpoint=event)
    return nemo.Model(
        covariates=["arm"],
        censored="side",
        noise=nemo.Noise(over_time=True, heavy_tails=False, by_subject=False),
        prior=nemo.Prior(max_factors=2),
    )


def plain(table):
    """A table as JSON values by column and row label. Labels and dates become text."""
    table = table.apply(lambda own: own if own.dtype.kind in "biuf" else own.map(str))
    return json.loads(table.to_json(double_precision=12))


def some_rows(table):
    rows = np.linspace(0, len(table) - 1, min(ROWS_KEPT, len(table)))
    return table.iloc[np.unique(rows.astype(int))]


def exact_tables(fit, data):
    """What follows from the saved draws alone."""
    model = fit.model
    rows = data.dropna().drop(columns=np.atleast_1d(model.value))
    names = [*model.covariates, *(term.name for term in model.terms)]
    found = {
        "summary": fit.summary(),
        "mean": fit.mean(),
        "mean of the sample": fit.mean(of="sample", simultaneous=True, prob=0.8),
        "slope": fit.mean(time=rows[model.time].iloc[:3], derivative=1),
        "loadings": fit.loadings(),
        "scores": fit.scores(),
        "variance_explained": fit.variance_explained(),
        "covariance": fit.covariance(time=rows[model.time].iloc[:2]),
        "outcome_shares": fit.outcome_shares(),
    } | {f"effect of {name}": fit.effect(name) for name in names}
    window = data[model.time].min(), data[model.time].max()
    found |= {f"average effect of {name}": fit.effect(name, over=window) for name in names}
    if "sigma" in fit.idata.posterior:
        found |= {"noise": fit.noise(), "outliers": fit.outliers()}
    if model.visit:
        found["between_share"] = fit.between_share()
    if model.transform:
        # The recorded estimate is the mean of these draws. Today's is their median.
        means = fit.mean(scale="response", draws=True).mean(("chain", "draw"))
        found["response"] = fit.mean(scale="response").assign(estimate=means)
    if model.endpoint:
        found |= {"association": fit.association(), "weights": fit.association(curve=True)}
    if isinstance(model.endpoint, nemo.Event):
        found["survival"] = fit.survival(by=model.covariates[0])
    if model.terms:
        until = data[model.time].max()
        return found | {"exposure": fit.effect(model.terms[0].name, until=until)}
    predicted = fit.predict(rows)
    if model.family == "ordinal":  # Its release counted the grades, which are 1 to 4, from 0.
        predicted[["estimate", "lower", "upper"]] -= 1
    found["predict"] = predicted
    return found if is_retired(fit) else found | {"waic": fit.waic().pointwise}


def is_retired(fit):
    return "noise_correlation" in fit.idata.posterior


def drawn_tables(fit, data):
    """What takes fresh random numbers or a library's estimate, so that only columns are pinned."""
    rows, checks = data.dropna().iloc[:3], fit.check()
    new = rows.assign(**{fit.model.subject: "new"})
    found = {
        "observation": fit.predict(rows, kind="observation"),
        "response": fit.mean(scale="response"),
        **{f"check {name}": table for name, table in vars(checks).items()},
        **{f"table {name}": table for name, table in fit.tables().items()},
    }
    if is_retired(fit):
        return found
    return found | {"new subject": fit.predict(new, given=new), "loo": fit.loo().pointwise}


def facts(fit):
    model = fit.model
    found = {
        "n_factors": fit.n_factors,
        "converged": fit.converged,
        "seed": fit.seed,
        "interrupted": fit.interrupted,
        "model": [model.subject, model.time, model.value, model.family, model.factors],
    }
    return json.loads(json.dumps(found))  # so that tuples are lists, as in the record


def axes(fit):
    return {
        f"{group}/{name}": list(array.dims)
        for group in ("posterior", "observed_data")
        for name, array in fit.idata[group].variables.items()
    }


def moments(posterior):
    """The mean and sd of each variable that does not depend on the factors' order and signs."""
    names = ["mu", "effects", "sigma", "noise_scale", "noise_df", "noise_spread"]
    names += ["noise_correlation", "dispersion", "cut_points", "endpoint_mu", "endpoint_effects"]
    found = {name: posterior[name].to_numpy() for name in names if name in posterior}
    for name in found.keys() & {"noise_df", "dispersion"}:  # their right tails are long
        found[name] = np.log(found[name])
    found["variance"] = np.log((posterior["loadings"] ** 2).sum("factor").mean("time").to_numpy())
    return {name: (draws.mean((0, 1)), draws.std((0, 1))) for name, draws in found.items()}


def read_data(case):
    data = pd.read_csv(path_of(case, ".csv"))
    return data.assign(day=pd.to_datetime(data["day"])) if "day" in data else data
