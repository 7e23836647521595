"""The same posterior, written independently in NumPyro and sampled by NUTS."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS

import nemo_jax as nemo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")]
SUBJECTS, TIME = 15, np.array([0, 0.15, 0.4, 0.55, 0.8, 1])
PRIOR = {
    "nu_loadings": 2e-3,
    "nu_scores": 0.5,
    "noise_shape": 3.0,
    "noise_rate": 0.6,
    "kernel": "squared_exponential",
    "nugget": 1e-4,
}
FIXED = {"length_scale": 0.3, "amplitude": 0.6, "mean_length_scale": 0.4, "mean_amplitude": 0.8}


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(3)
    curves = TIME + rng.normal(size=(SUBJECTS, 2)) @ [np.ones(6), np.cos(3 * TIME) / 2]
    curves += 0.4 * rng.normal(size=curves.shape)
    curves[rng.random(curves.shape) < 0.25] = np.nan
    return (curves - np.nanmean(curves)) / np.nanstd(curves)


def identified(mean, loadings, scores, sigma):
    covariance = loadings @ loadings.mT
    inner = np.einsum(
        "cdt,t,cdt->cd", loadings[..., 0], np.gradient(np.r_[0, TIME, 1])[1:-1], loadings[..., 1]
    )
    curve = mean + np.einsum("cdtk,cdk->cdt", loadings, scores[:, :, 0])
    parts = [
        mean,
        mean**2,
        covariance.reshape(*sigma.shape, -1),
        curve,
        curve**2,
        sigma[..., None],
        inner[..., None] ** 2,
    ]
    return xr.Dataset({"x": (("chain", "draw", "element"), np.concatenate(parts, -1))})


@pytest.fixture(scope="module")
def reference(values):
    def root(length, amplitude, nugget):
        kernel = np.exp(-((TIME[:, None] - TIME) ** 2) / (2 * length**2)) + nugget * np.eye(6)
        return amplitude * np.linalg.cholesky(kernel)

    def white(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape))

    def model():
        mean = numpyro.deterministic("mean", root(0.4, 0.8, 1e-8) @ white("a", 6))
        loadings = numpyro.deterministic("loadings", root(0.3, 0.6, 1e-4) @ white("b", 6, 2))
        scores = white("scores", SUBJECTS, 2)
        sigma = numpyro.deterministic(
            "sigma", numpyro.sample("precision", dist.Gamma(3.0, 0.6)) ** -0.5
        )
        numpyro.factor("orthogonal", -(jnp.trapezoid(loadings.prod(1), TIME) ** 2) / (2 * 2e-3))
        numpyro.factor("centred", -(scores.sum(0) ** 2).sum() / (2 * 0.5))
        law = dist.Normal(mean + scores @ loadings.T, sigma).mask(~np.isnan(values))
        numpyro.sample("y", law, obs=np.nan_to_num(values))

    with jax.enable_x64(True):
        kernel = NUTS(model, target_accept_prob=0.9)
        mcmc = MCMC(
            kernel,
            num_warmup=1000,
            num_samples=4000,
            num_chains=2,
            chain_method="vectorized",
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0))
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return identified(*(draws[name] for name in ("mean", "loadings", "scores", "sigma")))


def worst_z(values, reference, sampler, **changes):
    model = nemo.Model(factors=2, prior=nemo.Prior(**PRIOR | FIXED | changes))
    fit = model.fit(
        nemo.from_matrix(values, TIME),
        chains=2,
        draws=6000,
        thin=2,
        seed=0,
        sampler=sampler,
        progress=False,
    )
    ours = identified(
        *(fit.idata.posterior[name].to_numpy() for name in ("mu", "loadings", "scores", "sigma"))
    )
    error = np.hypot(az.mcse(ours)["x"].to_numpy(), az.mcse(reference)["x"].to_numpy())
    return np.abs(
        (ours - reference.mean(["chain", "draw"])).mean(["chain", "draw"])["x"].to_numpy() / error
    ).max()


@pytest.mark.parametrize("sampler", ["blocked", "paper"])
def test_agrees_within_monte_carlo_error(values, reference, sampler):
    assert worst_z(values, reference, sampler) < 4


def test_a_different_prior_does_not(values, reference):
    assert worst_z(values, reference, "blocked", nu_loadings=4e-3) > 4
