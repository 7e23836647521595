"""The approximate fit as it looks to a kernel that is given the auxiliary variables."""

from copy import copy
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scores import expect


def with_auxiliary_sites(estimate: Estimate) -> Estimate:
    """Auxiliary variables say more about a predictor than the values behind them do.

    So each latent outcome's sites are replaced by simulated values that are as precise.
    """
    outcomes = [outcome.model for outcome in estimate.data.outcomes]
    if not any(outcome.is_latent for outcome in outcomes):
        return estimate
    sites, rng = list(map(copy, estimate.sites)), np.random.default_rng(0)
    for own, outcome, (mean, variance) in zip(sites, outcomes, expect(estimate)[1], strict=True):
        if outcome.is_latent:
            own.weight = 1 / own.variance() if isinstance(own, NoiseSites) else _of_link(own, mean)
            own.value = rng.normal(mean, np.sqrt(variance + 1 / own.weight))
    return replace(estimate, sites=sites)


def _of_link(sites: Any, predictor: np.ndarray) -> np.ndarray:
    """One draw of the auxiliary variables' precisions."""

    def draw(*given: Any) -> Any:
        return sites.family.augment(jax.random.key(0), *given)[1]

    with jax.enable_x64(False):
        drawn = jax.jit(draw)(sites.observed, predictor, sites.nuisance)
    return np.ones_like(predictor) if drawn is None else np.asarray(drawn, float)
