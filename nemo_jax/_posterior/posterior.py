"""The draws together with the data that they describe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._curves.frame import Frame
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._errors import DataError
from nemo_jax._families import Family, Link
from nemo_jax._spec import Spec, checks
from nemo_jax._table import Records, owners_of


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
class Common:
    """One outcome's draws of what all subjects have in common. The subjects' factors are first."""

    spec: Spec
    records: Records
    frame: Frame
    draws: xr.Dataset

    @property
    def factors(self) -> int:
        return self.draws.sizes["factor"]

    @property
    def between(self) -> int:
        """With visits, the factors between subjects."""
        return int((self.draws["level"] == "subject").sum()) if self.frame.owners else 0

    @property
    def levels(self) -> dict[str, slice]:
        """The factors at each level."""
        if not self.frame.owners:
            return {"subject": slice(None)}
        return {"subject": slice(self.between), "visit": slice(self.between, None)}


@dataclass(frozen=True, eq=False)
class Posterior(Common):
    """Of one outcome. With visits, its "subjects" are visits, and each has all the scores."""

    scores: xr.DataArray  # (chain, draw, subject, factor), perhaps for some of the draws only
    covariates: tuple[xr.Dataset, ...]  # each time-varying covariate's own model, standardised
    scales: xr.DataArray | None = None  # (chain, draw, subject), of the noise; kept with the scores
    others: tuple["Posterior", ...] = ()  # of the other outcomes, which have the same scores

    @property
    def outcomes(self) -> list["Posterior"]:
        """Each on its own, in the sampler's order."""
        return sorted([replace(self, others=()), *self.others], key=lambda own: own.spec.value)

    def outcome(self, name: str) -> "Posterior":
        """With that outcome in front."""
        others = {own.spec.value: own for own in self.outcomes}
        return replace(
            others.pop(checks.one_of("outcome", name, list(others))), others=tuple(others.values())
        )

    @property
    def whole(self) -> tuple[Records, Frame]:
        """Of all outcomes, as the sampler takes them."""
        first, *others = self.outcomes
        return (
            replace(first.records, others=tuple(own.records for own in others)),
            replace(first.frame, others=tuple(own.frame for own in others)),
        )

    def level(self, name: str) -> "Posterior":
        """With that level's factors alone, counted from 1."""
        columns = self.levels[checks.one_of("level", name, self.levels)]

        def cut(array: Any) -> Any:
            own = array.isel(factor=columns)
            return own.assign_coords(factor=np.arange(1, own.sizes["factor"] + 1))

        others = tuple(own.level(name) for own in self.others)
        return replace(self, draws=cut(self.draws), scores=cut(self.scores), others=others)

    @cached_property
    def owners(self) -> np.ndarray:
        """Each curve's subject, numbered from 0."""
        return owners_of(self.records.subjects, self.spec._schema)

    @cached_property
    def usual_step(self) -> float:
        """From one of a curve's times to the next, standardised."""
        subject, time = self.records.subject, self.records.time
        order = np.lexsort([time, subject])
        steps = np.diff(time[order])[np.diff(subject[order]) == 0]
        return float(np.median(steps[steps > 0])) / self.frame.time.spread if steps.any() else 1.0

    @property
    def family(self) -> Family:
        return self.frame.family(self.spec)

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
        places = self.draws.get_index("draw").get_indexer(kept.to_numpy())
        covariates = tuple(
            own.isel(draw=places, scored_draw=slice(None, None, step)) for own in self.covariates
        )
        scales = None if self.scales is None else self.scales.sel(draw=kept)
        draws, scores = self.draws.sel(draw=kept), self.scores.sel(draw=kept)
        return replace(
            self,
            draws=draws,
            scores=scores,
            covariates=covariates,
            scales=scales,
            others=tuple(own.scored(most) for own in self.others),
        )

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


def end_to_end(outcomes: Sequence[Common]) -> tuple[np.ndarray, np.ndarray]:
    """(chain, draw, grid, factor) standardised loadings of all outcomes, and their quadrature."""
    loadings = [own.draws["loadings"].to_numpy() / own.frame.value.spread for own in outcomes]
    return np.concatenate(loadings, 2), np.tile(trapezoid(outcomes[0].frame.points), len(outcomes))
