"""Draws of the linear predictor for any subjects at any times, a batch of subjects at a time."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from nemo_jax._curves import bases, cells
from nemo_jax._curves.mesh import Mesh
from nemo_jax._curves.noise import noise_reader
from nemo_jax._families import covariate_family
from nemo_jax._families.base import Link
from nemo_jax._families.joined import Joined
from nemo_jax._posterior import condition, nested, serial
from nemo_jax._posterior.convert import coefficients_name
from nemo_jax._posterior.curves import Curves, link_of, on_grid, pooled
from nemo_jax._posterior.endpoint import Endpoint
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.seen import Part, Seen, SeenEndpoint, link_at, read
from nemo_jax._posterior.subjects import Subjects
from nemo_jax._spec import Concurrent, Historical

NUMBERS_AT_ONCE = 4_000_000
CONDITIONED_DRAWS = 1000  # used for subjects whose scores must be drawn afresh


class Conditioned(NamedTuple):
    """What subjects' known rows say of them. The last axis runs over the subjects."""

    scales: np.ndarray  # (draw,), of the noise
    deviations: np.ndarray  # (draw, factor)
    log_marginal: np.ndarray  # (draw,); with visits, the whole owner's


class Predictor:
    """For subjects who all have stored scores, or else are all conditioned on their known rows."""

    def __init__(
        self,
        posterior: Posterior,
        stored: bool,
        times: np.ndarray,
        most_draws: int | None = None,
        slopes: bool = False,
        independent: bool = False,
    ):
        """`times` are the standardised ones at which curves, or their `slopes`, will be read.

        Conditioned subjects share their random numbers, so that none's band depends on who else is
        predicted. Draws that are to be joint need `independent` ones.
        """
        self.independent = independent
        most, setup = most_draws or (None if stored else CONDITIONED_DRAWS), posterior.setup
        self.most, self.times, self.setup = most, times, setup
        self.posterior, self.stored, self.pick = posterior, stored, posterior.some(most)
        self.curves = posterior.curves(most, setup.time.centre + setup.time.spread * times, slopes)

    @cached_property
    def outcomes(self) -> list["Predictor"]:
        """One for each outcome, this one among them."""
        return [
            self
            if outcome.spec.value == self.posterior.spec.value
            else Predictor(outcome, self.stored, self.times, self.most, False, self.independent)
            for outcome in self.posterior.outcomes
        ]

    def batches(self, subjects: Subjects, members: np.ndarray) -> Iterator[Subjects]:
        draws, points = self.curves.mean.shape
        return subjects.batches(members, NUMBERS_AT_ONCE // draws, points)

    def on_mesh(self, batch: Subjects) -> tuple[np.ndarray, np.ndarray]:
        """(draw, point, subject) curves without the terms, and (draw, subject) noise scales."""
        deviations, scales = self.deviations(batch)
        return self.expected(batch) + self.curves.loadings @ deviations, scales

    def deviations(self, batch: Subjects) -> tuple[np.ndarray, np.ndarray]:
        """(draw, factor, subject) scores less what covariates explain, and the noise's scales."""
        if not self.stored:
            conditioned = self.conditioned(batch)
            return conditioned.deviations, conditioned.scales
        scores = self._stored(self.posterior.scores, batch)
        return scores - self.explained(batch), self._stored_scales(batch.fitted)

    def _seed(self, purpose: int, batch: Subjects, member: int) -> tuple[int, int]:
        return purpose, int(batch.owner[member]) if self.independent else 0

    def conditioned(self, batch: Subjects) -> Conditioned:
        """Given the known rows of every outcome, and the stored scores of any sibling visit."""
        outcomes, mine, parts = self.outcomes, self.outcomes.index(self), self._parts(batch)
        results = []
        for members in _by_owner(batch):
            if self.setup.has_visits:
                results += self._two_levels(outcomes, parts, batch, members)
            else:
                results.append(self._one_level(parts, members, self._seed(0, batch, members[0])))
        deviations, scales, log_marginal = (np.stack(x, -1) for x in zip(*results, strict=True))
        if rho := self.curves.link.correlation:  # the density of values, not of innovations
            rows = parts[mine].rows
            gains = np.log(serial.whitening(self.setup, rho, rows).diagonal())
            sums = np.bincount(batch.owner[rows["subject"]], gains, batch.owner.max() + 1)
            log_marginal += sums[batch.owner]
        return Conditioned(scales[:, mine], deviations, log_marginal)

    def laplace(self, batch: Subjects) -> tuple[np.ndarray, np.ndarray]:
        """The (draw, row) mode and sd of the predictor given known rows, by Laplace's method."""
        parts = self._parts(batch)
        rows, mesh, recorded = batch.rows, self.curves.mesh, pd.concat([batch.rows, batch.known])
        centre = read(mesh, self.expected(batch), rows) + self.offset(batch, rows, recorded)
        variance = np.empty_like(centre)
        for members in _by_owner(batch):
            link, evidence = self._evidence(parts, members)
            for visit in np.flatnonzero(np.isin(members, rows["subject"])):
                mode, covariance = evidence.laplace(link, int(visit))
                own = rows["subject"].to_numpy() == members[visit]
                loadings = mesh.matrix(rows["time"].to_numpy()[own]) @ self.curves.loadings
                centre[:, own] += (loadings @ mode[..., None])[..., 0]
                variance[:, own] = (loadings @ covariance * loadings).sum(-1)
        return centre, np.sqrt(variance)

    def _parts(self, batch: Subjects) -> list[Part]:
        """What is known of each outcome, and then of any endpoint."""
        parts: list[Part] = [outcome._seen(batch, i) for i, outcome in enumerate(self.outcomes)]
        if not np.isnan(batch.endpoints.value).all():
            parts.append(SeenEndpoint.of(self.endpoint, batch.endpoints, self.of_endpoint(batch)))
        return parts

    @cached_property
    def endpoint(self) -> Endpoint:
        return Endpoint.of(self.posterior, self.most)

    def of_endpoint(self, batch: Subjects) -> np.ndarray:
        """As `expected`, for the endpoint's predictor."""
        return self.endpoint.expected(self.posterior.centred(batch.covariates), batch.sibling >= 0)

    def _seen(self, batch: Subjects, outcome: int) -> Seen:
        known = batch.known[batch.known["outcome"] == outcome]
        rows = known.dropna(subset="value")
        return Seen(rows, self.curves, self.expected(batch), self.offset(batch, rows, known))

    def _evidence(self, parts: list[Part], members: Any) -> tuple[Link, nested.Visits]:
        """Some subjects' rows, with the outcomes end to end."""
        tables, links, expected, readers, loadings = zip(
            *(part.of_members(members) for part in parts), strict=True
        )
        rows = pd.concat(tables)
        link = links[0] if len(links) == 1 else Joined(list(links), list(map(len, tables)))
        value, centre = rows["value"].to_numpy(), np.concatenate(expected, 1)
        reader = block_diag(*readers)
        if link.correlation:
            white = serial.whitening(self.setup, link.correlation, rows)
            value, centre, reader = white @ value, centre @ white.T, white @ reader
        return link, nested.Visits(
            value,
            centre,
            reader,
            np.concatenate(loadings, 1) if parts[1:] else loadings[0],
            self.posterior.between,
            [np.flatnonzero(rows["subject"].to_numpy() == member) for member in members],
        )

    def _one_level(self, parts: list[Part], members: Any, seed: Any) -> condition.SubjectDraws:
        link, evidence = self._evidence(parts, members)
        return condition.subject(
            link, evidence.value, evidence.expected, evidence.reader @ evidence.loadings, seed
        )

    def _two_levels(
        self, outcomes: list["Predictor"], parts: list[Part], batch: Subjects, members: np.ndarray
    ) -> list[condition.SubjectDraws]:
        """The subject's scores first, and then each visit's given those."""
        count = self.posterior.between
        if (sibling := batch.sibling[members[0]]) < 0:
            shared = nested.shared_scores(
                *self._evidence(parts, members), self._seed(2, batch, members[0])
            )
        else:
            scores = pooled(self.posterior.scores[:, :, sibling])[self.pick]
            deviations = (scores - self.explained(batch)[..., members[0]])[:, :count]
            scales = np.concatenate([outcome._stored_scales([sibling]) for outcome in outcomes], 1)
            scales = np.pad(scales, ((0, 0), (0, len(parts) - len(outcomes))), constant_values=1)
            shared = condition.SubjectDraws(deviations, scales, np.full(len(scores), np.nan))
        results = []
        for number, member in enumerate(members):
            link, evidence = self._evidence(parts, [member])
            upper, lower = np.split(evidence.reader @ evidence.loadings, [count], -1)
            expected = evidence.expected + (upper @ shared.deviations[..., None])[..., 0]
            seed = self._seed(3 + number, batch, member)
            visit = condition.subject(
                link.scaled(shared.scale), evidence.value, expected, lower, seed
            )
            results.append(
                shared._replace(deviations=np.hstack([shared.deviations, visit.deviations]))
            )
        return results

    def explained(self, batch: Subjects) -> np.ndarray:
        """(draw, factor, subject) scores that the covariates explain."""
        if not self.posterior.spec.covariates:
            return np.zeros((1, 1, len(batch.fitted)))
        slopes = pooled(self.posterior.draws["slopes"])[self.pick]
        return slopes @ self.posterior.centred(batch.covariates).T

    def _stored_scales(self, places: Any) -> np.ndarray:
        if self.posterior.scales is None:
            return np.ones((len(self.curves.mean), len(places)))
        return pooled(self.posterior.scales[:, :, places])[self.pick]

    def expected(self, batch: Subjects) -> np.ndarray:
        """(draw, point, subject) curves for these subjects' covariates, with no deviations.

        Stored scores are about the mean of the fitted subjects, and others about the population's.
        """
        curves = self.curves
        mean = np.where(batch.sibling >= 0, curves.mean[..., None], curves.population[..., None])
        if not self.posterior.spec.covariates:
            return mean
        return mean + curves.effects @ self.posterior.centred(batch.covariates).T

    def offset(
        self, batch: Subjects, rows: pd.DataFrame, recorded: pd.DataFrame, derivative: int = 0
    ) -> np.ndarray:
        """What the time-varying terms add. A derivative holds concurrent covariates constant."""
        setup, total = self.setup, np.zeros((len(self.curves.mean), len(rows)))
        for i, term in enumerate(self.posterior.spec.terms if len(rows) else ()):
            subject, time = cells.needs(
                term, setup, rows["subject"].to_numpy(), rows["time"].to_numpy(), bool(derivative)
            )
            values = self._covariate(i, batch, recorded, subject, time)
            coefficients = (
                pooled(self.posterior.draws[coefficients_name(i)])[self.pick]
                * setup.varying[term.name].spread
            )
            if isinstance(term, Concurrent):
                total += (
                    coefficients
                    @ bases.splines(term.splines, time, derivative).T
                    * values
                    / setup.time.spread**derivative
                )
            elif isinstance(term, Historical):
                past = np.zeros((len(total), len(setup.grid), len(batch.fitted)))
                past[:, np.searchsorted(setup.points, time), subject] = values
                kernel = (
                    np.tensordot(coefficients, bases.history(term.nodes, setup.points).T, 1)
                    * setup.time.spread
                )
                total += read(Mesh.of_grid(setup), kernel @ past, rows, derivative)
        return total

    def latent(
        self,
        batch: Subjects,
        derivatives: tuple[int, ...] = (0,),
        neighbours: bool = False,
        covariates: np.ndarray | None = None,
    ) -> tuple[Link, list[np.ndarray]]:
        """The rows' link, and their (draw, row) predictors or the slopes of those.

        Time-varying covariates in the rows overrule known ones, and so do the (row, column) fixed
        `covariates`. With `neighbours`, the link and the predictors allow for what the known values
        on either side say of a row's noise.
        """
        (curves, scales), recorded = self.on_mesh(batch), pd.concat([batch.rows, batch.known])
        link, mesh = link_at(self.curves, batch.rows), self.curves.mesh
        scales = scales[:, batch.rows["subject"].to_numpy()]
        predictors = [
            read(mesh, curves, batch.rows, d) + self.offset(batch, batch.rows, recorded, d)
            for d in derivatives
        ]
        if covariates is not None:
            change = np.nan_to_num(covariates - batch.covariates[batch.rows["subject"]])
            predictors = [
                predictor + self._effect_of(change, batch.rows, derivative)
                for predictor, derivative in zip(predictors, derivatives, strict=True)
            ]
        if neighbours and link.correlation:
            known = batch.known.dropna(subset="value")
            residual = known["value"].to_numpy() - read(mesh, curves, known)
            shift, left = serial.from_neighbours(
                link.correlation, self.posterior.usual_step, batch.rows, known, residual
            )
            predictors[0], scales = predictors[0] + shift, scales * left
        if (tied := self.setup.is_tied(batch.rows["time"].to_numpy())).any():
            predictors[0][:, tied] = read(
                mesh, self.curves.mean[..., None], batch.rows[tied].assign(subject=0)
            )
            scales[:, tied] = 0
        return link.scaled(scales), predictors

    def observations(
        self, rng: np.random.Generator, batch: Subjects, link: Link, latent: np.ndarray
    ) -> np.ndarray:
        """(draw, row) joint draws of new values at the rows, in the user's units."""
        normal = rng.normal(size=latent.shape)
        normal = serial.correlate(self.setup, link.correlation, batch.rows, normal)
        return link.stated(link.simulate(rng, latent, normal))

    def slope_of_mean(
        self, rows: pd.DataFrame, link: Link, latent: np.ndarray, slope: np.ndarray
    ) -> np.ndarray:
        """Of the expected value. Under a transform, that also rises with the noise's variance."""
        through_curve, draws = slope * link.slope(latent), self.posterior.draws
        if not self.setup.transform or "noise_scale" not in draws:
            return through_curve
        reader = noise_reader(self.setup, rows["time"].to_numpy(), 1) / self.setup.time.spread
        growth = np.log(pooled(draws["noise_scale"])[self.pick]) @ reader.T
        above, below = (link.scaled(np.exp(np.array(by))).mean(latent) for by in (1e-4, -1e-4))
        return through_curve + growth * (above - below) / 2e-4

    def _effect_of(self, change: np.ndarray, rows: pd.DataFrame, derivative: int) -> np.ndarray:
        """(draw, row) effects of a (row, column) change of covariates, all else being equal."""
        total = np.zeros((len(self.curves.mean), len(rows)))
        for column in np.flatnonzero(change.any(0)):
            effect, first = self.curves.effects[..., [column]], rows.assign(subject=0)
            total += read(self.curves.mesh, effect, first, derivative) * change[:, column]
        return total

    def _stored(self, scores: xr.DataArray, batch: Subjects) -> np.ndarray:
        """(draw, factor, subject)."""
        return pooled(scores[:, :, batch.fitted])[self.pick].mT

    def _covariate(
        self, i: int, batch: Subjects, recorded: pd.DataFrame, subject: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        """(draw, cell) values: as recorded, else as the fit imputed them, else drawn anew."""
        model = self.posterior.covariates[i]
        seen = recorded[["subject", "time", f"z{i}"]].dropna().drop_duplicates(["subject", "time"])
        seen = seen.set_axis(["subject", "time", "value"], axis=1)
        merged = cells.cells(
            (seen["subject"].to_numpy(), seen["time"].to_numpy(), seen["value"].to_numpy()),
            (subject, time),
        )
        values = np.tile(merged.value, (len(self.curves.mean), 1))
        gaps = np.flatnonzero(np.isnan(merged.value))
        if self.stored and gaps.size:
            imputed = pd.MultiIndex.from_arrays(
                [model["gap_subject"].to_numpy(), model["gap_time"].to_numpy()]
            )
            place = imputed.get_indexer(
                pd.MultiIndex.from_arrays([batch.fitted[merged.subject[gaps]], merged.time[gaps]])
            )
            values[:, gaps[place >= 0]] = pooled(model["imputed"][..., place[place >= 0]])[
                self.pick
            ]
            gaps = gaps[place < 0]
        if gaps.size:
            link = link_of(model, covariate_family("sigma" not in model), self.pick)
            mean, population, loadings, effects = (draws[self.pick] for draws in on_grid(model))
            curves = Curves(mean, population, loadings, effects, Mesh.of_grid(self.setup), link)
            if self.stored:
                latent = mean[..., None] + loadings @ self._stored(model["scores"], batch)
            else:
                expected = np.repeat(curves.population[..., None], len(batch.fitted), -1)
                nothing = np.zeros((len(expected), len(seen)))
                part = Seen(seen.assign(side=0), curves, expected, nothing)
                drawn = [
                    self._one_level([part], [j], self._seed(i + 1, batch, j))
                    for j in range(len(batch.fitted))
                ]
                latent = expected + curves.loadings @ np.stack([x.deviations for x in drawn], -1)
            predictor = read(
                curves.mesh,
                latent,
                pd.DataFrame({"subject": merged.subject[gaps], "time": merged.time[gaps]}),
            )
            rng = np.random.default_rng([i, 1, self._seed(0, batch, subject[0])[1]])
            values[:, gaps] = curves.link.simulate(rng, predictor, rng.normal(size=predictor.shape))
        return values[:, merged.needed]


def _by_owner(batch: Subjects) -> list[np.ndarray]:
    return np.split(np.arange(batch.owner.size), np.flatnonzero(np.diff(batch.owner)) + 1)


def predictions(
    posterior: Posterior,
    subjects: Subjects,
    most_draws: int | None = None,
    slopes: bool = False,
    independent: bool = False,
) -> Iterator[tuple[Predictor, Subjects]]:
    """All subjects in batches, each with the predictor that suits it."""
    times = subjects.times
    for stored in (True, False):
        predictor = Predictor(posterior, stored, times, most_draws, slopes, independent)
        for batch in predictor.batches(subjects, np.flatnonzero((subjects.fitted >= 0) == stored)):
            if len(batch.rows):
                yield predictor, batch
