"""The questions put to each of the release's fits, by `record.py` then and by the tests now."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FILES = Path(__file__).parent / "files"
CASES = ("dates_and_terms", "irregular", "ordinal", "extra_zeros")
ROWS_KEPT = 6  # of each table, evenly spaced: enough to notice a change, and few enough to read


def plain(table):
    """A table as JSON values by column and row label. Labels and dates become text."""
    table = table.apply(lambda own: own if own.dtype.kind in "biuf" else own.map(str))
    return json.loads(table.to_json(double_precision=12))


def some_rows(table):
    return table.iloc[np.unique(np.linspace(0, len(table) - 1, ROWS_KEPT).astype(int))]


def exact_tables(fit, data):
    """What follows from the saved draws alone."""
    model = fit.model
    rows = data.dropna().drop(columns=model.value)
    names = [*model.covariates, *(term.name for term in model.terms)]
    found = {
        "summary": fit.summary(),
        "mean": fit.mean(),
        "mean of the sample": fit.mean(of="sample", simultaneous=True, prob=0.8),
        "slope": fit.mean(time=rows[model.time].iloc[:3], derivative=1),
        "loadings": fit.loadings(),
        "scores": fit.scores(),
        "variance_explained": fit.variance_explained(),
    } | {f"effect of {name}": fit.effect(name) for name in names}
    if model.terms:
        until = data[model.time].max()
        return found | {"exposure": fit.effect(model.terms[0].name, until=until)}
    return found | {"predict": fit.predict(rows), "waic": fit.waic().pointwise}


def drawn_tables(fit, data):
    """What takes fresh random numbers or a library's estimate, so that only columns are pinned."""
    rows, checks = data.dropna().iloc[:3], fit.check()
    new = rows.assign(**{fit.model.subject: "new"})
    return {
        "observation": fit.predict(rows, kind="observation"),
        "new subject": fit.predict(new, given=new),
        "response": fit.mean(scale="response"),
        "loo": fit.loo().pointwise,
        **{f"check {name}": table for name, table in vars(checks).items()},
        **{f"table {name}": table for name, table in fit.tables().items()},
    }


def facts(fit):
    model = fit.model
    return {
        "n_factors": fit.n_factors,
        "converged": fit.converged,
        "seed": fit.seed,
        "interrupted": fit.interrupted,
        "model": [model.subject, model.time, model.value, model.family, model.factors],
    }


def axes(fit):
    return {
        f"{group}/{name}": list(array.dims)
        for group in ("posterior", "observed_data")
        for name, array in fit.idata[group].data_vars.items()
    }


def read_data(case):
    data = pd.read_csv(FILES / f"{case}.csv")
    return data.assign(day=pd.to_datetime(data["day"])) if "day" in data else data
