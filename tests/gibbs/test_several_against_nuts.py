"""The posteriors of visits and of several outcomes, written in NumPyro and sampled by NUTS."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from jax.scipy.special import log_ndtr
from numpyro.infer import MCMC, NUTS
from test_against_nuts import FIXED, PRIOR, TIME

import nemo_jax as nemo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")]
SETTINGS = PRIOR | FIXED | {"nu_loadings": 1e-2}  # loose enough for NUTS to take few steps
OWNER = np.repeat(np.arange(8), [1, 2, 3, 2, 1, 3, 2, 2])
LIMIT = 4.2  # among 200 quantities, equal posteriors exceed it at most 1 time in 200


def white(name, *shape):
    return numpyro.sample(name, dist.Normal().expand(shape))


def functions(name, *shape, length=0.3, amplitude=0.6, nugget=1e-4):
    kernel = np.exp(-((TIME[:, None] - TIME) ** 2) / (2 * length**2)) + nugget * np.eye(6)
    return amplitude * np.linalg.cholesky(kernel) @ white(name, *shape)


def means(*shape):
    return functions("mean", *shape, 6, 1, length=0.4, amplitude=0.8, nugget=1e-8)[..., 0]


def orthogonal(name, loadings):
    inner = jnp.trapezoid(loadings.prod(-1), TIME).sum()
    numpyro.factor(name, -(inner**2) / (2 * SETTINGS["nu_loadings"]))


def centred(subjects):
    scores = white("scores", subjects, 2)
    numpyro.factor("centred", -(scores.sum(0) ** 2).sum() / (2 * 0.5))
    return scores


def normal(curves, values):
    sigma = numpyro.sample("precision", dist.Gamma(3.0, 0.6)) ** -0.5
    law = dist.Normal(curves, sigma).mask(~np.isnan(values))
    numpyro.sample("y", law, obs=np.nan_to_num(values))
    return sigma


def gappy(rng, values):
    return np.where(rng.random(values.shape) < 0.25, np.nan, values)


def standard(values):
    return (values - np.nanmean(values)) / np.nanstd(values)


def features(mean, levels, first, sigma):
    """Of one draw: the mean, the first curve, the noise, and each level's covariance."""
    covariances = [(own @ own.T)[np.triu_indices(len(own))] for own in levels]
    return jnp.concatenate([mean, mean**2, first, first**2, sigma[None], *covariances])


def nuts(model):
    with jax.enable_x64(True):
        kernel = NUTS(model, target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return np.asarray(mcmc.get_samples(group_by_chain=True)["features"])


def worst_z(reference, table, summarise, model, **changes):
    model = nemo.Model(**model, noise="constant", prior=nemo.Prior(**SETTINGS | changes))
    draws = model.fit(table, chains=2, draws=2000, seed=0, progress=False).idata.posterior
    arrays = (draws[name].to_numpy() for name in ("mu", "loadings", "scores", "sigma"))
    both = np.asarray(jax.vmap(jax.vmap(summarise))(*arrays), float), reference
    errors = (az.mcse(xr.Dataset({"x": (("chain", "draw", "element"), x)}))["x"] for x in both)
    return float(np.max(abs(both[0].mean((0, 1)) - both[1].mean((0, 1))) / np.hypot(*errors)))


def test_visits():
    rng = np.random.default_rng(3)
    curves = TIME + (rng.normal(size=(8, 2)) @ [np.ones(6), np.cos(3 * TIME) / 2])[OWNER]
    curves += rng.normal(size=(OWNER.size, 2)) @ [0.7 * TIME, np.sin(5 * TIME) / 2]
    values = standard(gappy(rng, curves + 0.4 * rng.normal(size=curves.shape)))
    table = nemo.from_matrix(values, TIME, np.arange(OWNER.size))
    table = table.assign(visit=table["id"], id=OWNER[table["id"]])

    def model():
        mean, between, within = means(), functions("between", 6, 2), functions("within", 6, 2)
        orthogonal("subjects", between)
        orthogonal("visits", within)
        curves = mean + centred(8)[OWNER] @ between.T + white("own", OWNER.size, 2) @ within.T
        sigma = normal(curves, values)
        numpyro.deterministic("features", features(mean, [between, within], curves[0], sigma))

    def summarise(mean, loadings, scores, sigma):
        return features(mean, jnp.split(loadings, 2, 1), mean + loadings @ scores[0], sigma)

    problem = nuts(model), table, summarise, {"visit": "visit", "factors": (2, 2)}
    assert worst_z(*problem) < LIMIT < worst_z(*problem, amplitude=0.75)


def test_a_normal_and_a_binary_outcome():
    rng = np.random.default_rng(4)
    scores = rng.normal(size=(15, 2))
    curves = TIME + scores @ [np.ones(6), np.cos(3 * TIME) / 2]
    values = standard(gappy(rng, curves + 0.4 * rng.normal(size=curves.shape)))
    events = gappy(rng, 1.0 * (scores @ [TIME - 1, TIME] + rng.normal(size=curves.shape) > 0))
    table = nemo.from_matrix(values, TIME, np.arange(15)).merge(
        nemo.from_matrix(events, TIME, np.arange(15)).rename(columns={"value": "event"}), "outer"
    )

    def model():
        mean, loadings = means(2), functions("loadings", 2, 6, 2)
        orthogonal("together", loadings)
        curves = mean[:, None] + centred(15) @ loadings.mT
        sigma = normal(curves[0], values)
        each = log_ndtr(np.nan_to_num(2 * events - 1) * curves[1])  # constant where missing
        numpyro.factor("events", each.sum())
        found = features(mean.ravel(), [loadings.reshape(12, 2)], curves[:, 0].ravel(), sigma)
        numpyro.deterministic("features", found)

    def summarise(mean, loadings, scores, sigma):
        mean, loadings = mean.T.ravel(), loadings.transpose(2, 0, 1).reshape(12, 2)
        return features(mean, [loadings], mean + loadings @ scores[0], sigma[0])

    settings = {"value": ["value", "event"], "family": {"event": "probit"}, "factors": 2}
    problem = nuts(model), table, summarise, settings
    assert worst_z(*problem) < LIMIT < worst_z(*problem, amplitude=0.75)
