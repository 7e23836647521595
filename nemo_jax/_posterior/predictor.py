"""Draws of the linear predictor for any subjects at any times, a batch of subjects at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from nemo_jax._core.arrays import consecutive
from nemo_jax._curves.endpoint import endpoint_rows
from nemo_jax._curves.noise import noise_reader
from nemo_jax._families.base import Link
from nemo_jax._posterior import left_out
from nemo_jax._posterior.clusters import stored_deviations
from nemo_jax._posterior.conditioning import (
    Conditioned,
    Known,
    condition,
    given_outer,
    in_any_order,
)
from nemo_jax._posterior.conditioning.classes import under_mixture
from nemo_jax._posterior.conditioning.numbers import Numbers
from nemo_jax._posterior.conditioning.serial import PathReader
from nemo_jax._posterior.curves import FunctionDraws, pooled
from nemo_jax._posterior.distributions.mixture import Mixture
from nemo_jax._posterior.endpoint import Endpoint
from nemo_jax._posterior.hazard import HazardDraws
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.rows import known_rows, link_at, read
from nemo_jax._posterior.subjects import Subjects
from nemo_jax._posterior.terms import Terms

NUMBERS_AT_ONCE = 4_000_000
CONDITIONED_DRAWS = 1000  # used for subjects whose scores must be drawn afresh
CLASSES, CLUSTERS = 7, 8  # the purposes of the random numbers for a class, and a new cluster


class SubjectDraws(NamedTuple):
    deviations: Float[np.ndarray, "draw factor curve"]  # the scores, less what covariates explain
    scales: Float[np.ndarray, "draw curve"]  # of this outcome's noise
    paths: Float[np.ndarray, "draw point curve"] | None  # of its serial process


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
        covariances = 0 if self.stored else self.posterior.factors**2
        paths = sum(3 * points for part in self.posterior.parts if "serial_scale" in part.draws)
        rows, width = NUMBERS_AT_ONCE // draws, points + covariances + paths
        if subjects.cluster is not None and (subjects.cluster[members] < 0).any():
            subjects = replace(subjects, new_clusters=self._new_clusters(subjects, rows, width))
        return subjects.batches(members, rows, width)

    def _new_clusters(
        self, subjects: Subjects, rows: int, width: int
    ) -> Float[np.ndarray, "draw factor cluster"]:
        """Each one's scores given the rows of all its subjects, some whole clusters at a time."""
        cluster, factors = subjects.cluster, self.posterior.counts["cluster"]
        assert cluster is not None
        scores = np.empty((len(self.curves.mean), factors, -cluster.min()))
        for curves, batch in subjects.whole_clusters(np.flatnonzero(cluster < 0), rows, width):
            found = self.with_clusters(self.known(batch), batch).deviations[:factors]
            scores[..., cluster[curves]] = np.moveaxis(found, -1, 0)
        return scores

    def _cluster_scores(self, batch: Subjects) -> Float[np.ndarray, "factor curve draw"]:
        if batch.cluster is None:
            return np.empty((0, batch.owner.size, len(self.curves.mean)))
        scores = stored_deviations(self.posterior, batch.cluster.clip(0), self.most)
        if batch.new_clusters is not None:
            scores[..., batch.cluster < 0] = batch.new_clusters[
                ..., batch.cluster[batch.cluster < 0]
            ]
        return np.moveaxis(scores, 0, -1)

    def scores(self, batch: Subjects, conditioned: Conditioned | None = None) -> SubjectDraws:
        """The stored ones, or else those that are `conditioned` on the known rows."""
        if self.stored:
            scores = self._stored(self.posterior.scores, batch.fitted)
            scales, paths = self._stored_scales(batch.fitted), self._stored_paths(batch)
            return SubjectDraws(scores - self.explained(batch), scales, paths)
        found = conditioned or self.conditioned(batch)
        scales = np.exp(found.log_scales[self.posterior.selected].T)
        return self._unpacked(found.deviations)._replace(scales=scales)

    def _unpacked(self, joined: np.ndarray) -> SubjectDraws:
        """From the form that `Conditioned` has, with scales of 1."""
        sizes = (x.curves.serial.is_free.size if x.curves.serial else 0 for x in self.outcomes)
        scores, *normals = consecutive([self.posterior.factors, *sizes])
        deviations, paths = np.ascontiguousarray(np.moveaxis(joined[scores], -1, 0)), None
        if self.curves.serial:
            paths = np.moveaxis(
                self.curves.serial.paths(joined[normals[self.posterior.selected]]), -1, 0
            )
        return SubjectDraws(deviations, np.ones(()), paths)

    def grid_paths(self, joined: np.ndarray) -> Float[np.ndarray, "draw grid curve"] | None:
        """This outcome's, from the form that `Conditioned` has."""
        paths = self._unpacked(joined).paths
        return None if paths is None else paths[:, self.curves.mesh.on_grid]

    def _stored_paths(self, batch: Subjects) -> np.ndarray | None:
        process, stored = self.curves.serial, self.posterior.parts[self.posterior.selected].paths
        if process is None or stored is None:
            return None
        paths = pooled(stored[..., batch.fitted])[self.pick]
        if process.on_grid.all():
            return paths
        seeds = [(self.posterior.selected, x * self.independent) for x in batch.fitted.tolist()]
        normals = Numbers(seeds, len(paths)).normals(process.on_grid.size)
        return np.moveaxis(process.filled(np.moveaxis(paths, 0, -1), normals), -1, 0)

    def conditioned(self, batch: Subjects, effort: int = 1) -> Conditioned:
        """Given the known rows of every outcome, and the scores of any cluster or sibling visit."""
        self.posterior.require_model("a curve that it did not fit")
        known, counts = self.known(batch), tuple(self.posterior.counts.values())
        of_clusters = self._cluster_scores(batch)
        within = [x.given(of_clusters) for x in known] if len(of_clusters) else known
        if (shape := self.posterior.learnt.scores) is None:
            found = self.under_normal(within, batch, effort=effort)
        else:
            mixture = self._classes
            numbers = Numbers(batch.seeds(0, self.independent), len(mixture.shares)).apart(CLASSES)
            found = under_mixture(
                lambda own, curves: self.under_normal(own, batch, curves, effort),
                within,
                mixture,
                shape.partition.groups(batch.covariates),
                numbers.gumbels(mixture.classes) + np.zeros((batch.owner.size, 1)),
            )
        found = found.after(of_clusters)
        if (related := batch.sibling >= 0).any():
            siblings, outer = batch.sibling[related], sum(counts[:-1])
            scores = (
                self._stored(self.posterior.scores, siblings) - self.explained(batch)[..., related]
            )
            found.deviations[:outer, related] = np.moveaxis(scores, 0, -1)[:outer]
            for log_scale, outcome in zip(found.log_scales, self.outcomes, strict=False):
                log_scale[related] = np.log(outcome._stored_scales(siblings)).T
            places = np.arange(batch.owner.size) - np.searchsorted(batch.owner, batch.owner)
            seeds = [
                (*seed, place)
                for seed, place in zip(batch.seeds(0, self.independent), places, strict=True)
            ]
            own = given_outer(known, found.deviations[:outer], found.log_scales, seeds)
            found.deviations[outer:, related] = own[:, related]
        return found

    @cached_property
    def _classes(self) -> Mixture:
        """Of the learnt scores, which are the same for every batch."""
        shape = self.posterior.learnt.scores
        assert shape is not None
        return shape.at(self.posterior, self.most)

    def known(self, batch: Subjects) -> list[Known]:
        known = [outcome._known(batch) for outcome in self.outcomes]
        has_endpoints = not np.isnan(batch.endpoints.value).all()
        return [*known, self._known_endpoint(batch)] if has_endpoints else known

    def under_normal(
        self, known: Sequence[Known], batch: Subjects, curves: Any = slice(None), effort: int = 1
    ) -> Conditioned:
        """Of those of the batch's curves that the rows belong to, with the model's own prior.

        The rows are given their clusters' scores.
        """
        counts = tuple(self.posterior.counts.values())[self.setup.subject_level :]
        seeds = batch.seeds(0, self.independent)
        own_seeds = [seeds[curve] for curve in np.arange(batch.owner.size)[curves]]
        return condition(known, self._units(batch)[:, curves], counts, own_seeds, effort)

    def with_clusters(self, known: Sequence[Known], batch: Subjects) -> Conditioned:
        """The same of whole clusters, whose own scores are drawn too. Each has one noise scale."""
        assert batch.cluster is not None
        seeds = [(CLUSTERS, abs(x) * self.independent) for x in batch.cluster.tolist()]
        units = np.vstack([batch.cluster, self._units(batch)])
        return in_any_order(known, units, tuple(self.posterior.counts.values()), seeds)

    def _units(self, batch: Subjects) -> np.ndarray:
        """Each curve's subject, and its visit if there are any."""
        return np.array([batch.owner, np.arange(batch.owner.size)][: 1 + self.setup.has_visits])

    def shaped(self, link: Link, batch: Subjects) -> Link:
        """The rows' link, with the noise that the population step has learnt."""
        return self.posterior.shaped(link, self.most, batch.covariates[batch.rows["subject"]])

    def at_mode(self, batch: Subjects, conditioned: Conditioned) -> tuple[np.ndarray, np.ndarray]:
        """The (draw, row) mode and sd of the predictor, by Laplace's method."""
        rows, mesh, recorded = batch.rows, self.curves.mesh, pd.concat([batch.rows, batch.known])
        curves = self.whole_curves(batch, self._unpacked(conditioned.mode))
        centre = read(mesh, curves, rows) + self.terms.offset(batch, rows, recorded)
        if self.posterior.has_processes:  # The draws' scatter gives one sd for all of them.
            drawn = self.whole_curves(batch, self._unpacked(conditioned.deviations))
            return centre, np.broadcast_to(read(mesh, drawn - curves, rows).std(0), centre.shape)
        loadings = np.tensordot(
            self.curves.loadings.T, mesh.matrix(rows["time"].to_numpy()), (1, 1)
        )
        variance = np.empty_like(centre)
        for curve, own in rows.groupby("subject").indices.items():
            spread = np.einsum(
                "kld,kdr->ldr", conditioned.covariance[:, :, curve], loadings[..., own]
            )
            variance[:, own] = (spread * loadings[..., own]).sum(0)
        return centre, np.sqrt(variance.clip(0))

    @cached_property
    def endpoint(self) -> Endpoint:
        return Endpoint.of(self.posterior, self.most)

    @cached_property
    def hazard(self) -> HazardDraws:
        return HazardDraws.of(self.posterior, self.most)

    def _known(self, batch: Subjects) -> Known:
        """Of this outcome."""
        recorded = batch.known[batch.known["outcome"] == self.posterior.selected]
        rows = recorded.dropna(subset="value")
        expected = read(self.curves.mesh, self.of_subjects(self.curves, batch), rows)
        return known_rows(self.curves, rows, expected + self.terms.offset(batch, rows, recorded))

    def _known_endpoint(self, batch: Subjects) -> Known:
        if self.setup.has_event:
            return self.hazard.known(
                batch.endpoints, self.of_subjects(self.hazard, batch), batch.known
            )
        endpoint = self.endpoint
        curve, point, value = endpoint_rows(endpoint.setup, batch.endpoints)
        expected = self.of_subjects(endpoint, batch)[:, point, curve]
        reader = np.eye(endpoint.setup.points)[point]
        return Known(
            endpoint.link, curve, value, 0 * curve, expected, reader, endpoint.loadings, reader
        )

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

    def of_subjects(
        self, functions: FunctionDraws, batch: Subjects, deviations: np.ndarray | None = None
    ) -> Float[np.ndarray, "draw point curve"]:
        """Without the terms. No deviations stand for zeros."""
        centred = self.posterior.centred(batch.covariates)
        return functions.of_subjects(deviations, centred, batch.is_anchored)

    def whole_curves(self, batch: Subjects, drawn: SubjectDraws) -> np.ndarray:
        """The same of this outcome, with any serial process."""
        curves = self.of_subjects(self.curves, batch, drawn.deviations)
        return curves if drawn.paths is None else np.add(curves, drawn.paths, out=curves)

    @cached_property
    def terms(self) -> Terms:
        return Terms(
            self.posterior, self.pick, len(self.curves.mean), self.stored, self.independent
        )

    def latent(
        self,
        batch: Subjects,
        derivatives: tuple[int, ...] = (0,),
        covariates: np.ndarray | None = None,
        drawn: SubjectDraws | None = None,
    ) -> tuple[Link, list[np.ndarray]]:
        """The rows' link, and their (draw, row) predictors or the slopes of those.

        Time-varying covariates in the rows overrule known ones, and so do the (row, column) fixed
        `covariates`.
        """
        drawn = drawn or self.scores(batch)
        curves, scales = self.whole_curves(batch, drawn), drawn.scales
        recorded = pd.concat([batch.rows, batch.known])
        link, mesh = link_at(self.curves, batch.rows), self.curves.mesh
        scales = scales[:, batch.rows["subject"].to_numpy()]
        predictors = [
            read(mesh, curves, batch.rows, d) + self.terms.offset(batch, batch.rows, recorded, d)
            for d in derivatives
        ]
        if covariates is not None:
            recorded_ones = self.posterior.centred(batch.covariates)[batch.rows["subject"]]
            change = np.nan_to_num(self.posterior.centred(covariates) - recorded_ones)
            predictors = [
                predictor + self._effect_of(change, batch.rows, derivative)
                for predictor, derivative in zip(predictors, derivatives, strict=True)
            ]
        if (tied := self.setup.is_tied(batch.rows["time"].to_numpy())).any():
            predictors[0][:, tied] = read(
                mesh, self.curves.mean[..., None], batch.rows[tied].assign(subject=0)
            )
            scales[:, tied] = 0
        return link.scaled(scales), predictors

    def log_likelihood(self, batch: Subjects) -> tuple[Link, np.ndarray, np.ndarray]:
        """The link, the predictor and the (draw, row) log likelihood, at all the curves' rows."""
        drawn, rows = self.scores(batch), batch.rows
        (link, [latent]), value = self.latent(batch, drawn=drawn), rows["value"].to_numpy()
        if self.curves.serial is None or drawn.paths is None:
            return link, latent, link.log_likelihood(value, latent)
        matrix, curve = self.curves.mesh.matrix(rows["time"].to_numpy()), rows["subject"].to_numpy()
        reader = PathReader.of(self.curves.serial, matrix, curve, batch.owner.size)
        paths = np.moveaxis(drawn.paths, 0, -1).astype(float)
        return link, latent, left_out.log_likelihood(reader, paths, link, value, latent)

    def slope_of_mean(
        self, rows: pd.DataFrame, link: Link, latent: np.ndarray, slope: np.ndarray
    ) -> np.ndarray:
        """Of the expected value. Under a transform or bounds, that also moves with the noise."""
        through_curve, draws = slope * link.slope(latent), self.posterior.draws
        if self.posterior.is_linear or "noise_scale" not in draws:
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

    def _stored(self, scores: xr.DataArray, places: np.ndarray) -> np.ndarray:
        """(draw, factor, subject)."""
        return pooled(scores[:, :, places])[self.pick].mT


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
        if not (members := np.flatnonzero((subjects.fitted >= 0) == stored)).size:
            continue
        predictor = Predictor(posterior, stored, times, most_draws, slopes, independent)
        for batch in predictor.batches(subjects, members):
            if len(batch.rows):
                yield predictor, batch
