"""Writes the files that pin a release. Run by later code, it would pin that code instead, so it
checks the version. With the release installed, and RELEASE a checkout of it, from outside both:

    python path/to/tests/release/record.py RELEASE
"""

import dataclasses
import inspect
import json
import pickle
import re
import shutil
import sys
import tempfile
import warnings
from argparse import BooleanOptionalAction
from pathlib import Path
from unittest.mock import patch

import numpy as np
import release_answers as answers

import nemo_jax as nemo
from nemo_jax._cli.arguments import parser
from nemo_jax.sklearn import FactorScores

VERSION = "0.3.0"  # commit 97d46f2
FOLDER = answers.RELEASES[VERSION]
RUN = {"chains": 2, "draws": 20, "tune": 300, "thin": 10, "seed": 7, "progress": False}
LONG = 2000  # further draws a chain, whose moments later extensions are held to
# Users are handed these and never build them.
NOT_CONSTRUCTED = {"nemo_jax.Fit", "nemo_jax.gibbs.State", "nemo_jax.gibbs.Problem"}
DOCUMENTED = {
    "nemo_jax.gibbs.State": ["mean", "loadings", "sigma", "scores"],
    "nemo_jax.gibbs.Problem": ["schedule"],
}


def cases():
    """Each case's model and data."""
    rng = np.random.default_rng(0)
    skewed = nemo.simulate.sine(seed=1, subjects=24, times=8, missing=0).table
    arm = skewed["id"] % 2
    skewed = skewed.assign(
        value=np.exp(1 + skewed["value"] / 3 + 0.3 * arm * skewed["time"]),
        arm=np.array(["control", "drug"])[arm],
    )

    serial = nemo.simulate.sine(seed=2, subjects=16, times=12, missing=0).table
    drift = rng.normal(size=(16, 12))
    for step in range(1, 12):
        drift[:, step] = 0.7 * drift[:, step - 1] + 0.7 * drift[:, step]
    serial["value"] += 0.6 * drift.ravel()
    correlated = nemo.Noise(over_time=False, heavy_tails=False, by_subject=False, serial=True)

    cohort = nemo.simulate.dropout(seed=3, subjects=50).table
    return {
        "transform": (
            nemo.Model(factors=2, covariates=["arm"], transform="log", noise="constant"),
            skewed,
        ),
        "event": (answers.checkpointed_model("0.3.0"), cohort.drop(columns="final")),
        "serial_noise": (nemo.Model(factors=2, noise=correlated), serial),
        "approximate": (
            nemo.Model(covariates=["arm"], endpoint="final"),
            cohort.drop(columns=["followed", "event"]),
        ),
    }


def record_fit(case, model, data):
    data.round(dict.fromkeys(data.select_dtypes(float), 4)).to_csv(
        answers.path_of(case, ".csv"), index=False
    )
    data = answers.read_data(case)
    fit = model.fit(data, **RUN, sampler="approximate" if case == "approximate" else "blocked")
    fit.save(answers.path_of(case, ".nc"), overwrite=True)
    exact = answers.exact_tables(fit, data)
    tables = exact | answers.drawn_tables(fit, data)
    tables["compare"] = nemo.compare({"a": fit, "b": fit}, method="waic")
    write(
        answers.path_of(case, ".json"),
        {"facts": answers.facts(fit), "axes": answers.axes(fit)}
        | {"columns": {name: list(table.columns) for name, table in tables.items()}}
        | {"values": {name: answers.plain(answers.some_rows(own)) for name, own in exact.items()}}
        | {"moments": long_run(fit)},
    )


def long_run(fit):
    found = answers.moments(fit.extend(LONG, progress=False).idata.posterior)
    return {name: np.round(pair, 6).tolist() for name, pair in found.items()}


