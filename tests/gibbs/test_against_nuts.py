"""The sweep's posterior, beside that of NUTS on the same model in NumPyro."""

from dataclasses import replace
from functools import cache

import arviz as az
import jax
import numpy as np
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS

import nemo_jax as nemo
from nemo_jax.numpyro import FactorModel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")]
TIME = np.array([0, 0.15, 0.4, 0.55, 0.8, 1])
OWNER = np.repeat(np.arange(8), [1, 2, 3, 2, 1, 3, 2, 2])
HAZARD_TERMS = ("baseline", "value", "slope", "direct")
LIMIT = 4.2  # among 200 quantities, equal posteriors exceed it at most 1 time in 200
FIXED = nemo.Prior(
    nu_loadings=2e-3,
    nu_scores=0.5,
    noise_shape=3.0,
    noise_rate=0.6,
    kernel="squared_exponential",
    nugget=1e-4,
    length_scale=0.3,
    amplitude=0.6,
    mean_length_scale=0.4,
    mean_amplitude=0.8,
)


def table_of(rng, curves, name="value"):
    """A quarter of the values are missing."""
    values = np.where(rng.random(curves.shape) < 0.25, np.nan, curves)
    return nemo.from_matrix(values, TIME, np.arange(len(curves))).rename(columns={"value": name})


def gaussian(rng, scores, more=0):
    curves = TIME + scores @ [np.ones(6), np.cos(3 * TIME) / 2] + more
    return table_of(rng, rng.normal(curves, 0.4))


def plain():
    rng = np.random.default_rng(3)
    return nemo.Model(factors=2, noise="constant", prior=FIXED), gaussian(
        rng, rng.normal(size=(15, 2))
    )


def visits():
    rng = np.random.default_rng(3)
    own = rng.normal(size=(OWNER.size, 2)) @ [0.7 * TIME, np.sin(5 * TIME) / 2]
    table = gaussian(rng, rng.normal(size=(8, 2))[OWNER], own)
    model = nemo.Model(visit="visit", factors=(2, 2), noise="constant", prior=FIXED)
    return model, table.assign(visit=table["id"], id=OWNER[table["id"]])


def outcomes():
    rng = np.random.default_rng(4)
    scores = rng.normal(size=(15, 2))
    events = 1.0 * (scores @ [TIME - 1, TIME] + rng.normal(size=(15, 6)) > 0)
    table = gaussian(rng, scores).merge(table_of(rng, events, "event"), "outer")
    family = {"event": "probit"}
    return replace(plain()[0], value=["value", "event"], family=family), table


def everything():
    """The default prior, with its trend and its tiny ν. The loadings' length scale is fixed."""
    rng = np.random.default_rng(5)
    table = gaussian(rng, rng.normal(size=(20, 2)))
    table["value"] = table["value"].where(table["time"] > 0, 0).clip(upper=1.8)
    table = table.assign(side=1 * (table["value"] == 1.8), x=rng.normal(size=20)[table["id"]])
    noise = nemo.Noise(over_time=True, heavy_tails=True, by_subject=True)
    options = {"covariates": ["x"], "censored": "side", "noise": noise}
    return nemo.Model(factors=2, prior=nemo.Prior(length_scale=0.5), **options), table


def serial():
    """The process is one of its own for each curve, with a size that changes over time."""
    rng = np.random.default_rng(8)
    table = gaussian(rng, rng.normal(size=(20, 2)), rng.normal(size=(20, 6)).cumsum(1) / 3)
    noise = nemo.Noise(over_time=False, heavy_tails=True, by_subject=False, serial=True)
    return replace(plain()[0], noise=noise), table


def event():
    """With late entry, a covariate, and the amplitudes of the loadings learnt."""
    rng = np.random.default_rng(6)
    scores, x = rng.normal(size=(30, 2)), rng.normal(size=30)
    table = gaussian(rng, scores).dropna()
    entry = table.groupby("id")["time"].min().to_numpy()
    exits = entry + rng.exponential(np.exp(-scores[:, 0] - x / 2))
    columns = {"x": x, "followed": exits.clip(max=1.2), "event": 1 * (exits < 1.2)}
    table = table.assign(**{name: column[table["id"]] for name, column in columns.items()})
    options = {
        "covariates": ["x"],
        "endpoint": nemo.Event("followed", "event", association="scores"),
    }
    model = replace(plain()[0], prior=replace(FIXED, amplitude=None, nu_loadings=1e-18), **options)
    return model, table[table["time"] <= table["followed"]]


