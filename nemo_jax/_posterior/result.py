"""Everything that a fit holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._choosing.size import Size
from nemo_jax._draws.verdict import Iteration, Verdict
from nemo_jax._posterior import noise
from nemo_jax._posterior.components import components
from nemo_jax._posterior.population.step import Step
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import Settings, Spec
from nemo_jax._table import Records

if TYPE_CHECKING:
    from nemo_jax.gibbs import State


@dataclass(frozen=True, kw_only=True)
class Ending(Size):
    """Where the chains stopped, which is all that `extend` needs to go on."""

    number: int  # of the data set, in a batch
    tune: int
    thin: int
    stride: int
    interrupted: bool


@dataclass(frozen=True, eq=False)
class Result:
    model: Spec  # with all its outcomes
    posterior: Posterior
    settings: Settings
    verdict: Verdict | Iteration
    notes: tuple[str, ...]
    ending: Ending
    states: "State | None"  # (chain, ...). An approximate fit has none.
    # (chain, draw) counts of the trajectories that diverged on the way to each draw, if known.
    divergences: np.ndarray | None = None

    def __post_init__(self) -> None:
        """All views of these draws share one population step."""
        posterior = self.posterior
        if posterior.step is None or posterior.step.posterior.scores is not posterior.scores:
            object.__setattr__(
                self, "posterior", replace(posterior, step=Step(posterior.as_modelled))
            )

    @property
    def approximate(self) -> bool:
        return self.settings.sampler == "approximate"

    @cached_property
    def outliers(self) -> pd.DataFrame:
        """Of the selected outcome."""
        return noise.outliers(self.posterior)

    @cached_property
    def by_outcome(self) -> dict[str, "Result"]:
        """With each outcome selected, in the user's order."""
        if not self.model._lists_outcomes:
            return {self.model.value: self}
        return {x: replace(self, posterior=self.posterior.outcome(x)) for x in self.model.value}

    def public_groups(self, most: int | None = None) -> dict[str, xr.Dataset]:
        """The draws and the rows, whose dates and durations are in days, as the file has them.

        With `most`, there are only so many draws a chain, and all have scores.
        """

        def shown(outcome: Posterior) -> Posterior:
            return components(outcome).scored(most) if most else components(outcome)

        posterior, records = shown(self.posterior), self.posterior.records
        draws = self.stacked(lambda outcome: shown(outcome).draws)
        rows = self.stacked(lambda outcome: observed_rows(outcome.records))
        rows = rows.assign(time=("row", records.time), subject_index=("row", records.subject))
        scales = self.stacked(lambda outcome: xr.Dataset(subject_scales(shown(outcome))))
        by_subject = {"scores": posterior.scores, **scales}
        if posterior.thinned:
            return {
                "posterior": draws,
                "observed_data": rows,
                "thinned_scores": xr.Dataset(by_subject),
            }
        return {"posterior": draws.assign(by_subject), "observed_data": rows}

    def stacked(self, make: Callable[[Posterior], xr.Dataset]) -> xr.Dataset:
        """With a last axis for outcomes, if they are a list; NaN where one lacks a variable."""
        if not self.model._lists_outcomes:
            return make(self.posterior)
        parts = [make(result.posterior) for result in self.by_outcome.values()]
        parts = [
            part.assign_coords(cut=part["cut"]) if "cut" in part.dims else part for part in parts
        ]
        outcome = pd.Index(self.model.value, object, name="outcome")
        whole = xr.concat(
            parts, outcome, data_vars="all", coords="minimal", compat="override", join="outer"
        )
        for name in parts[0]:  # These belong to the scores, which the outcomes share.
            if name == "slopes" or str(name).startswith("endpoint_"):
                whole[name] = parts[0][name]
        return whole.transpose(..., "outcome", missing_dims="ignore")


def observed_rows(records: Records) -> xr.Dataset:
    rows = {"value": records.value, "censored": records.censored}
    return xr.Dataset(
        {name: ("row", column) for name, column in rows.items() if column is not None}
    )


def subject_scales(posterior: Posterior) -> dict[str, xr.DataArray]:
    return {} if posterior.scales is None else {"subject_noise": posterior.scales}
