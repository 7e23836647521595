"""The NumPyro part against `Process`, and the examples in docs/prior.md."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS

from nemo_jax.numpyro import loadings
from nemo_jax.process import Process

TIME = np.linspace(0, 1, 6)
PRIOR = Process(
    TIME, factors=3, length_scale=[0.3, 0.2, 0.1], amplitude=[2, 1, 1], nu=1e-8, kernel="matern32"
)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def nuts(model, draws):
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return {name: np.asarray(values) for name, values in mcmc.get_samples().items()}


def error_of_mean(chain):
    return chain.std(axis=0) / np.sqrt(effective_sample_size(chain[None]))


def largest_z(chain, independent):
    """The worst disagreement in the squared values and overlaps, in standard errors."""

    def features(draws):
        products = np.asarray(jax.vmap(PRIOR.inner_products)(draws))
        return np.c_[draws.reshape(len(draws), -1), products[:, *np.triu_indices(3, 1)]] ** 2

    first, second = features(chain), features(independent)
    error = np.hypot(error_of_mean(first), second.std(axis=0) / len(second) ** 0.5)
    return np.max(np.abs(first.mean(axis=0) - second.mean(axis=0)) / error)


@pytest.mark.slow
def test_nuts_agrees_with_the_process():
    keys = jax.random.split(jax.random.key(1), 2000)
    expected = np.asarray(jax.vmap(lambda key: PRIOR.sample(key, sweeps=25))(keys))
    assert largest_z(nuts(lambda: loadings("f", PRIOR), 3000)["f"], expected) < 4

    def without_the_weight(key):
        return numpyro.handlers.seed(loadings, key)("f", PRIOR)

    assert largest_z(np.asarray(jax.jit(jax.vmap(without_the_weight))(keys)), expected) > 6


def test_the_weight_turns_the_sequential_prior_into_the_joint():
    def site_values(key):
        model = numpyro.handlers.seed(lambda: loadings("f", PRIOR), key)
        sites = numpyro.handlers.trace(model).get_trace()
        return sites["f"]["value"], sites["f_weight"]["fn"].log_factor

    values, log_weight = map(np.asarray, jax.jit(site_values)(jax.random.key(0)))
    weighted = np.trapezoid(np.eye(6), TIME)[:, None] * values
    expected = 0.0
    for k, covariance in enumerate(np.asarray(PRIOR.covariance())):
        earlier = weighted[:, :k]
        expected -= np.linalg.slogdet(np.eye(k) + earlier.T @ covariance @ earlier / 1e-8)[1] / 2
    assert log_weight == pytest.approx(expected)
    assert np.abs(np.triu(values.T @ weighted, 1)).max() < 5 * 1e-8**0.5


def test_sites():
    def sites(**options):
        model = numpyro.handlers.seed(lambda: loadings("f", PRIOR, **options), 0)
        return numpyro.handlers.trace(model).get_trace()

    def shapes(**options):
        return jax.eval_shape(lambda: {k: site["value"] for k, site in sites(**options).items()})

    assert set(shapes()) == {"f_normals", "f_weight", "f"}
    assert set(shapes(sequential=True)) == {"f_normals", "f"}
    assert shapes()["f"].shape == (6, 3)


def test_bad_input():
    with pytest.raises(TypeError, match="Process"):
        loadings("f", TIME)
    with (
        pytest.raises(ValueError, match="plate"),
        numpyro.handlers.seed(rng_seed=0),
        numpyro.plate("subject", 4),
    ):
        loadings("f", PRIOR)


@pytest.mark.slow
@pytest.mark.parametrize(("sequential", "shift"), [(True, 0.0), (False, -0.5)])
def test_what_becomes_of_a_sampled_amplitude(sequential, shift):
    # With two loadings and a small ν, Z ∝ amplitude⁻², which shifts its logarithm by -2 × 0.5².
    def model():
        amplitude = numpyro.sample("amplitude", LogNormal(0, 0.5))
        prior = Process(TIME, factors=2, length_scale=0.2, amplitude=amplitude, nu=1e-10)
        loadings("f", prior, sequential=sequential)

    chain = np.log(nuts(model, 3000)["amplitude"])
    assert abs(chain.mean() - shift) < 4 * error_of_mean(chain) < 0.1


EXAMPLES = re.findall(
    r"```python\n(.*?)```",
    (Path(__file__).parents[1] / "docs" / "prior.md").read_text(encoding="utf-8"),
    flags=re.DOTALL,
)


@pytest.mark.slow
def test_the_documented_process_example():
    names = {}
    with jax.enable_x64(False):
        exec(EXAMPLES[0], names)
    assert np.abs(np.triu(names["products"], 1)).max() < 5 * 1e-8**0.5
    assert names["draws"].shape == (20, 40, 3)


@pytest.mark.slow
def test_the_documented_model_recovers_the_truth():
    # The example changes a global setting, so it runs in a process of its own.
    check = """
estimate = np.mean(draws["loadings"] @ draws["loadings"].mT, axis=0)
expected = truth.loadings @ np.cov(truth.scores.T) @ truth.loadings.T
print(np.linalg.norm(estimate - expected) / np.linalg.norm(expected))
print(abs(draws["sigma"].mean() - truth.sigma) / draws["sigma"].std())
"""
    run = subprocess.run(
        [sys.executable, "-c", EXAMPLES[1] + check], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    covariance_error, sigma_z = map(float, run.stdout.split()[-2:])
    assert covariance_error < 0.3
    assert sigma_z < 4
