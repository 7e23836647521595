"""The draws of an endpoint that reads the scores, in the user's units."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from nemo_jax._curves.setup import EndpointSetup
from nemo_jax._families import Link
from nemo_jax._posterior.curves import FunctionDraws, link_of, pooled
from nemo_jax._posterior.posterior import Posterior


def endpoint_variables(draws: xr.Dataset) -> xr.Dataset:
    """Under the names that a curve's have."""
    names = [str(name) for name in draws if str(name).startswith("endpoint_")]
    return xr.Dataset({name.removeprefix("endpoint_"): draws[name] for name in names})


def edges_of(posterior: Posterior) -> np.ndarray:
    """Of the intervals of an event's hazard."""
    assert posterior.setup.endpoint is not None
    return np.array(posterior.setup.endpoint.edges)


@dataclass(frozen=True)
class Endpoint(FunctionDraws):
    """Its loadings and effects are the same at all points, and the effects include those through
    the scores. For an event, the predictor is the log of the hazard in each interval.
    """

    setup: EndpointSetup
    link: Link

    @classmethod
    def of(cls, posterior: Posterior, most: int | None = None) -> "Endpoint":
        setup, pick = posterior.setup.endpoint, posterior.some(most)
        assert setup is not None
        own = endpoint_variables(posterior.draws)
        mean, population = (
            pooled(own[name]).reshape(-1, setup.points)[pick] for name in ("mu", "population_mean")
        )
        loadings = pooled(own["loadings"])[pick]
        effects = pooled(own["effects"])[pick] if "effects" in own else loadings[:, :0]
        link = link_of(own, setup.family, pick, levels=posterior.records.coding.endpoint_levels)
        loadings, effects = (np.repeat(x[:, None], setup.points, 1) for x in (loadings, effects))
        return cls(mean, population, loadings, effects, setup, link)
