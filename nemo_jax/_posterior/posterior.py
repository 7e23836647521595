"""The draws together with the data that they describe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._curves.frame import Frame
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.mesh import HAIR, ROUND_OFF, Mesh, needs_filling, outside, reach
from nemo_jax._curves.noise import noise_reader
from nemo_jax._curves.values import log_slopes, modelled
from nemo_jax._errors import DataError, warn_caller
from nemo_jax._families import Family, Link
from nemo_jax._posterior.curves import Curves, Functions, filled, link_of, on_grid
from nemo_jax._spec import Spec, checks
from nemo_jax._table import Records, owners_of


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

    @cached_property
    def values(self) -> np.ndarray:
        """Of the records' rows, as the likelihood has them: see `modelled`."""
        return modelled(self.spec, self.records, self.frame)

    @cached_property
    def log_slopes(self) -> np.ndarray:
        """What takes the log likelihood of each of the records' rows to the user's units."""
        return log_slopes(self.records, self.frame)

    def curves(self, most: int | None = None, time: Any = (), slopes: bool = False) -> Curves:
        """On the grid, or on a finer mesh if values or slopes at these times need one."""
        frame, pick = self.frame, self.some(most)
        mesh, functions = Mesh.of_grid(frame), on_grid(self.draws)
        if needs_filling(frame, frame.time.standardise(frame.wrap(np.asarray(time))), slopes):
            mesh, functions = self._filled
        mean, population, loadings, effects = (draws[pick] for draws in functions)
        link = link_of(self.draws, self.family, frame, pick)
        return Curves(mean, population, loadings, effects, mesh, link)

    @cached_property
    def _filled(self) -> tuple[Mesh, Functions]:
        mesh = Mesh.filled(self.frame)
        return mesh, filled(self.spec, mesh, self.draws, list(self.levels.values()))

    def loadings_at(self, time: np.ndarray) -> np.ndarray:
        """(draw, time, factor)."""
        curves = self.curves(time=time)
        return curves.mesh.reader(time) @ curves.loadings

    def link_at(self, link: Link, time: np.ndarray) -> Link:
        """At the user's times, for a subject whose noise has the average variance."""
        frame = self.frame
        standard = frame.time.standardise(frame.wrap(time))
        scale = 1 if self.scales is None else np.sqrt(float((self.scales**2).mean()))
        link = link.for_rows(partial(noise_reader, frame, standard), np.zeros(time.size))
        return link.scaled(np.where(frame.is_tied(standard), 0, scale))

    def times(self, time: Any = None) -> np.ndarray:
        """The user's times as numbers, within reach or whole periods away; by default, the grid."""
        if time is None:
            return np.array(self.frame.grid)
        asked = self.records.coding.encode_time(time)
        self.announce_forecasts(asked)
        return asked

    def standard_times(self, time: np.ndarray) -> np.ndarray:
        """The user's times, wrapped and standardised. They must be within reach of the grid."""
        frame = self.frame
        standard = frame.time.standardise(frame.wrap(time))
        first, last = (-HAIR, 1 + HAIR) if self.spec.terms else reach(frame)
        if (far := ~((standard >= first - ROUND_OFF) & (standard <= last + ROUND_OFF))).any():
            low, high = (
                self.time_label(frame.time.centre + frame.time.spread * x) for x in (first, last)
            )
            forecasts = f"Forecasts reach from {low} to {high}"
            if self.spec.terms:
                forecasts = "A model with time-varying terms makes no forecasts"
            raise DataError(
                f"{self.spec.time} = {self.time_label(time[far][0])} is outside the fitted "
                f"range, {self._range}. {forecasts}. Leave it out, or refit with a grid= that "
                "reaches it."
            )
        return standard

    def announce_forecasts(self, time: np.ndarray) -> None:
        standard = self.standard_times(time)
        if (beyond := np.unique(time[outside(standard, HAIR)])).size:
            times = f"{self.spec.time} = {self.time_label(beyond[0])}"
            if beyond.size > 1:
                times = f"{beyond.size:,} times, such as {times},"
            warn_caller(
                f"{times} {'are' if beyond.size > 1 else 'is'} outside the fitted range, "
                f"{self._range}, so the result there is a forecast. It follows the curves' trend, "
                "and its band holds only if they stay as smooth as they were."
            )

    @property
    def _range(self) -> str:
        return f"{self.time_label(self.frame.grid[0])} to {self.time_label(self.frame.grid[-1])}"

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
