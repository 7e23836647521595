"""The draws of an event's hazard, whether it reads the curves or the scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from nemo_jax._core.arrays import log_sigmoid
from nemo_jax._curves import intervals
from nemo_jax._curves.hazard import by_piece, offsets_of, terms_of
from nemo_jax._curves.setup import EndpointSetup
from nemo_jax._families.hazard import StepsLink
from nemo_jax._posterior.conditioning import Known
from nemo_jax._posterior.curves import FunctionDraws, on_grid, pooled
from nemo_jax._posterior.endpoint import Endpoint
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._table import Endpoints

KINDS = ("value", "slope")
TINY = 1e-30  # a hazard that stands for none

Hazards = Float[np.ndarray, "draw cause interval curve"]  # each through a whole interval


def coefficients_of(draws: xr.Dataset) -> Float[np.ndarray, "draw cause interval term"]:
    """Of a hazard that reads the curves, in the user's units and in the order of its `Terms`."""
    baseline = pooled(draws["endpoint_baseline"])[..., None]
    read = [pooled(draws[f"endpoint_{kind}"]) for kind in KINDS if f"endpoint_{kind}" in draws]
    of_curves = np.stack(read, -1).reshape(*baseline.shape[:2], 1, -1)
    direct = [pooled(draws["endpoint_direct"])] if "endpoint_direct" in draws else []
    return np.concatenate([baseline, *direct, of_curves.repeat(baseline.shape[2], 2)], -1)


class Record(NamedTuple):
    """An outcome whose last recorded value the hazard reads.

    Values that have yet to be recorded are taken to come at the study's usual gap between visits.
    """

    outcome: int
    coefficients: Float[np.ndarray, "draw cause"]
    centre: float  # at which a record adds nothing, like the lack of one
    visits: Float[np.ndarray, " interval"]  # the last of those visits before each interval's reading
    curves: FunctionDraws  # then
    sigma: Float[np.ndarray, " draw"]

    @classmethod
    def of(cls, posterior: Posterior, number: int, most: int | None) -> "Record":
        own, pick, endpoint = posterior.outcomes[number], posterior.some(most), posterior.setup.endpoint
        assert endpoint is not None
        rows = pd.DataFrame({"curve": own.records.subject, "time": own.records.time})
        rows = rows[~np.isnan(own.records.value)].drop_duplicates().sort_values("time")
        first, last = own.setup.grid[0], own.setup.grid[-1]
        gap = np.nan_to_num(rows.groupby("curve")["time"].diff().median(), nan=last - first)
        reads = intervals.record_times(endpoint).reshape(endpoint.points, -1).mean(1)
        visits = first + gap * np.floor((reads.clip(first, last) - first) / gap + intervals.SLIVER)
        curves = FunctionDraws(*on_grid(own.draws).take(pick)).read(own.setup.reader(visits))
        coefficients = pooled(own.draws["endpoint_record"])[pick, :, number]
        sigma = pooled(own.draws["sigma"])[pick]
        return cls(number, coefficients, own.setup.value.centre, visits, curves, sigma)


