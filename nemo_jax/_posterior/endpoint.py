"""The draws of an endpoint's model, in the user's units."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from nemo_jax._curves import intervals
from nemo_jax._curves.setup import EndpointSetup
from nemo_jax._families import Link
from nemo_jax._posterior.curves import link_of, pooled
from nemo_jax._posterior.posterior import Posterior


def endpoint_variables(draws: xr.Dataset) -> xr.Dataset:
    """Under the names that a curve's have."""
    names = [str(name) for name in draws if str(name).startswith("endpoint_")]
    return xr.Dataset({name.removeprefix("endpoint_"): draws[name] for name in names})


class Endpoint(NamedTuple):
    """Its predictor is a mean, plus loadings × deviations, plus effects × centred covariates.

    For an event that is the log of the hazard in each interval. Chains are joined.
    """

    setup: EndpointSetup
    mean: Float[np.ndarray, "draw point"]  # of the fitted subjects
    population: Float[np.ndarray, "draw point"]
    loadings: Float[np.ndarray, "draw factor"]
    effects: Float[np.ndarray, "draw column"]  # in all: directly, and through the scores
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
        return cls(setup, mean, population, loadings, effects, link)

    def expected(
        self, centred: Float[np.ndarray, "curve column"], of_sample: np.ndarray
    ) -> Float[np.ndarray, "draw point curve"]:
        """With no deviations. Stored scores are about the sample's mean, and others are not."""
        mean = np.where(of_sample, self.mean[..., None], self.population[..., None])
        return mean + (self.effects @ centred.T)[:, None]

    def cumulative_hazard(
        self, predictor: Float[np.ndarray, "*batch interval"], time: np.ndarray
    ) -> Float[np.ndarray, "*batch time"]:
        """From the start of the first interval. It grows evenly within each."""
        edges = np.array(self.setup.edges)
        return (
            np.logaddexp(0, predictor + np.log(np.diff(edges))) @ intervals.elapsed(edges, time).T
        )
