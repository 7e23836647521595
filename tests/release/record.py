"""Wrote `files/`. It is meant for release 0.1.0 (commit fa1ddd4) alone: run by later code, it would
pin that code instead. From outside the checkout, with the release installed:

    python path/to/tests/release/record.py
"""

import dataclasses
import inspect
import json
import warnings
from argparse import BooleanOptionalAction

import numpy as np
import pandas as pd
import release_answers as answers
from release_answers import FILES

import nemo_jax as nemo
from nemo_jax._cli.arguments import parser

RUN = {"chains": 2, "draws": 20, "tune": 150, "thin": 5, "seed": 7, "progress": False}
SUBJECTS, TIMES = 14, 8
# Users are handed these and never build them.
NOT_CONSTRUCTED = {"nemo_jax.Fit", "nemo_jax.gibbs.State", "nemo_jax.gibbs.Problem"}
DOCUMENTED = {
    "nemo_jax.gibbs.State": ["mean", "loadings", "sigma", "scores"],
    "nemo_jax.gibbs.Problem": [],
}


def cases():
    """Each case's model and data."""
    rng = np.random.default_rng(0)
    table = nemo.simulate.sine(seed=1, subjects=SUBJECTS, times=TIMES, missing=0).table
    number, latent, size = table["id"], table["value"], len(table)
    base = table.assign(id="s" + number.astype(str))
    dated = base.drop(columns=["time", "value"]).assign(
        day=pd.Timestamp("2024-03-01") + pd.to_timedelta(7 * (table.index % TIMES), "D"),
        arm=np.array(["control", "low", "high"])[number % 3],
        age=30.0 + number % 5,
        fed=np.where(rng.random(size) < 0.1, np.nan, rng.random(size) < 0.5),
        dose=np.where(rng.random(size) < 0.1, np.nan, rng.normal(size=size)),
    )
    dated["weight"] = 60 + latent + 0.5 * dated["dose"].fillna(0) + number % 3
    terms = [nemo.Historical("fed", factors=1, nodes=2), nemo.Concurrent("dose", splines=2)]
    irregular = nemo.simulate.sparse(seed=2, subjects=24, points=6, irregular=True).table
    counts = rng.poisson(np.exp(2 + latent / 2)) * (rng.random(size) > 0.3)
    return {
        "dates_and_terms": (
            nemo.Model(
                time="day", value="weight", factors=1, covariates=["arm", "age"], terms=terms
            ),
            dated,
        ),
        "irregular": (nemo.Model(grid=12, prior=nemo.Prior(max_factors=3)), irregular),
        "ordinal": (
            nemo.Model(family="ordinal", factors=1),
            base.assign(value=1 + np.digitize(latent, [-0.7, 0, 0.7])),
        ),
        "extra_zeros": (
            nemo.Model(family="count", extra_zeros=True, factors=1),
            base.assign(value=counts),
        ),
    }


def record_fit(case, model, data):
    data.round(dict.fromkeys(data.select_dtypes(float), 4)).to_csv(
        FILES / f"{case}.csv", index=False
    )
    data = answers.read_data(case)
    fit = model.fit(data, **RUN)
    fit.save(FILES / f"{case}.nc", overwrite=True)
    exact = answers.exact_tables(fit, data)
    tables = exact | answers.drawn_tables(fit, data)
    tables["compare"] = nemo.compare({"a": fit, "b": fit}, method="waic")
    write(
        case,
        {"facts": answers.facts(fit), "axes": answers.axes(fit)}
        | {"columns": {name: list(table.columns) for name, table in tables.items()}}
        | {"values": {name: answers.plain(answers.some_rows(own)) for name, own in exact.items()}},
    )


def arguments(function):
    """The names that may be given by position, by keyword, and those that must be given."""
    own = [
        each
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_") and each.kind != each.VAR_KEYWORD
    ]
    return {
        "positional": [each.name for each in own if each.kind != each.KEYWORD_ONLY],
        "keyword": [each.name for each in own if each.kind != each.POSITIONAL_ONLY],
        "required": [each.name for each in own if each.default is each.empty],
    }


def members(path, kind):
    if path in DOCUMENTED:
        return DOCUMENTED[path]
    own = [base for base in kind.__mro__ if base.__module__.startswith("nemo_jax")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {each.name for each in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def names():
    """Each public name, with its arguments if it can be called."""
    found = {"nemo_jax.__version__": None}
    for module in (nemo, nemo.gibbs, nemo.numpyro, nemo.process, nemo.simulate):
        for name in module.__all__:
            path, thing = f"{module.__name__}.{name}", getattr(module, name)
            is_class = inspect.isclass(thing)
            opaque = path in NOT_CONSTRUCTED or (is_class and issubclass(thing, Exception))
            found[path] = None if opaque else arguments(thing)
            for member in members(path, thing) if is_class else ():
                own = getattr(thing, member, None)
                found[f"{path}.{member}"] = arguments(own) if callable(own) else None
    return found


def command_lines():
    """For each command, the least that it needs, and then each flag with each of its choices."""
    found = {}
    for command, own in parser()._subparsers._group_actions[0].choices.items():
        least, flags = [command], []
        for action in own._actions[1:]:
            takes_none = action.nargs == 0 or isinstance(action, BooleanOptionalAction)
            values = [""] if takes_none else action.choices or ["4 5" if action.nargs else "4"]
            uses = [f"{flag} {value}".strip() for flag in action.option_strings for value in values]
            if action.required:
                least += uses or [action.dest]
            else:
                flags += uses
        found[" ".join(least)] = flags
    return found


def designs():
    """The columns of each simulated table."""
    own = {name: getattr(nemo.simulate, name) for name in nemo.simulate.__all__ if name.islower()}
    return {name: list(design(subjects=8).table.columns) for name, design in own.items()}


def write(name, sections):
    """JSON with a line for each entry of each section."""
    blocks = [
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n }"
        for title, entries in sections.items()
    ]
    (FILES / f"{name}.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write("interface", {"names": names(), "commands": command_lines(), "designs": designs()})
    for case, (model, data) in cases().items():
        record_fit(case, model, data)
