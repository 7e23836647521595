"""A program that follows the release's manual finds every name, argument, flag and config key."""

import dataclasses
import inspect
import json
import pkgutil
import re
import tomllib

import jax
import pytest
from release_answers import FILES, RELEASES, read_data

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._cli.arguments import parser
from nemo_jax._cli.config import load_config, load_settings, read_options

PINNED = json.loads((FILES / "interface.json").read_text())


@pytest.mark.parametrize("path", PINNED["names"])
def test_name_and_arguments(path):
    home, _, name = path.rpartition(".")
    owner, pinned = pkgutil.resolve_name(home), PINNED["names"][path]
    if inspect.ismodule(owner):
        assert name in owner.__all__
    if pinned is None:
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        assert hasattr(owner, name) or name in {each.name for each in fields}
        return
    signature = inspect.signature(getattr(owner, name))
    this = ["self"] * ("self" in signature.parameters)
    positional = this + pinned["positional"]
    assert signature.bind_partial(*positional).arguments == {each: each for each in positional}
    assert set(pinned["keyword"]) <= set(signature.parameters)
    signature.bind(*this, **dict.fromkeys(pinned["keyword"]))
    signature.bind(*this, **dict.fromkeys(pinned["required"]))


def test_errors_keep_their_bases():
    assert issubclass(nemo.DataError, ValueError)
    assert issubclass(nemo.SamplingError, RuntimeError)
    assert issubclass(nemo.ConvergenceWarning, UserWarning)
    assert issubclass(nemo.DataWarning, UserWarning)


@pytest.mark.parametrize("command", PINNED["commands"])
def test_flags(command):
    plain = parser().parse_args(command.split())
    for flag in PINNED["commands"][command]:
        assert parser().parse_args([*command.split(), *flag.split()]) != plain, flag


def test_the_manual_shows_every_flag():
    manual = " ".join(page.read_text("utf-8") for page in FILES.parents[2].glob("docs/*.md"))
    commands = parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for own in commands for action in own._actions for flag in action.option_strings}
    assert flags - {"-h"} <= set(re.findall(r"--[\w-]+", manual))


def test_version_flag(capsys):
    assert main(["--version"]) == 0
    assert nemo.__version__ in capsys.readouterr().out


def test_config_keys_reach_their_settings():
    path = FILES / "config.toml"
    keys, (model, options) = tomllib.loads(path.read_text()), load_config(path)
    prior, terms, read = (keys.pop(name) for name in ("prior", "terms", "read"))
    assert getattr(nemo.Prior, prior.pop("preset"))(**prior) == model.prior
    assert [getattr(nemo, own.pop("kind").title())(**own) for own in terms] == list(model.terms)
    reading = read_options(load_settings(path, {}))
    assert {name: getattr(reading, name) for name in read} == read
    found = {name: options[name] if name in options else getattr(model, name) for name in keys}
    assert found == keys | {"covariates": ("sex",)}


def test_config_keys_of_visits_outcomes_and_noise():
    path = RELEASES["0.2.0"] / "config.toml"
    assert load_config(path)[0] == nemo.Model(
        subject=["site", "child"],
        visit="day",
        value=["weight", "ill"],
        family={"ill": "probit"},
        factors=(3, "auto"),
        covariates=["sex", "arm", "sex:arm"],
        effects="free",
        noise=nemo.Noise(over_time=True, heavy_tails=False, by_subject="auto", serial=False),
        prior=nemo.Prior(kernel="periodic", period="24h", clock="linear", paper_model=False),
    )
    assert read_options(load_settings(path, {})).missing == (-99, "refused")
    path = path.with_name("one_outcome.toml")
    assert load_config(path)[0] == nemo.Model(
        censored="side", noise="constant", effects="factors", prior=nemo.Prior(clock="log")
    )
    assert read_options(load_settings(path, {})).missing == {"age": [999]}


def test_config_keys_of_origins_transforms_and_endpoints():
    path = RELEASES["0.3.0"] / "config.toml"
    assert load_config(path)[0] == nemo.Model(
        origin="randomised",
        transform="log",
        endpoint=nemo.Event("followed", "event"),
        prior=nemo.Prior(sample_length_scale=True),
    )
    reading = read_options(load_settings(path, {}))
    assert reading.keep == {"MDV": (0,), "DTYPE": ("",)}
    assert (reading.drop, reading.limits) == (("comment",), {"Low": "<40"})


def test_state_has_the_documented_axes():
    def documented(key, problem):
        state = nemo.gibbs.step(key, nemo.gibbs.init(key, problem), problem, tune=True)
        assert isinstance(state, nemo.gibbs.State)
        return state.mean, state.loadings, state.sigma, state.scores(problem)

    problem = nemo.Model(factors=2).problem(read_data("ordinal"))
    assert isinstance(problem, nemo.gibbs.Problem)
    mean, loadings, sigma, scores = jax.eval_shape(documented, jax.random.key(0), problem)
    assert (loadings.shape, sigma.shape, scores.shape[0]) == ((*mean.shape, 2), (), 2)


def test_columns_of_simulated_and_reshaped_tables():
    for design in PINNED["designs"]:
        table, _ = getattr(nemo.simulate, design)(subjects=8)
        assert list(table.columns) == PINNED["designs"][design]
    table = nemo.from_matrix([[1.0, 2.0], [3.0, 4.0]], [0, 1])
    assert list(table.columns) == ["id", "time", "value"]