def record_checkpoint():
    """A run stopped by Ctrl-C after some draws."""
    from nemo_jax._chains.running.engine import Engine  # where the release has it

    model, data = answers.checkpointed_model(VERSION), answers.read_data("event")
    advance = Engine.advance

    def until_drawn(engine, runs):
        if runs[0].progress.drawn > 0:
            raise KeyboardInterrupt
        advance(engine, runs)

    with tempfile.TemporaryDirectory() as folder, patch.object(Engine, "advance", until_drawn):
        fit = model.fit(data, checkpoint=folder, **answers.CHECKPOINTED)
        newest = max(Path(folder).iterdir(), key=lambda path: path.stat().st_mtime_ns)
        shutil.copy(newest, FOLDER / "drawing.npz")
    drawn = {"sigma": fit.idata.posterior["sigma"].to_numpy().tolist()}
    facts = {"n_factors": fit.n_factors}
    write(FOLDER / "checkpoint.json", {"facts": facts, "drawn": drawn, "moments": long_run(fit)})


def shown_in_manual(release):
    """The names and flags that the README, the docs and the notebooks have as code."""
    pages = [release / "README.md", *release.glob("docs/*.md")]
    prose = "\n".join(page.read_text("utf-8") for page in pages if page.stem != "contributing")
    code = re.findall(r"```.*?```|`[^`]+`", prose, re.DOTALL)
    for notebook in release.glob("notebooks/*.ipynb"):
        cells = json.loads(notebook.read_text("utf-8"))["cells"]
        code += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return set(re.findall(r"--[\w-]+|\w+", " ".join(code)))


def arguments(function, shown):
    """The names that may be given by position, by keyword, and those that must be given."""
    own = [
        each
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and each.kind != each.VAR_KEYWORD
    ]
    own = [each for each in own if each.name in shown or each.default is each.empty]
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


def names(shown):
    """Each public name that is shown, with its arguments if it can be called."""
    found = {}
    for module in (nemo, nemo.gibbs, nemo.numpyro, nemo.process, nemo.simulate, nemo.sklearn):
        for name in filter(shown.__contains__, module.__all__):
            path, thing = f"{module.__name__}.{name}", getattr(module, name)
            is_class = inspect.isclass(thing)
            opaque = path in NOT_CONSTRUCTED or (is_class and issubclass(thing, Exception))
            found[path] = None if opaque else arguments(thing, shown)
            for member in filter(shown.__contains__, members(path, thing) if is_class else ()):
                own = getattr(thing, member, None)
                found[f"{path}.{member}"] = arguments(own, shown) if callable(own) else None
    return found


def command_lines(shown):
    """For each command, the least that it needs, and then each flag shown, with its choices."""
    found = {}
    for command, own in parser()._subparsers._group_actions[0].choices.items():
        least, flags = [command], []
        for action in own._actions[1:]:
            takes_none = action.nargs == 0 or isinstance(action, BooleanOptionalAction)
            values = [""] if takes_none else action.choices or ["4 5" if action.nargs else "4"]
            values = ["a=4"] if "=" in str(action.metavar) else values
            named = filter(shown.__contains__, action.option_strings)
            uses = [f"{flag} {value}".strip() for flag in named for value in values]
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


def write(path, sections):
    """JSON with a line for each entry of each section."""
    blocks = [
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n }"
        for title, entries in sections.items()
    ]
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def record_pickle():
    """A transformer, its curves and their scores."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 8)
    curves = rng.normal(size=(16, 1)) * np.sin(3 * time) + 0.1 * rng.normal(size=(16, 8))
    fitted = FactorScores(factors=1, random_state=0, draws=20, tune=20).fit(curves)
    content = pickle.dumps((fitted, curves, fitted.transform(curves)))
    (FOLDER / "factor_scores.pickle").write_bytes(content)


if __name__ == "__main__":
    if nemo.__version__ != VERSION:
        raise SystemExit(f"This pins release {VERSION}, and {nemo.__version__} is installed.")
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    shown = shown_in_manual(Path(sys.argv[1]))
    interface = {"names": names(shown), "commands": command_lines(shown), "designs": designs()}
    write(answers.FILES / "interface.json", interface)
    for case, (model, data) in cases().items():
        record_fit(case, model, data)
    record_checkpoint()
    record_pickle()
