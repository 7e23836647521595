"""What the subjects' values say of their scores and of their noise, under one set of functions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nemo_jax._curves.signatures import signatures
from nemo_jax._posterior.conditioning import Conditioned, Known
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.distributions.mixture import Likelihoods
from nemo_jax._posterior.posterior import Posterior, end_to_end
from nemo_jax._posterior.predictor import Predictor
from nemo_jax._posterior.subjects import Subjects, fitted_subjects

MOST_ROWS, LEAST_SUBJECTS, MOST_SUBJECTS = 60_000, 200, 2000  # of which the evidence is read
LEAST_DOUBT = 1e-8  # the variance of a score. With less, round-off would swamp its likelihood.


def typical(posterior: Posterior) -> Posterior:
    """With one draw, which is the mean of all. Its loadings are the mean covariance's axes."""

    def one(array: Any) -> Any:
        return None if array is None else array.isel(chain=[0])

    loadings, quadrature = end_to_end(posterior.parts)
    weights, axes = np.sqrt(quadrature)[:, None], []
    for level in posterior.levels.values():
        stacked = np.moveaxis(weights * loadings[..., level], 2, 0).reshape(weights.size, -1)
        sizes, vectors = np.linalg.eigh(stacked @ stacked.T / posterior.size)
        own = (vectors * np.sqrt(sizes.clip(0)))[:, ::-1][:, : level.stop - level.start]
        axes.append(own / weights * np.copysign(1, (own**3).sum(0)))
    first, parts = posterior.scored(1), []
    pieces = np.split(np.hstack(axes), len(first.parts))
    for part, whole, piece in zip(first.parts, posterior.parts, pieces, strict=True):
        means = {name: pooled(x).mean(0)[None, None] for name, x in whole.draws.items()}
        draws = one(part.draws).copy(data=means | {"loadings": piece[None, None]})
        draws["loadings"] *= part.setup.value.spread
        scales = one(part.scales)
        if whole.scales is not None:
            scales = scales.copy(data=pooled(whole.scales).mean(0)[None, None])
        parts.append(replace(part, draws=draws, scales=scales, paths=one(part.paths)))
    return Posterior(tuple(parts), one(first.scores), tuple(map(one, first.covariates)))


def ranks(posterior: Posterior) -> Int[np.ndarray, " curve"]:
    """Of each curve's subject, in an order that is as good as random and ignores the labels."""
    setup, records = posterior.setup, posterior.records
    rows = {
        "time": setup.time.standardise(records.time),
        "value": setup.value.standardise(posterior.values),
    }
    owners = posterior.owners
    hashes = signatures(owners[records.subject], pd.DataFrame(rows), setup.subjects)
    return hashes.argsort(kind="stable").argsort()[owners]


class Sites(NamedTuple):
    """A normal in place of each row's noise, in units of the fit's scale at its time."""

    mean: Float[np.ndarray, " row"]
    sd: Float[np.ndarray, " row"]


class Errors(NamedTuple):
    """Of one outcome's rows, about the other rows' prediction of each, in the same units."""

    size: Float[np.ndarray, " row"]
    doubt: Float[np.ndarray, " row"]  # the prediction's variance
    weight: Float[np.ndarray, " row"]  # that the fit's tails give it

    @property
    def likelihoods(self) -> Likelihoods:
        """For the rows' noise."""
        return Likelihoods(1 / self.doubt[None, None], (self.size / self.doubt)[None])


def _scale(known: Known) -> Float[np.ndarray, " row"]:
    link = known.link.for_rows(lambda: known.noise_reader, known.side)
    return 1 / link.standardise(np.ones((1, known.value.size)))[0]