def hazard():
    """Of two causes, with entries late enough to hide a few subjects."""
    (model, table), endpoint = event(), nemo.Event("followed", "event", event=[1, 2])
    table = table[table["time"] >= np.where(table["id"] % 4 == 0, TIME[2], 0)]
    return replace(model, endpoint=endpoint, prior=FIXED), table.assign(
        event=table["event"] * (1 + table["id"] % 2)
    )


def number():
    """Of subjects with visits. Two of them lack it."""
    (model, table), rng = visits(), np.random.default_rng(7)
    means = table.groupby("id")["value"].mean().to_numpy()
    y = np.where(np.arange(8) < 6, rng.normal(means, 0.3), np.nan)
    return replace(model, endpoint="y"), table.assign(y=y[table["id"]])


def features(draws, model, table):
    """What does not depend on the factors' labels, with outcomes laid end to end."""
    arrays = {name: np.asarray(draws[name]) for name in draws}
    chains, count, *_ = arrays["scores"].shape
    mean, loadings = arrays["mu"].reshape(chains, count, -1), arrays["loadings"]
    if model._lists_outcomes:
        loadings = loadings.swapaxes(-1, -2).reshape(*mean.shape, -1)
    scores = arrays["scores"]
    if model.covariates:  # The two give the scores different shares of the effect.
        x = table.groupby("id")[["x"]].first().to_numpy()
        x = x - x.mean()
        scores = scores - x @ np.linalg.pinv(x) @ scores
    first = mean + (loadings @ scores[:, :, 0, :, None])[..., 0]
    parts = [mean, mean**2, first, first**2]
    for level in np.split(loadings, 2 if model.visit else 1, -1):
        parts.append((level @ level.mT)[(..., *np.triu_indices(mean.shape[-1]))])
    further = (x for x in ("sigma", "effects", "serial_scale") if x in arrays)
    parts += [arrays[x].reshape(chains, count, -1) for x in further]
    if "endpoint_value" in arrays:
        own = [arrays[f"endpoint_{x}"].reshape(chains, count, -1) for x in HAZARD_TERMS]
        parts += [*own, *(x**2 for x in own)]
    elif model.endpoint:
        association = arrays["endpoint_loadings"][..., None]
        parts += [(loadings @ association)[..., 0], (association**2).sum(2)]
        names = arrays.keys() & {"endpoint_mu", "endpoint_sigma", "endpoint_effects"}
        own = [arrays[name].reshape(chains, count, -1) for name in sorted(names)]
        parts += [*own, *(x**2 for x in own)]
    whole = np.concatenate(parts, -1)
    return whole[..., whole.std((0, 1)) > 1e-3]  # without what is known, or NaN


@cache
def reference(case):
    model, table = case()
    with jax.enable_x64(True):
        kernel = NUTS(FactorModel(model, table), target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return features(mcmc.get_samples(group_by_chain=True), model, table)


def worst_z(case, sampler="blocked", **changes):
    model, table = case()
    model = replace(model, prior=replace(model.prior, **changes))
    fit = model.fit(table, chains=2, draws=4000, thin=2, seed=0, sampler=sampler, progress=False)
    draws = fit._result.public_groups()["posterior"]
    if fit._posterior.has_processes:  # NumPyro has the model's own factors, and no components.
        draws = fit._posterior.draws.assign(scores=fit._posterior.scores)
    both = features(draws, model, table), reference(case)
    errors = (az.mcse(xr.Dataset({"x": (("chain", "draw", "element"), x)}))["x"] for x in both)
    return float(np.max(abs(both[0].mean((0, 1)) - both[1].mean((0, 1))) / np.hypot(*errors)))


@pytest.mark.parametrize(
    ("case", "wrong"),
    [
        (plain, {"amplitude": 0.75}),
        (visits, {"amplitude": 0.75}),
        (outcomes, {"amplitude": 0.75}),
        (everything, {"amplitude_scale": 0.3}),
        (serial, {"amplitude": 0.75}),
        (event, {"amplitude_scale": 0.5}),
        (number, {"amplitude_scale": 0.5}),
    ],
)
def test_they_agree_and_a_different_prior_does_not(case, wrong):
    assert worst_z(case) < LIMIT < worst_z(case, **wrong)


def test_a_hazard_agrees_and_a_different_prior_does_not(monkeypatch):
    """With few intervals and a narrower level of the baseline, or NUTS would take half an hour."""
    monkeypatch.setattr("nemo_jax._curves.intervals.INTERVALS", 4)
    monkeypatch.setattr("nemo_jax._curves.hazard.LEVEL", 1.5)
    assert worst_z(hazard) < LIMIT
    monkeypatch.setattr("nemo_jax._curves.hazard.VALUE", 1.0)
    assert worst_z(hazard) > LIMIT


def test_the_papers_sweep_agrees():
    assert worst_z(plain, "paper") < LIMIT
