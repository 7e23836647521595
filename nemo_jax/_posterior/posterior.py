"""The draws together with the data that they describe."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._curves.frame import Frame
from nemo_jax._errors import DataError
from nemo_jax._families import Family, Link
from nemo_jax._spec import Spec
from nemo_jax._table import Records


class Curves(NamedTuple):
    """A factor model's draws, chains joined."""

    mean: np.ndarray  # (draw, grid), of the fitted subjects
    population: np.ndarray  # (draw, grid)
    loadings: np.ndarray  # (draw, grid, factor)
    link: Link


def pooled(array: xr.DataArray) -> np.ndarray:
    """Chains and draws as one axis."""
    return array.to_numpy().reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def curves_of(draws: xr.Dataset, family: Family, pick: Any = slice(None)) -> Curves:
    link = family.link
    parameters = [pooled(draws[name])[pick] for name in link.parameters]
    options = {name: pooled(draws[name])[pick] for name in link.optional if name in draws}
    arrays = (pooled(draws[name])[pick] for name in ("mu", "population_mean", "loadings"))
    mean, population, loadings = arrays
    return Curves(mean, population, loadings, link(*parameters, **options))


@dataclass(frozen=True, eq=False)
class Posterior:
    spec: Spec
    records: Records
    frame: Frame
    draws: xr.Dataset
    scores: xr.DataArray  # (chain, draw, subject, factor), perhaps for some of the draws only
    covariates: tuple[xr.Dataset, ...]  # each time-varying covariate's own model, standardised
    scales: xr.DataArray | None = None  # (chain, draw, subject), of the noise; kept with the scores

    @property
    def family(self) -> Family:
        return self.frame.family(self.spec)

    @property
    def factors(self) -> int:
        return self.draws.sizes["factor"]

    @property
    def size(self) -> int:
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    @property
    def thinned(self) -> bool:
        """Whether some draws lack scores."""
        return self.scores.sizes["draw"] < self.draws.sizes["draw"]

    def some(self, most: int | None) -> Any:
        """An index of evenly spaced pooled draws."""
        return slice(None, None, -(-self.size // most) if most else None)

    def scored(self, most: int) -> "Posterior":
        """With only some draws a chain, all of which have scores."""
        step = -(-self.scores.sizes["draw"] // most)
        kept = self.scores["draw"][::step]
        covariates = tuple(
            own.isel(draw=kept.to_numpy(), scored_draw=slice(None, None, step))
            for own in self.covariates
        )
        scales = None if self.scales is None else self.scales.sel(draw=kept)
        draws, scores = self.draws.sel(draw=kept), self.scores.sel(draw=kept)
        return replace(self, draws=draws, scores=scores, covariates=covariates, scales=scales)

    def curves(self, most: int | None = None) -> Curves:
        return curves_of(self.draws, self.family, self.some(most))

    def times(self, time: Any = None) -> np.ndarray:
        """The user's times as numbers, in range or whole periods from it; by default, the grid."""
        if time is None:
            return np.array(self.frame.grid)
        asked = self.records.coding.encode_time(time)
        return np.where(self.frame.wrap(asked) == asked, self.in_range(asked), asked)

    def in_range(self, time: np.ndarray) -> np.ndarray:
        first, last = self.frame.grid[0], self.frame.grid[-1]
        asked, time = time, self.frame.wrap(time)
        slack = 1e-9 * (last - first)
        outside = ~((time >= first - slack) & (time <= last + slack))
        if outside.any():
            bad, low, high = (self.time_label(each) for each in (asked[outside][0], first, last))
            raise DataError(
                f"{self.spec.time} = {bad} is outside the fitted range, {low} to {high}. Leave it "
                "out, or refit with a grid= that reaches it."
            )
        return time.clip(first, last)

    def time_label(self, time: float) -> str:
        if self.records.coding.time_kind == "number" or np.isnan(time):
            span = self.frame.time.spread  # five digits of the range, wherever it lies
            digits = 5 + max(
                int(np.log10(max(abs(self.frame.grid[0]), abs(self.frame.grid[-1])) / span)), 0
            )
            return f"{time:.{digits + 1}g}"
        return str(pd.Index(self.records.coding.decode_time([time]))[0]).removesuffix(" 00:00:00")
