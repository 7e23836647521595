"""The likelihood of one outcome's rows as NumPyro sites, in standardised units."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from nemo_jax._core import noise
from nemo_jax._core.noise import Parts
from nemo_jax._core.priors import SigmaPrior
from nemo_jax.numpyro._functions import normals


def binary(suffix: str, outcome: Any, predictor: Float[Array, " row"]) -> None:
    """The probit model, through its log odds, which stay finite far out in the tails."""
    log_odds = log_ndtr(predictor) - log_ndtr(-predictor)
    numpyro.sample(f"value{suffix}", dist.Bernoulli(logits=log_odds), obs=outcome.rows.value)


def gaussian(
    suffix: str,
    outcome: Any,
    parts: Parts[bool],
    prior: SigmaPrior,
    predictor: Float[Array, " row"],
) -> Array:
    """Returns the typical scale of the noise: its geometric mean over the times observed."""
    model, value = outcome.noise, outcome.rows.value
    # The prior may be improper, so it is a factor. The masked normal only gives a start.
    log_sigma = numpyro.sample(f"log_sigma{suffix}", dist.Normal().mask(False))
    numpyro.factor(f"sigma_prior{suffix}", prior.log_density(jnp.exp(log_sigma)))
    log_scale = jnp.broadcast_to(log_sigma, value.shape)
    if parts.over_time:
        profile = normals(f"noise_normals{suffix}", len(model.basis))
        log_scale += (
            jnp.log(noise.variance_over_time(profile, model.basis, model.rows_at_point))[
                model.nearest
            ]
            / 2
        )
    typical = jnp.exp(log_scale.mean())
    if parts.by_subject:
        spread = numpyro.sample(
            f"noise_spread{suffix}", dist.Uniform(noise.LEAST, noise.MOST_SPREAD)
        )
        shape = (2 * spread) ** -2
        law = dist.Gamma(shape, shape).expand([model.rows_of_subject.size]).to_event(1)
        log_scale -= jnp.log(numpyro.sample(f"subject_precision{suffix}", law))[model.subject] / 2
    scale, side = jnp.exp(log_scale), 0 * value if outcome.side is None else outcome.side
    if parts.heavy_tails:
        df = 1 / numpyro.sample(f"noise_tails{suffix}", dist.Uniform(noise.LEAST, parts.most_tails))
        law = dist.StudentT(df, predictor, scale)
    else:
        law = dist.Normal(predictor, scale)
    numpyro.sample(f"value{suffix}", law.mask(side == 0), obs=value)
    if (limits := side.nonzero()[0]).size:
        z = (side * (predictor - value) / scale)[limits]
        if parts.heavy_tails:
            # A t's distribution function has no gradient in ν, so these rows keep their precisions.
            weights = dist.Gamma(df / 2, df / 2).expand([limits.size]).to_event(1)
            z *= jnp.sqrt(numpyro.sample(f"limit_precision{suffix}", weights))
        numpyro.factor(f"limits{suffix}", log_ndtr(z).sum())
    return typical
