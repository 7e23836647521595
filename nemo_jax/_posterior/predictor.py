"""Draws of the linear predictor for any subjects at any times, a batch of subjects at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._curves import bases, cells
from nemo_jax._families import covariate_family
from nemo_jax._families.base import Link
from nemo_jax._posterior import condition
from nemo_jax._posterior.convert import coefficients_name
from nemo_jax._posterior.posterior import Curves, Posterior, curves_of, pooled
from nemo_jax._spec import Concurrent, Historical
from nemo_jax._table import Records

NUMBERS_AT_ONCE = 4_000_000
CONDITIONED_DRAWS = 1000  # used for subjects whose scores must be drawn afresh


def table_of(
    posterior: Posterior, records: Records, rows: np.ndarray | slice = slice(None)
) -> pd.DataFrame:
    """Rows as subject, standardised time, value, side, and standardised covariates z0, z1, ..."""
    frame = posterior.frame
    time = frame.time.standardise(posterior.in_range(records.time[rows]))
    columns = {"subject": records.subject[rows], "time": time, "value": records.value[rows]}
    columns["side"] = (
        np.zeros(time.size, np.int8) if records.censored is None else records.censored[rows]
    )
    for i, term in enumerate(posterior.spec.terms):
        columns[f"z{i}"] = frame.varying[term.name].standardise(records.varying[term.name][rows])
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Subjects:
    """Subjects numbered from 0: the rows asked for, and what is known of them."""

    rows: pd.DataFrame
    known: pd.DataFrame
    covariates: np.ndarray  # (subject, column), in the user's units
    fitted: np.ndarray  # each one's place among the fit's stored scores, or -1

    def batches(self, members: np.ndarray, most_rows: int, grid: int) -> Iterator["Subjects"]:
        """Some of them, renumbered, in batches of bounded size. Rows keep their index."""
        tables = [table.sort_values("subject", kind="stable") for table in (self.rows, self.known)]
        sizes = (
            np.add(*(np.bincount(t["subject"], minlength=len(self.fitted)) for t in tables)) + grid
        )
        ends = np.flatnonzero(np.diff(np.cumsum(sizes[members]) // most_rows)) + 1
        for batch in np.split(members, ends) if members.size else ():
            parts = []
            for table in tables:
                part = table.iloc[slice(*table["subject"].searchsorted([batch[0], batch[-1] + 1]))]
                part = part[part["subject"].isin(batch)]
                parts.append(part.assign(subject=np.searchsorted(batch, part["subject"])))
            yield Subjects(parts[0], parts[1], self.covariates[batch], self.fitted[batch])


class Predictor:
    """For subjects who all have stored scores, or else are all conditioned on their known rows."""

    def __init__(self, posterior: Posterior, stored: bool, most_draws: int | None = None):
        most = most_draws or (None if stored else CONDITIONED_DRAWS)
        self.posterior, self.stored, self.pick = posterior, stored, posterior.some(most)
        self.curves, self.frame = posterior.curves(most), posterior.frame

    def batches(self, subjects: Subjects, members: np.ndarray) -> Iterator[Subjects]:
        return subjects.batches(
            members, NUMBERS_AT_ONCE // len(self.curves.mean), len(self.frame.grid)
        )

    def on_grid(self, batch: Subjects) -> tuple[np.ndarray, np.ndarray]:
        """(draw, grid, subject) curves without the terms, and (draw, subject) noise scales."""
        if not self.stored:
            return self.conditioned(batch)[:2]
        posterior, draws = self.posterior, self.posterior.draws
        curves = self._stored(self.curves, posterior.scores, batch)
        if posterior.spec.covariates and self.frame.free_effects:
            along = self.curves.loadings @ pooled(draws["slopes"])[self.pick]
            curves += (pooled(draws["effects"])[self.pick] - along) @ self._centred(batch).T
        if posterior.scales is None:
            return curves, np.ones((1, len(batch.fitted)))
        return curves, pooled(posterior.scales[:, :, batch.fitted])[self.pick]

    def conditioned(self, batch: Subjects) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same given the known rows alone, and the (draw, subject) log likelihood of those."""
        seen = batch.known.dropna(subset="value")
        offset = self.offset(batch, seen, batch.known)
        return self._conditioned(self.curves, self.expected(batch), seen, offset)

    def _centred(self, batch: Subjects) -> np.ndarray:
        return batch.covariates - [scale.centre for scale in self.frame.covariates]

    def _link(self, link: Link, rows: pd.DataFrame) -> Link:
        reader = partial(self.frame.matrix, rows["time"].to_numpy())
        return link.for_rows(reader, rows["side"].to_numpy())

    def expected(self, batch: Subjects) -> np.ndarray:
        """(draw, grid, subject) population means for these subjects' covariates."""
        shape = (*self.curves.population.shape, len(batch.fitted))
        expected = np.broadcast_to(self.curves.population[..., None], shape)
        if not self.posterior.spec.covariates:
            return expected
        return (
            expected + pooled(self.posterior.draws["effects"])[self.pick] @ self._centred(batch).T
        )

    def read(self, curves: np.ndarray, rows: pd.DataFrame, derivative: int = 0) -> np.ndarray:
        """(draw, row) values of (draw, grid, subject) curves."""
        start, stencil = self.frame.stencils(rows["time"].to_numpy(), derivative)
        subject, total = rows["subject"].to_numpy(), np.zeros((len(curves), len(rows)))
        for band, weight in enumerate(stencil):
            total += curves[:, start + band, subject] * weight
        return total / self.frame.time.spread**derivative

    def offset(
        self, batch: Subjects, rows: pd.DataFrame, recorded: pd.DataFrame, derivative: int = 0
    ) -> np.ndarray:
        """What the time-varying terms add. A derivative holds concurrent covariates constant."""
        frame, total = self.frame, np.zeros((len(self.curves.mean), len(rows)))
        for i, term in enumerate(self.posterior.spec.terms if len(rows) else ()):
            subject, time = cells.needs(
                term, frame, rows["subject"].to_numpy(), rows["time"].to_numpy(), bool(derivative)
            )
            values = self._covariate(i, batch, recorded, subject, time)
            coefficients = (
                pooled(self.posterior.draws[coefficients_name(i)])[self.pick]
                * frame.varying[term.name].spread
            )
            if isinstance(term, Concurrent):
                total += (
                    coefficients
                    @ bases.splines(term.splines, time, derivative).T
                    * values
                    / frame.time.spread**derivative
                )
            elif isinstance(term, Historical):
                past = np.zeros((len(total), len(frame.grid), len(batch.fitted)))
                past[:, np.searchsorted(frame.points, time), subject] = values
                kernel = (
                    np.tensordot(coefficients, bases.history(term.nodes, frame.points).T, 1)
                    * frame.time.spread
                )
                total += self.read(kernel @ past, rows, derivative)
        return total

    def latent(
        self, batch: Subjects, derivatives: tuple[int, ...] = (0,)
    ) -> tuple[Link, list[np.ndarray]]:
        """The rows' link, and their (draw, row) predictors or the slopes of those.

        Covariates in the rows overrule known ones.
        """
        (curves, scales), recorded = self.on_grid(batch), pd.concat([batch.rows, batch.known])
        link = self._link(self.curves.link, batch.rows)
        return link.scaled(scales[:, batch.rows["subject"].to_numpy()]), [
            self.read(curves, batch.rows, d) + self.offset(batch, batch.rows, recorded, d)
            for d in derivatives
        ]

    def _stored(self, curves: Curves, scores: xr.DataArray, batch: Subjects) -> np.ndarray:
        return (
            curves.mean[..., None]
            + curves.loadings @ pooled(scores[:, :, batch.fitted])[self.pick].mT
        )

    def _conditioned(
        self,
        curves: Curves,
        expected: np.ndarray,
        seen: pd.DataFrame,
        offset: np.ndarray | float,
        seed: int = 0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centre, value = self.read(expected, seen) + offset, seen["value"].to_numpy()
        reader, subject = self.frame.matrix(seen["time"].to_numpy()), seen["subject"].to_numpy()
        found = []
        for each in range(expected.shape[-1]):
            own = subject == each
            link, loadings = self._link(curves.link, seen[own]), reader[own] @ curves.loadings
            found.append(condition.subject(link, value[own], centre[:, own], loadings, seed))
        deviations, scales, log_marginal = (np.stack(x, -1) for x in zip(*found, strict=True))
        return expected + curves.loadings @ deviations, scales, log_marginal

    def _covariate(
        self, i: int, batch: Subjects, recorded: pd.DataFrame, subject: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        """(draw, cell) values: as recorded, else as the fit imputed them, else drawn anew."""
        model = self.posterior.covariates[i]
        seen = recorded[["subject", "time", f"z{i}"]].dropna().drop_duplicates(["subject", "time"])
        seen = seen.set_axis(["subject", "time", "value"], axis=1)
        own = cells.cells(
            (seen["subject"].to_numpy(), seen["time"].to_numpy(), seen["value"].to_numpy()),
            (subject, time),
        )
        values, gaps = (
            np.tile(own.value, (len(self.curves.mean), 1)),
            np.flatnonzero(np.isnan(own.value)),
        )
        if self.stored and gaps.size:
            imputed = pd.MultiIndex.from_arrays(
                [model["gap_subject"].to_numpy(), model["gap_time"].to_numpy()]
            )
            place = imputed.get_indexer(
                pd.MultiIndex.from_arrays([batch.fitted[own.subject[gaps]], own.time[gaps]])
            )
            values[:, gaps[place >= 0]] = pooled(model["imputed"][..., place[place >= 0]])[
                self.pick
            ]
            gaps = gaps[place < 0]
        if gaps.size:
            curves = curves_of(model, covariate_family("sigma" not in model), self.pick)
            if self.stored:
                latent = self._stored(curves, model["scores"], batch)
            else:
                expected = np.repeat(curves.population[..., None], len(batch.fitted), -1)
                latent = self._conditioned(curves, expected, seen.assign(side=0), 0.0, i + 1)[0]
            predictor = self.read(
                latent, pd.DataFrame({"subject": own.subject[gaps], "time": own.time[gaps]})
            )
            rng = np.random.default_rng([i, 1])
            values[:, gaps] = curves.link.simulate(rng, predictor, rng.normal(size=predictor.shape))
        return values[:, own.needed]


def fitted_subjects(posterior: Posterior) -> Subjects:
    """The fit's own subjects, asked for at their observed rows."""
    table, count = table_of(posterior, posterior.records), len(posterior.records.subjects)
    fitted = np.full(count, -1) if posterior.thinned else np.arange(count)
    return Subjects(table.dropna(subset="value"), table, posterior.records.covariates, fitted)


def predictions(
    posterior: Posterior, subjects: Subjects, most_draws: int | None = None
) -> Iterator[tuple[Predictor, Subjects]]:
    """All subjects in batches, each with the predictor that suits it."""
    for stored in (True, False):
        predictor = Predictor(posterior, stored, most_draws)
        for batch in predictor.batches(subjects, np.flatnonzero((subjects.fitted >= 0) == stored)):
            if len(batch.rows):
                yield predictor, batch
