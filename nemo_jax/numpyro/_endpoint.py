"""An endpoint's priors and likelihood as NumPyro sites."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nemo_jax._curves.endpoint import endpoint_covariance, endpoint_processes
from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Prior
from nemo_jax.numpyro import _functions, _values


def endpoint(
    prior: Prior,
    setup: Setup,
    problem: Any,
    scores: Float[Array, "curve factor"],
    slopes: Float[Array, "factor covariate"],
    factors: int,
) -> dict[str, Array]:
    """It depends on the first so many `factors`, which are the subjects'."""
    own, [outcome] = setup.endpoint, [x for x in problem.outcomes if x.is_endpoint]
    assert own is not None
    of_mean, of_loadings, of_effects = endpoint_processes(prior, own)
    suffix, (centre, spread), rows = f"[{own.name}]", own.value, outcome.rows
    mean = _functions.mean(suffix, of_mean, partial(endpoint_covariance, own, of_mean))
    amplitude = of_loadings.amplitude
    if of_loadings.learn_amplitude and factors:
        amplitude = numpyro.sample("endpoint_scale", dist.HalfNormal(amplitude))
    loadings = amplitude * _functions.normals("endpoint_normals", factors)
    loadings = jnp.pad(loadings, (0, len(slopes) - factors))
    free = jnp.zeros(slopes.shape[1])
    if setup.free_effects:
        free = of_effects.amplitude * _functions.normals(f"effect_normals{suffix}", free.size)
    predictor = mean[rows.start] + (scores @ loadings + free @ problem.covariates)[rows.curve]

    sites = {"mu": centre + spread * (mean if own.is_event else mean[0])}
    sites["loadings"] = spread * loadings
    if free.size:
        sites["effects"] = spread * (loadings @ slopes + free) @ setup.to_design.T
    if own.is_event:
        law = dist.Bernoulli(logits=predictor + np.log(abs(rows.value)))
        numpyro.sample(f"value{suffix}", law, obs=1.0 * (rows.value > 0))
    elif own.family.is_gaussian:
        sigma = _values.gaussian(suffix, outcome, outcome.parts, outcome.prior.sigma, predictor)
        sites["sigma"] = spread * sigma
    else:
        _values.binary(suffix, outcome, predictor)
    return {f"endpoint_{name}": value for name, value in sites.items()}