@dataclass(frozen=True)
class HazardDraws(FunctionDraws):
    """The log odds of a step, less what records add, at a point for each cause and interval."""

    setup: EndpointSetup
    records: Sequence[Record]

    @classmethod
    def of(cls, posterior: Posterior, most: int | None = None) -> "HazardDraws":
        setup, pick = posterior.setup.endpoint, posterior.some(most)
        assert setup is not None
        offsets = np.tile(offsets_of(setup), setup.causes)
        if not posterior.setup.has_hazard:
            own = Endpoint.of(posterior, most)
            return cls(own.mean + offsets, own.population + offsets, own.loadings, own.effects, setup, ())
        terms, columns = terms_of([x.setup for x in posterior.parts]), posterior.setup.sources.size
        functions = []
        for part in posterior.parts:
            mean, population, loadings, effects = on_grid(part.draws).take(pick)
            functions.append(np.dstack([population, effects, loadings, mean - population]))
        whole = terms.functions(coefficients_of(posterior.draws)[pick], terms.regressors(functions))
        whole = whole.reshape(len(whole), offsets.size, -1)
        population, effects, loadings = whole[..., 0] + offsets, *np.split(whole[..., 1:-1], [columns], -1)
        records = [Record.of(posterior, number, most) for number in recorded_outcomes(posterior)]
        return cls(population + whole[..., -1], population, loadings, effects, setup, records)

    def hazards(
        self,
        deviations: Float[np.ndarray, "draw factor curve"],
        centred: Float[np.ndarray, "curve column"],
        stored: np.ndarray,
        rng: np.random.Generator,
        seen: Sequence[tuple[np.ndarray, np.ndarray]] = (),
    ) -> Hazards:
        """Of subjects as `of_subjects` takes them.

        Args:
            rng: For the noise of values that have yet to be recorded.
            seen: For each of the `records`, each curve's last value and the time that it holds to.
        """
        log_odds = self.of_subjects(deviations, centred, stored)
        log_odds = log_odds.reshape(len(log_odds), self.setup.causes, self.setup.points, -1)
        for number, record in enumerate(self.records):
            values = record.curves.of_subjects(deviations, centred, stored)
            visit = np.unique(record.visits, return_inverse=True)[1]
            noise = rng.standard_normal((len(values), visit.max() + 1, values.shape[-1]))
            values += record.sigma[:, None, None] * noise[:, visit]
            if seen:
                last, until = seen[number]
                values = np.where((record.visits[:, None] <= until) & ~np.isnan(last), last, values)
            log_odds += record.coefficients[..., None, None] * (values - record.centre)[:, None]
        return -self.setup.steps * log_sigmoid(-log_odds)

    def incidence(
        self, hazards: Hazards, start: float, time: np.ndarray
    ) -> Float[np.ndarray, "draw cause time curve"]:
        """The chance of each cause by each time, for one who is free of all at the start."""
        edges = np.array(self.setup.edges)
        [before], total = intervals.elapsed(edges, np.array([start])), hazards.sum(1, keepdims=True)
        left = total * (1 - before[:, None]).astype(total.dtype)
        # Of those who are free at the start of an interval, the share who would ever have each.
        reach = np.exp(left - left.cumsum(2)) * hazards / np.maximum(total, TINY)
        whole = -reach * np.expm1(-left)
        place = (np.searchsorted(edges, time) - 1).clip(0, before.size - 1)
        share = (intervals.elapsed(edges, time) - before)[np.arange(time.size), place].clip(0)
        within = np.expm1(-total[:, :, place] * share[:, None].astype(total.dtype))
        return ((whole.cumsum(2) - whole)[:, :, place] - reach[:, :, place] * within).clip(0, 1)

    def known(
        self, endpoints: Endpoints, expected: Float[np.ndarray, "draw point curve"], rows: pd.DataFrame
    ) -> Known:
        """What became of some subjects, as rows. `rows` are theirs, as in `Subjects.known`."""
        setup, steps = self.setup, intervals.Steps.of(self.setup, endpoints)
        passed, events = (by_piece(setup, x) for x in steps.trials(setup))
        values = np.stack([-passed, events])
        values = values if self.records else values.sum(2, keepdims=True)
        curve, kind, cause, piece, interval = np.nonzero(np.moveaxis(values, -1, 0))
        point = cause * setup.points + interval
        log_odds, reader = expected[:, point, curve], np.eye(expected.shape[1])[point]
        for record in self.records:
            own = rows[rows["outcome"] == record.outcome]
            last = steps.records(setup, *(own[x].to_numpy() for x in ("subject", "time", "value")))
            last = by_piece(setup, np.nan_to_num(last - record.centre))[piece, interval, curve]
            log_odds += record.coefficients[:, cause] * last
        value = values[kind, cause, piece, interval, curve]
        return Known(StepsLink(), curve, value, 0 * curve, log_odds, reader, self.loadings, reader)


def recorded_outcomes(posterior: Posterior) -> list[int]:
    """Those whose last recorded value the hazard reads."""
    if "endpoint_record" not in posterior.draws:
        return []
    return np.flatnonzero(pooled(posterior.draws["endpoint_record"]).any((0, 1))).tolist()
