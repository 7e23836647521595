"""NumPyro's NUTS on the Gaussian model, with fixed hyperparameters."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from nemo_jax import gibbs
from nemo_jax._core.priors import Basis
from nemo_jax.gibbs._model.nemo import inner_products
from nemo_jax.gibbs._model.rows import read_rows


def model(problem: gibbs.Problem, roots: list[Basis]) -> None:
    """Functions are whitened. The density is the sweep's own, term for term."""
    [outcome], [level] = problem.outcomes, problem.levels
    (shape, rate), rows = outcome.prior.sigma, outcome.rows
    size, subjects = outcome.evidence.linear.shape

    def white(name: str, *shape: int) -> Any:
        return numpyro.sample(name, dist.Normal().expand(shape))

    mean = numpyro.deterministic("mu", white("a", size) @ roots[0].root)
    loadings = numpyro.deterministic(
        "loadings", (white("b", problem.factors, size) @ roots[1].root).T
    )
    scores = white("scores", problem.factors, subjects)
    sigma = numpyro.sample("sigma", dist.ImproperUniform(dist.constraints.positive, (), ()))
    products = jnp.triu(inner_products(loadings, problem), 1)
    energy = (products**2).sum() / level.nu_loadings + (
        (scores @ problem.counted) ** 2
    ).sum() / level.nu_scores
    residual = (rows.value - read_rows(rows, mean[:, None] + loadings @ scores)) * rows.present
    energy += (residual @ residual + 2 * rate) / sigma**2
    numpyro.factor("rest", -energy / 2 - (rows.present.sum() + 2 * shape + 1) * jnp.log(sigma))


def sample(
    spec: Any, table: Any, chains: int, tune: int, draws: int
) -> tuple[dict, float, float, float]:
    """Draws, seconds to compile, seconds to sample, and gradients an iteration.

    NUTS begins where the Gibbs sweep has been for 200 sweeps, which only helps it.
    """
    jax.config.update("jax_num_cpu_devices", chains)
    jax.config.update("jax_enable_x64", True)
    problem = spec.problem(table)
    state, step = jax.jit(gibbs.init)(jax.random.key(0), problem), jax.jit(gibbs.step)
    for key in jax.random.split(jax.random.key(1), 200):
        state = step(key, state, problem, tune=True)
    [parameters], prior = state.position.outcomes, problem.outcomes[0].prior
    roots = [parameters.basis(prior.mean, 0), parameters.basis(prior.loadings, 1)]
    start = {
        "a": roots[0].whiten(state.mean),
        "b": roots[1].whiten(state.loadings.T),
        "scores": state.scores(problem),
        "sigma": state.sigma,
    }
    kernel = NUTS(lambda: model(problem, roots), init_strategy=init_to_value(values=start))
    seconds = []
    for lengths in (
        (1, 1),
        (tune, draws),
    ):  # the first run is all compilation, and so is the second's start
        mcmc = MCMC(
            kernel,
            num_warmup=lengths[0],
            num_samples=lengths[1],
            num_chains=chains,
            progress_bar=False,
        )
        began = time.perf_counter()
        mcmc.run(jax.random.key(2), extra_fields=("num_steps",))
        found = jax.device_get(mcmc.get_samples(group_by_chain=True))
        seconds.append(time.perf_counter() - began)
    real = np.asarray(problem.quadrature > 0)
    found |= {name: found[name][:, :, real] for name in ("mu", "loadings")}
    return (
        found,
        seconds[0],
        seconds[1] - seconds[0],
        float(mcmc.get_extra_fields()["num_steps"].mean()),
    )
