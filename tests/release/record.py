"""Writes the files that pin a release. Run by later code, it would pin that code instead, so it
checks the version. With the release installed, from outside the checkout:

    python path/to/tests/release/record.py
"""

import dataclasses
import inspect
import json
import shutil
import tempfile
import warnings
from argparse import BooleanOptionalAction
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import release_answers as answers

import nemo_jax as nemo
from nemo_jax._cli.arguments import parser

VERSION = "0.2.0"  # commit 88e61c8
FOLDER = answers.RELEASES[VERSION]
RUN = {"chains": 2, "draws": 20, "tune": 300, "thin": 10, "seed": 7, "progress": False}
LONG = 2000  # further draws a chain, whose moments later extensions are held to
# Users are handed these and never build them.
NOT_CONSTRUCTED = {"nemo_jax.Fit", "nemo_jax.gibbs.State", "nemo_jax.gibbs.Problem"}
DOCUMENTED = {
    "nemo_jax.gibbs.State": ["mean", "loadings", "sigma", "scores"],
    "nemo_jax.gibbs.Problem": [],
}


def cases():
    """Each case's model and data."""
    rng = np.random.default_rng(0)
    uneven = nemo.simulate.sine(seed=1, subjects=24, times=8, missing=0).table
    number, size = uneven["id"], len(uneven)
    sd = (0.1 + 0.4 * uneven["time"]) * np.exp(0.3 * rng.normal(size=24))[number]
    value = uneven["value"] + sd * rng.standard_t(4, size) + number % 2 * uneven["time"] ** 2
    value[37] += 9
    low, high = value.quantile([0.06, 0.97])
    uneven = uneven.assign(
        value=value.clip(low, high).mask(value == value[37], value),
        side=-1 * (value < low) + (value > high) * (value != value[37]),
        arm=np.array(["control", "drug"])[number % 2],
        age=30.0 + number % 5,
    )

    visits = nemo.simulate.visits(seed=2, subjects=10, visits=(2, 3), times=10, missing=0).table
    drift = rng.normal(size=(len(visits) // 10, 10))
    for step in range(1, 10):
        drift[:, step] = 0.7 * drift[:, step - 1] + 0.7 * drift[:, step]
    visits["value"] += 0.6 * drift.ravel()

    mixed = nemo.simulate.outcomes(seed=3, subjects=30, times=6, missing=0.25).table
    rate = np.exp(1 + (mixed["weight"] - 4).fillna(0) / 2) * rng.gamma(3, 1 / 3, len(mixed))
    mixed = mixed.drop(columns="weight").assign(falls=rng.poisson(rate), arm=mixed["id"] % 2)

    # That release kept room in its states for the factors that it had tried and dropped.
    subject, time = np.indices((40, 6)).reshape(2, -1)
    latent = time / 4 - 0.5 + 1.2 * rng.normal(size=40)[subject] + rng.normal(size=time.size)
    binary = pd.DataFrame({"id": subject, "time": time, "value": 1 * (latent > 0)})

    every_part = nemo.Noise(over_time=True, heavy_tails=True, by_subject=True)
    serial = nemo.Noise(over_time=False, heavy_tails=False, by_subject=False, serial=True)
    return {
        "uneven_noise": (
            nemo.Model(
                factors=2,
                covariates=["arm", "age", "arm:age"],
                censored="side",
                noise=every_part,
                prior=nemo.Prior(clock="log"),
            ),
            uneven,
        ),
        "serial_visits": (
            nemo.Model(visit="visit", factors=(2, 1), covariates=["arm", "dose"], noise=serial),
            visits,
        ),
        "mixed_outcomes": (
            nemo.Model(
                value=["length", "ill", "falls"],
                family={"ill": "probit", "falls": "count"},
                factors=2,
                covariates=["arm"],
                noise="constant",
            ),
            mixed,
        ),
        "spare_factors": (nemo.Model(family="probit", prior=nemo.Prior(max_factors=2)), binary),
        "empty_level": (nemo.Model(visit="visit", factors=(0, 2), noise="constant"), visits),
    }


def record_fit(case, model, data):
    data.round(dict.fromkeys(data.select_dtypes(float), 4)).to_csv(
        answers.path_of(case, ".csv"), index=False
    )
    data = answers.read_data(case)
    fit = model.fit(data, **RUN)
    fit.save(answers.path_of(case, ".nc"), overwrite=True)
    exact = answers.exact_tables(fit, data)
    tables = exact | answers.drawn_tables(fit, data)
    tables["compare"] = nemo.compare({"a": fit, "b": fit}, method="waic")
    write(
        case,
        {"facts": answers.facts(fit), "axes": answers.axes(fit)}
        | {"columns": {name: list(table.columns) for name, table in tables.items()}}
        | {"values": {name: answers.plain(answers.some_rows(own)) for name, own in exact.items()}}
        | {"moments": long_run(fit)},
    )


def long_run(fit):
    found = answers.moments(fit.extend(LONG, progress=False).idata.posterior)
    return {name: np.round(pair, 6).tolist() for name, pair in found.items()}


def record_checkpoints():
    """Runs stopped by Ctrl-C while choosing the factors, and after some draws."""
    from nemo_jax._chains.engine import Engine  # where the release has it

    data, advance = answers.read_data("uneven_noise"), Engine.advance
    stops = {
        "choosing": lambda now: now.stage == "pilot" and now.sweeps > 0,
        "drawing": lambda now: now.stage == "main" and now.drawn > 0,
    }
    for name, due in stops.items():

        def until_due(engine, runs, due=due):
            if due(runs[0].progress):
                raise KeyboardInterrupt
            advance(engine, runs)

        with tempfile.TemporaryDirectory() as folder, patch.object(Engine, "advance", until_due):
            with suppress(KeyboardInterrupt):
                fit = answers.checkpointed_model().fit(
                    data, checkpoint=folder, **answers.CHECKPOINTED
                )
            newest = max(Path(folder).iterdir(), key=lambda path: path.stat().st_mtime_ns)
            shutil.copy(newest, FOLDER / f"{name}.npz")
    drawn = {"sigma": fit.idata.posterior["sigma"].to_numpy().tolist()}
    facts = {"n_factors": fit.n_factors}
    write("checkpoint", {"facts": facts, "drawn": drawn, "moments": long_run(fit)})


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
    for module in (nemo, nemo.gibbs, nemo.numpyro, nemo.process, nemo.simulate, nemo.sklearn):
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
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    if nemo.__version__ != VERSION:
        raise SystemExit(f"This pins release {VERSION}, and {nemo.__version__} is installed.")
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    write("interface", {"names": names(), "commands": command_lines(), "designs": designs()})
    for case, (model, data) in cases().items():
        record_fit(case, model, data)
    record_checkpoints()
