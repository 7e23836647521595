"""The draws together with the data that they describe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._core.arrays import consecutive
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.mesh import HAIR, ROUND_OFF, Mesh, forecast_range, needs_filling, outside
from nemo_jax._curves.noise import noise_reader
from nemo_jax._curves.problem import Dataset
from nemo_jax._curves.setup import Setup
from nemo_jax._curves.values import log_slopes, modelled
from nemo_jax._errors import DataError, warn_caller
from nemo_jax._families import Family, Link
from nemo_jax._posterior import serial
from nemo_jax._posterior.curves import Curves, FunctionDraws, filled, link_of, on_grid
from nemo_jax._posterior.distributions.learnt import Learnt
from nemo_jax._posterior.limits import MOST_TIMES, check_count, check_table
from nemo_jax._spec import Spec, checks
from nemo_jax._spec.model import IF_NEEDED
from nemo_jax._table import Records, owners_of

if TYPE_CHECKING:
    from nemo_jax._posterior.population.step import Step

BY_DRAW = ("draws", "scales", "paths")  # the fields of `OutcomeDraws` that have an axis of draws
# Of stored draws. With fewer, the ends of an interval would be too rough.
FEWEST_STORED = 200


@dataclass(frozen=True, eq=False)
class OutcomeDraws:
    """One outcome's data, and its draws of everything but the scores."""

    spec: Spec
    records: Records
    setup: Setup
    draws: xr.Dataset  # of what all subjects have in common. Outer levels' factors come first.
    scales: xr.DataArray | None = None  # (chain, draw, subject), of the noise; kept with the scores
    paths: xr.DataArray | None = None  # (chain, draw, time, subject), of a serial process; likewise

    @property
    def levels(self) -> dict[str, slice]:
        """The factors at each level."""
        names = self.setup.level_names
        levels = self.draws["level"].to_numpy() if names[1:] else names * self.draws.sizes["factor"]
        return dict(zip(names, consecutive([list(levels).count(x) for x in names]), strict=True))

    def at_draws(self, kept: xr.DataArray) -> "OutcomeDraws":
        arrays: Any = {name: getattr(self, name) for name in BY_DRAW}
        return replace(self, **{k: x.sel(draw=kept) for k, x in arrays.items() if x is not None})


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of all outcomes. Questions are answered for the `selected` one.

    The axis "subject" runs over curves. Each has the scores of its unit at every level.
    """

    parts: tuple[OutcomeDraws, ...]  # in the sampler's order
    scores: xr.DataArray  # (chain, draw, subject, factor), perhaps for some of the draws only
    covariates: tuple[xr.Dataset, ...]  # each time-varying covariate's model, standardised
    selected: int = 0
    step: "Step | None" = None  # Without one, the scores and the noise are as the model has them.

    @property
    def learnt(self) -> Learnt:
        return self.step.learnt if self.step else Learnt()

    @property
    def as_modelled(self) -> "Posterior":
        """Without the population step."""
        return replace(self, step=None)

    def shaped(self, link: Link, most: int | None, covariates: np.ndarray) -> Link:
        """With any noise that the step has learnt, for rows with these covariates."""
        shape = self.learnt.noise.get(self.selected)
        return link if shape is None else shape.on(link, self, most, covariates)

    @property
    def spec(self) -> Spec:
        return self.parts[self.selected].spec

    @property
    def records(self) -> Records:
        return self.parts[self.selected].records

    @property
    def setup(self) -> Setup:
        return self.parts[self.selected].setup

    @property
    def draws(self) -> xr.Dataset:
        return self.parts[self.selected].draws

    @property
    def scales(self) -> xr.DataArray | None:
        return self.parts[self.selected].scales

    @property
    def levels(self) -> dict[str, slice]:
        return self.parts[self.selected].levels

    @property
    def factors(self) -> int:
        return self.draws.sizes["factor"]

    @property
    def counts(self) -> dict[str, int]:
        """The number of factors at each level."""
        return {name: level.stop - level.start for name, level in self.levels.items()}

    @property
    def has_several(self) -> bool:
        return len(self.parts) > 1

    @property
    def outcomes(self) -> list["Posterior"]:
        """With each outcome selected in turn."""
        return [replace(self, selected=number) for number in range(len(self.parts))]

    def outcome(self, name: str) -> "Posterior":
        """With that outcome selected."""
        names = [part.spec.value for part in self.parts]
        return replace(self, selected=names.index(checks.one_of("outcome", name, names)))

    @property
    def data(self) -> Dataset:
        """As the sampler takes them."""
        return tuple(x.records for x in self.parts), tuple(x.setup for x in self.parts)

    def level(self, name: str) -> "Posterior":
        """With that level's factors alone, counted from 1."""
        columns = self.levels[checks.one_of("level", name, self.levels)]

        def cut(array: Any) -> Any:
            kept = array.isel(factor=columns)
            return kept.assign_coords(factor=np.arange(1, kept.sizes["factor"] + 1))

        # A serial process belongs to the last level.
        others = [] if name == list(self.levels)[-1] else [*serial.VARIABLES, "remaining_variance"]
        parts = tuple(
            replace(part, draws=cut(part.draws).drop_vars(others, errors="ignore"))
            for part in self.parts
        )
        return replace(self, parts=parts, scores=cut(self.scores))

    @cached_property
    def owners(self) -> np.ndarray:
        """Each curve's subject, numbered from 0."""
        return owners_of(self.records.subjects, self.spec._schema)

    def curves_for(self, level: str) -> np.ndarray:
        """One for each of a level's units."""
        if level == "cluster" and self.records.clusters is not None:
            return np.unique(self.records.clusters.of_curve, return_index=True)[1]
        return units(self.owners, level)

    @property
    def has_processes(self) -> bool:
        """Whether any outcome's curves have a serial process."""
        return any("serial_scale" in part.draws for part in self.parts)

    @property
    def is_retired(self) -> bool:
        """Whether it has the autoregressive noise of release 0.3 or before."""
        return "noise_correlation" in self.draws

    def require_model(self, purpose: str) -> None:
        if self.is_retired:
            raise ValueError(
                "This fit has autoregressive noise, which the serial process has replaced. Its "
                f"draws and tables are intact, but {purpose} needs the model. Fit it again."
            )

    @property
    def family(self) -> Family:
        return self.setup.family(self.spec)

    @property
    def size(self) -> int:
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    @property
    def thinned(self) -> bool:
        """Whether some draws lack scores."""
        return self.scores.sizes["draw"] < self.draws.sizes["draw"]

    @property
    def is_linear(self) -> bool:
        """Whether the expected value is the predictor itself, with no link or limit between."""
        return self.family.is_gaussian and self.setup.scale_title is None

    @property
    def default_scale(self) -> str:
        """Of means and effects. What the fit chose for itself leaves them in the user's units."""
        is_own = self.setup.scale_title and self.spec.transform in (None, IF_NEEDED)
        return "response" if is_own else "link"

    def centred(self, covariates: np.ndarray) -> np.ndarray:
        """What multiplies the effects. Its average over the fitted curves is zero."""
        return self.setup.centred(covariates)

    @property
    def bending(self) -> tuple[str, ...]:
        """The covariates whose effects bend."""
        return tuple(self.records.coding.columns[x.column].covariate for x in self.setup.splines)

    def some(self, most: int | None) -> Any:
        """An index of the pooled draws: evenly spaced ones, the same in every chain."""
        if not most or most >= self.size:
            return slice(None)
        chains, length = self.draws.sizes["chain"], self.draws.sizes["draw"]
        each = max(most // chains, 1)
        return (length * np.arange(chains)[:, None] + np.arange(each) * length // each).ravel()

    def draw_numbers(self, most: int | None) -> np.ndarray:
        """The numbers that `some` draws have in their chains."""
        chains = self.draws.sizes["chain"]
        numbers = np.tile(self.draws["draw"].to_numpy(), chains)[self.some(most)]
        return numbers[: numbers.size // chains]

    def with_scores(self, fewest: float = np.inf) -> "Posterior":
        """With the draws that have scores alone, unless those are fewer than this in all.

        No subject can be drawn anew without its cluster's scores, so with clusters it is always so.
        """
        chains, scored = self.scores.shape[:2]
        is_wanted = self.setup.has_clusters or chains * scored >= fewest
        return self.scored(scored) if self.thinned and is_wanted else self

    def for_subjects(self) -> "Posterior":
        """With the draws that serve best for single subjects.

        Where only some have scores, all subjects are drawn anew, which for a serial process or
        with visits is slow and approximate. So the stored draws are taken instead.
        """
        if self.is_retired:
            return self.with_scores(0)
        is_costly = self.has_processes or self.setup.has_visits
        return self.with_scores(FEWEST_STORED if is_costly else np.inf)

    def scored(self, most: int) -> "Posterior":
        """With only some draws a chain, all of which have scores."""
        step = -(-self.scores.sizes["draw"] // most)
        kept = self.scores["draw"][::step]
        places = self.draws.get_index("draw").get_indexer(kept.to_numpy())
        covariates = tuple(
            model.isel(draw=places, scored_draw=slice(None, None, step))
            for model in self.covariates
        )
        parts = tuple(part.at_draws(kept) for part in self.parts)
        return replace(self, parts=parts, scores=self.scores.sel(draw=kept), covariates=covariates)

    @cached_property
    def values(self) -> np.ndarray:
        """Of the records' rows, as the likelihood has them: see `modelled`."""
        return modelled(self.spec, self.records, self.setup)

    @cached_property
    def log_slopes(self) -> np.ndarray:
        """What takes the log likelihood of each of the records' rows to the user's units."""
        return log_slopes(self.records, self.setup)

    def curves(self, most: int | None = None, time: Any = (), slopes: bool = False) -> Curves:
        """On the grid, or on a finer mesh if values or slopes at these times need one."""
        setup, pick = self.setup, self.some(most)
        mesh, functions = Mesh.of_grid(setup), on_grid(self.draws)
        if needs_filling(setup, setup.standard_time(np.asarray(time)), slopes, self.has_processes):
            mesh, functions = self._filled
        link = link_of(self.draws, self.family, pick, setup, self.records.coding.levels)
        return Curves(
            *functions.take(pick), mesh, link, serial.SerialDraws.of(self.draws, mesh, pick)
        )

    @cached_property
    def _filled(self) -> tuple[Mesh, FunctionDraws]:
        mesh = Mesh.filled(self.setup, self.has_processes)
        return mesh, filled(self.spec, mesh, self.draws, list(self.levels.values()))

    def loadings_at(self, time: np.ndarray) -> np.ndarray:
        """(draw, time, factor)."""
        check_table(time.size * self.factors, self.size)
        curves = self.curves(time=time)
        return curves.mesh.reader(time) @ curves.loadings

    def link_at(self, link: Link, time: np.ndarray, typical: bool = False) -> Link:
        """At the user's times, for a subject whose noise has the average variance.

        With `typical` it has the typical scale instead, and the link keeps how subjects differ.
        """
        setup = self.setup
        standard = setup.standard_time(time)
        link = link.for_rows(partial(noise_reader, setup, standard), np.zeros(time.size))
        link = link.without_noise(setup.is_tied(standard))
        return link if typical else link.scaled(self._average_scale)

    @cached_property
    def _average_scale(self) -> np.ndarray:
        return np.ones(()) if self.scales is None else np.sqrt((self.scales.to_numpy() ** 2).mean())

    def times(self, time: Any = None) -> np.ndarray:
        """The user's times as numbers, within reach or whole periods away; by default, the grid."""
        if time is None:
            return np.array(self.setup.grid)
        check_count("times", np.size(time), MOST_TIMES)
        asked = self.records.coding.encode_time(time)
        self.announce_forecasts(asked)
        return asked

    def standard_times(self, time: np.ndarray) -> np.ndarray:
        """The user's times, wrapped and standardised. They must be within reach of the grid."""
        setup = self.setup
        standard = setup.standard_time(time)
        first, last = (-HAIR, 1 + HAIR) if self.spec.terms else forecast_range(setup)
        if (far := ~((standard >= first - ROUND_OFF) & (standard <= last + ROUND_OFF))).any():
            low, high = (
                self.time_label(setup.time.centre + setup.time.spread * x) for x in (first, last)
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
        return f"{self.time_label(self.setup.grid[0])} to {self.time_label(self.setup.grid[-1])}"

    def time_label(self, time: float) -> str:
        if self.records.coding.time_kind == "number" or np.isnan(time):
            span = self.setup.time.spread  # five digits of the range, wherever it lies
            digits = 5 + max(
                int(np.log10(max(abs(self.setup.grid[0]), abs(self.setup.grid[-1])) / span)), 0
            )
            return f"{time:.{digits + 1}g}"
        return str(pd.Index(self.records.coding.decode_time([time]))[0]).removesuffix(" 00:00:00")


def units(owner: np.ndarray, level: str) -> np.ndarray:
    """The curves that stand for the subjects, one for each; or for the visits, which is all."""
    return np.unique(owner, return_index=True)[1] if level == "subject" else np.arange(owner.size)


def end_to_end(outcomes: Sequence[OutcomeDraws]) -> tuple[np.ndarray, np.ndarray]:
    """(chain, draw, point, factor) standardised loadings of all outcomes, and their quadrature."""
    loadings = [x.draws["loadings"].to_numpy() / x.setup.value.spread for x in outcomes]
    return np.concatenate(loadings, 2), np.concatenate(
        [trapezoid(x.setup.points) for x in outcomes]
    )
