"""The draws of an event's hazard, whether it reads the curves or the scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from nemo_jax._core.arrays import log_sigmoid
from nemo_jax._core.predictor import read_rows
from nemo_jax._curves import intervals
from nemo_jax._curves.hazard import by_piece, offsets_of, terms_of
from nemo_jax._curves.rows import rows_of
from nemo_jax._curves.setup import EndpointSetup, Setup
from nemo_jax._curves.visits import Visits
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


class AtRisk(NamedTuple):
    """Some subjects. The first three are as `FunctionDraws.of_subjects` takes them."""

    deviations: Float[np.ndarray, "draw factor curve"]
    centred: Float[np.ndarray, "curve column"]
    stored: np.ndarray
    rows: pd.DataFrame  # their visits, as in `Subjects.known`. Missing values are to be drawn.


class Record(NamedTuple):
    """An outcome whose last recorded value the hazard reads."""

    outcome: int
    setup: Setup
    coefficients: Float[np.ndarray, "draw cause term"]  # of `Visits.terms`
    curves: FunctionDraws  # on the grid
    sigma: Float[np.ndarray, " draw"]

    @classmethod
    def of(cls, posterior: Posterior, number: int, most: int | None) -> "Record":
        part, pick = posterior.parts[number], posterior.some(most)
        value, freshness, sigma = (
            pooled(part.draws[name])[pick]
            for name in ("endpoint_record", "endpoint_freshness", "sigma")
        )
        coefficients = np.dstack([value[:, :, number], freshness[:, :, number]])
        curves = FunctionDraws(*on_grid(part.draws).take(pick))
        return cls(number, part.setup, coefficients, curves, sigma)

    def visits(self, rows: pd.DataFrame) -> Visits:
        """From rows as `Subjects.known` has them. Values count from their overall mean."""
        own, (centre, spread) = rows[rows["outcome"] == self.outcome], self.setup.time
        subject, time, value = (own[name].to_numpy() for name in ("subject", "time", "value"))
        return Visits.of(subject, centre + spread * time, value - self.setup.value.centre)

    def ahead(
        self, visits: Visits, curves: Float[np.ndarray, "draw grid curve"], rng: np.random.Generator
    ) -> Float[np.ndarray, "draw cause step curve"]:
        """What it adds to the log odds, with a draw of each value that has yet to be recorded."""
        setup, last = self.setup, visits.last(self.setup, curves.shape[-1])
        freshness = np.tensordot(self.coefficients[..., 1:], visits.freshness(setup, last), 1)
        used, places = np.unique(np.r_[-1, last.ravel()], return_inverse=True)
        subject, time, value = (column[used[1:]] for column in visits)
        standard = setup.standard_time(time).clip(0, 1)
        drawn = read_rows(rows_of(subject, *setup.stencils(standard), value), curves)
        drawn += self.sigma[:, None] * rng.standard_normal(drawn.shape) - setup.value.centre
        values = np.pad(np.where(np.isnan(value), drawn, value), ((0, 0), (1, 0)))
        values = values[:, places[1:]].reshape(len(values), 1, *last.shape)
        return freshness + self.coefficients[..., 0, None, None] * values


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
            return cls(
                own.mean + offsets, own.population + offsets, own.loadings, own.effects, setup, ()
            )
        terms, columns = terms_of([x.setup for x in posterior.parts]), posterior.setup.sources.size
        functions = []
        for part in posterior.parts:
            mean, population, loadings, effects = on_grid(part.draws).take(pick)
            functions.append(np.dstack([population, effects, loadings, mean - population]))
        whole = terms.functions(coefficients_of(posterior.draws)[pick], terms.regressors(functions))
        whole = whole.reshape(len(whole), offsets.size, -1)
        population, effects, loadings = (
            whole[..., 0] + offsets,
            *np.split(whole[..., 1:-1], [columns], -1),
        )
        records = [Record.of(posterior, number, most) for number in recorded_outcomes(posterior)]
        return cls(population + whole[..., -1], population, loadings, effects, setup, records)

    def take_draws(self, draws: slice) -> "HazardDraws":
        records = [
            x._replace(
                coefficients=x.coefficients[draws],
                curves=FunctionDraws(*x.curves.take(draws)),
                sigma=x.sigma[draws],
            )
            for x in self.records
        ]
        return HazardDraws(*self.take(draws), self.setup, records)

    def hazards(self, subjects: AtRisk, since: float, rng: np.random.Generator) -> Hazards:
        """Any records go on from `since` at the usual gap between visits, with noise from `rng`."""
        setup, given = self.setup, subjects[:3]
        log_odds = self.of_subjects(*given).astype(np.float32)
        log_odds = log_odds.reshape(len(log_odds), setup.causes, 1, setup.points, -1)
        for record in self.records:
            visits = record.visits(subjects.rows).continued(
                record.setup, len(subjects.centred), since
            )
            added = record.ahead(visits, record.curves.of_subjects(*given), rng)
            log_odds = log_odds + by_piece(setup, added)
        return -setup.steps * log_sigmoid(-log_odds).mean(2)

    def incidence(
        self, hazards: Hazards, start: float, time: np.ndarray
    ) -> Float[np.ndarray, "draw cause time curve"]:
        """The chance of each cause by each time, for one who is free of all at the start."""
        edges = np.array(self.setup.edges)
        [before], total = (
            intervals.passed(self.setup, np.array([start])),
            hazards.sum(1, keepdims=True),
        )
        left = total * (1 - before[:, None]).astype(total.dtype)
        # Of those who are free at the start of an interval, the share who would ever have each.
        reach = np.exp(left - left.cumsum(2)) * hazards / np.maximum(total, TINY)
        whole = -reach * np.expm1(-left)
        place = intervals.containing(edges, time)
        share = (intervals.passed(self.setup, time) - before)[np.arange(time.size), place].clip(0)
        within = np.expm1(-total[:, :, place] * share[:, None].astype(total.dtype))
        return ((whole.cumsum(2) - whole)[:, :, place] - reach[:, :, place] * within).clip(0, 1)

    def known(
        self,
        endpoints: Endpoints,
        expected: Float[np.ndarray, "draw point curve"],
        rows: pd.DataFrame,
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
            terms = record.visits(rows.dropna(subset="value")).terms(record.setup, steps.cause.size)
            terms = by_piece(setup, terms)[:, piece, interval, curve]
            log_odds += np.einsum("drt,tr->dr", record.coefficients[:, cause], terms)
        value = values[kind, cause, piece, interval, curve]
        return Known(StepsLink(), curve, value, 0 * curve, log_odds, reader, self.loadings, reader)


def recorded_outcomes(posterior: Posterior) -> list[int]:
    """Those whose last recorded value the hazard reads."""
    if "endpoint_record" not in posterior.draws:
        return []
    return np.flatnonzero(pooled(posterior.draws["endpoint_record"]).any((0, 1))).tolist()