@dataclass(frozen=True)
class Evidence:
    """Of some subjects, in whole clusters as far as those are read."""

    posterior: Posterior  # the `typical` one
    subjects: Subjects
    rank: Int[np.ndarray, " curve"]  # of each one's subject, which orders the likelihoods
    fitted: Int[np.ndarray, " curve"] | None = None  # their places in the fit, if they have any

    @classmethod
    def of_sample(cls, posterior: Posterior) -> "Evidence":
        """Of all the fitted subjects, or of a share of them if they are very many."""
        one, rank = typical(posterior), ranks(posterior.outcomes[0])
        rows = sum(x.setup.observations for x in posterior.parts)
        count = np.clip(posterior.setup.subjects * MOST_ROWS // rows, LEAST_SUBJECTS, MOST_SUBJECTS)
        chosen = np.flatnonzero(rank < count)
        return cls(one, fitted_subjects(one).as_new().only(chosen), rank[chosen], chosen)

    @property
    def share(self) -> float:
        """Of the fitted subjects."""
        return np.unique(self.rank).size / self.posterior.setup.subjects

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.posterior, False, self.subjects.times)

    @cached_property
    def known(self) -> list[Known]:
        """A cluster's subjects are read together, so each must bring its own noise scale."""
        known = self.predictor.known(self.subjects)
        for number, part in enumerate(self.posterior.parts):
            if part.setup.has_clusters and part.scales is not None and self.fitted is not None:
                scales = pooled(part.scales)[:, self.fitted[known[number].curve]]
                known[number] = known[number]._replace(scale=scales)
        return known

    def given(self, sites: dict[int, Sites]) -> "Reading":
        """With those in place of some outcomes' noise."""
        known = list(self.known)
        for outcome, (mean, sd) in sites.items():
            own = known[outcome]
            known[outcome] = own._replace(
                expected=own.expected + mean * _scale(own), scale=sd[None]
            )
        return self.read(known)

    def read(self, known: list[Known]) -> "Reading":
        if self.posterior.setup.has_clusters:
            return Reading(self, known, self.predictor.with_clusters(known, self.subjects))
        return Reading(self, known, self.predictor.under_normal(known, self.subjects))


class Reading(NamedTuple):
    evidence: Evidence
    known: list[Known]
    found: Conditioned

    def of_scores(self, factors: int) -> tuple[Likelihoods, Int[np.ndarray, " subject"]]:
        """For the subjects' first factors, with all else integrated out; and a curve of each."""
        curves = np.unique(self.evidence.rank, return_index=True)[1]
        first = self.evidence.posterior.levels["subject"].start
        own = slice(first, first + factors)
        covariance = self.found.covariance[own, own, curves, 0].T
        whole = np.linalg.inv(covariance + LEAST_DOUBT * np.eye(factors))
        linear = (whole @ self.found.mode[own, curves, 0].T[..., None])[..., 0]
        sizes, axes = np.linalg.eigh(whole)
        precision = axes * (sizes - 1).clip(0)[:, None] @ axes.mT
        return Likelihoods(np.ascontiguousarray(precision.T), linear.T), curves

    def beyond(
        self, scores: Float[np.ndarray, "k subject"]
    ) -> list[Float[np.ndarray, "grid curve"]]:
        """For each outcome, what else is expected of the curves within their clusters, were these
        the subjects' first scores."""
        evidence, first = self.evidence, self.evidence.posterior.levels["subject"].start
        subject = np.unique(evidence.rank, return_inverse=True)[1]
        given, later = (
            np.pad(scores[:, subject, None], ((first, 0), (0, 0), (0, 0))),
            first + len(scores),
        )
        is_free = ~np.isin(np.arange(evidence.posterior.factors), np.arange(first, later))
        known = [x.given(given)._replace(loadings=x.loadings * is_free) for x in self.known]
        mode, rests = evidence.read(known).found.mode, []
        for own in evidence.predictor.outcomes:
            rest = (
                own.curves.loadings[0, own.curves.mesh.on_grid, later:]
                @ mode[later : is_free.size, :, 0]
            )
            paths = own.grid_paths(mode)
            rests.append(rest if paths is None else rest + paths[0])
        return rests

    def of_noise(self, outcome: int) -> Errors:
        known, found, scale = self.known[outcome], self.found, _scale(self.known[outcome])
        sd = np.ones(scale.size) if known.scale is None else known.scale[0]
        design = known.reader @ known.loadings[0] / scale[:, None]
        residual = (known.value - known.expected[0]) / scale
        residual -= (design * found.mode[:, known.curve, 0].T).sum(1)
        variance = np.einsum("rk,klr,rl->r", design, found.covariance[:, :, known.curve, 0], design)
        link = known.link.for_rows(lambda: known.noise_reader, known.side)
        weight = np.ravel(link.row_precision(residual * scale / sd)) + 0 * residual
        left = (1 - weight * variance / sd**2).clip(1e-12)
        shift = (known.expected - self.evidence.known[outcome].expected)[0] / scale
        return Errors(residual / left + shift, (variance / left).clip(LEAST_DOUBT), weight)
