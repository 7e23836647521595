"""Subgroups of subjects: how many there are, and their distribution.

A subject's leading scores are a class's normal, plus slopes on the covariates that all classes
share. The slopes are found anew, since the fit's effects take up any difference that covariates
make to the classes' shares.

A mixture that fits better than one normal is no proof of subgroups, for skew alone does that (Bauer
and Curran 2003). So classes must also be distinct: see `separation`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, islice, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, xlogy

from nemo_jax._posterior.distributions.mixture import (
    Likelihoods,
    Mixture,
    Within,
    maximise,
    sample,
    update,
)
from nemo_jax._posterior.population.separation import has_dip, lead_over_unimodal

MOST_CLASSES, SUBJECTS_A_CLASS = 8, 10
PATIENCE = 2  # further counts that are tried after the one with the best BIC
LEAST_MEMBERS, LEAST_SHARE = 5, 0.02  # A class with less is a few outliers.
LEAST_SEPARATION = 0.9  # the probability of the dips
# Classes that BIC gives one covariance may still differ in it. In their draws, the common one
# counts as so many members of each.
COMMON_FIRMNESS = 5.0
CLOSE_BIC, CLOSE_LEAD = 2.0, 1.0  # Both are about what another seed changes them by.
SLOPE_VARIANCE = 25.0  # of the prior, for a unit of a standardised covariate
DIRECTIONS = 200  # in which a class is looked at for a place to split it
SMALLER_PARTS = (0.02, 0.15, 0.35, 0.5)  # of a class. Each range between these gives one start.
MOST_GROUPINGS = 3  # columns, each of which adds twice as many starts again
TRIAL_STEPS = 12  # of EM, after which only the best start goes on


class Classes(NamedTuple):
    """Several at once, as for a `Mixture`."""

    shares: Float[np.ndarray, "each class"]
    means: Float[np.ndarray, "each class k"]
    roots: Float[np.ndarray, "each class k k"]
    slopes: Float[np.ndarray, "each k column"]

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.shares, self.means, self.roots)

    def within(self, data: Likelihoods, design: Float[np.ndarray, "column unit"]) -> Within:
        return Within.of(
            self.mixture, data.beyond(self.slopes @ design)[0] if design.size else data
        )

    def largest_first(self) -> "Classes":
        order = np.argsort(-self.shares.mean(0), kind="stable")
        return Classes(
            self.shares[:, order], self.means[:, order], self.roots[:, order], self.slopes
        )


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best fit with some number of classes."""

    search: "Search"
    mode: Classes
    log_likelihood: float
    is_common: bool  # whether the classes have one covariance

    @property
    def count(self) -> int:
        return self.mode.mixture.classes

    @property
    def parameters(self) -> int:
        size, covariances = self.mode.means.shape[-1], 1 if self.is_common else self.count
        of_classes = self.count * (1 + size) - 1 + covariances * size * (size + 1) // 2
        return of_classes + self.mode.slopes.size

    @property
    def bic(self) -> float:
        return self.parameters * np.log(self.search.data.units) - 2 * self.log_likelihood

    @property
    def entropy(self) -> float:
        """How sure membership is, from 0 to 1 (Ramaswamy et al. 1993). One class has none."""
        [chances] = self.mode.within(self.search.data, self.search.design).members(None)
        return 1 + xlogy(chances, chances).sum(0).mean() / (np.log(self.count) or np.nan)

    @property
    def scores(self) -> Float[np.ndarray, "k unit"]:
        """The subjects' expected ones, given their values."""
        mode, design = self.mode, self.search.design
        within = mode.within(self.search.data, design)
        own = mode.means[0, ..., None] + np.einsum("ckl,lcn->ckn", mode.roots[0], within.mean[:, 0])
        return np.einsum("cn,ckn->kn", within.members(None)[0], own) + mode.slopes[0] @ design

    @cached_property
    def draws(self) -> Classes:
        [shares], _, [roots] = self.mode.mixture
        prior = Mixture.vague(self.count, self.search.size)
        if self.count > 1:
            pooled = np.linalg.cholesky(np.tensordot(shares, roots @ roots.mT, 1))
            prior = prior._replace(roots=np.broadcast_to(pooled, prior.roots.shape))
        firmness = COMMON_FIRMNESS if self.is_common and self.count > 1 else 0.0
        if self.search.is_common and self.count > 1:
            firmness = self.search.data.units
        step = partial(self.search.update, prior, firmness)
        return sample(self.mode, step, np.random.default_rng(0)).largest_first()

    @cached_property
    def separation(self) -> float:
        """The probability that the density dips between every two classes."""
        dips = [has_dip(self.draws.mixture, pair) for pair in self._pairs]
        return float(np.all(dips, 0).mean()) if dips else np.nan

    @cached_property
    def over_unimodal(self) -> float:
        """The least by which two classes beat any density with one mode, in log likelihood."""
        within = self.mode.within(self.search.data, self.search.design)
        leads = (lead_over_unimodal(self.mode.mixture, within, pair) for pair in self._pairs)
        return min(leads, default=np.nan)

    @property
    def _pairs(self) -> list[list[int]]:
        return list(map(list, combinations(range(self.count), 2)))

    @property
    def smallest(self) -> float:
        return float(self.mode.shares.min())

    @property
    def is_large(self) -> bool:
        return self.smallest >= max(LEAST_SHARE, LEAST_MEMBERS / self.search.data.units)

    @property
    def is_distinct(self) -> bool:
        if self.count == 1:
            return True
        return self.is_large and self.over_unimodal > 0 and self.separation >= LEAST_SEPARATION


class Search:
    """Each number of classes starts from the one before, with a class split in two."""

    def __init__(
        self,
        data: Likelihoods,
        design: Float[np.ndarray, "column unit"],
        is_common: bool = False,
        enough: int = MOST_CLASSES,
    ):
        """With `is_common`, classes must share a covariance. No more than `enough` are `tried`."""
        self.is_common, self._enough = is_common, enough
        self.data, self.design, self.size = data, design, len(data.linear)
        self.most = (
            int(np.clip(data.units // SUBJECTS_A_CLASS, 1, MOST_CLASSES)) if self.size else 1
        )
        start = Classes(*Mixture.vague(1, self.size), np.zeros((1, self.size, len(design))))
        self._found = [self._fitted(start, is_common=True)]

    def of(self, count: int) -> Candidate:
        while len(self._found) < count:
            last = self._found[-1]
            starts = Classes(*map(np.array, zip(*self._splits(last.mode), strict=True)))
            start = self._fitted(starts, last.is_common, TRIAL_STEPS).mode
            kinds = [True] if self.is_common else [True, False]
            self._found.append(min((self._fitted(start, kind) for kind in kinds), key=_bic))
        return self._found[count - 1]

    @cached_property
    def tried(self) -> list[Candidate]:
        tried = [self.of(1)]
        while len(tried) < min(self.most, self._enough, min(tried, key=_bic).count + PATIENCE):
            tried.append(self.of(len(tried) + 1))
        return tried

    @cached_property
    def chosen(self) -> Candidate:
        """Of those whose classes are distinct, the one with the best BIC."""
        return next(x for x in sorted(self.tried, key=_bic) if x.is_distinct)

    @property
    def is_close(self) -> bool:
        """Whether chance could well have given another count."""
        chosen = self.chosen
        rivals = (x for x in self.tried if x is not chosen and x.bic < chosen.bic + CLOSE_BIC)
        is_near = (
            x.count == 1 or (x.is_large and x.over_unimodal > -CLOSE_LEAD and x.separation > 0.5)
            for x in rivals
        )
        return chosen.over_unimodal < CLOSE_LEAD or any(is_near)

    def update(
        self, prior: Mixture, firmness: float, classes: Classes, rng: np.random.Generator | None
    ) -> tuple[Classes, np.ndarray]:
        """An `Update` of the mixture, and then of the slopes with the scores integrated out."""
        if not classes.slopes.size:
            mixture, heights = update(prior, self.data, classes.mixture, rng, firmness)
            return Classes(*mixture, classes.slopes), heights
        data, taken = self.data.beyond(classes.slopes @ self.design)
        mixture, heights = update(prior, data, classes.mixture, rng, firmness)
        within, inverses = Within.of(mixture, data), np.linalg.inv(mixture.roots)
        belongs, each = within.members(rng), len(heights)
        resolved = belongs * (np.eye(self.size)[..., None, None, None] - within.covariance)
        pairs = (self.design[:, None] * self.design).reshape(-1, data.units).T
        precision = np.einsum("ecak,abecq,ecbl->eklq", inverses, resolved @ pairs, inverses)
        precision = precision.reshape(each, self.size, self.size, len(self.design), -1).swapaxes(
            2, 3
        )
        precision = precision.reshape(each, classes.slopes[0].size, -1)
        precision = precision + np.eye(precision.shape[-1]) / SLOPE_VARIANCE
        gradient = np.einsum("ecak,aecp->ekp", inverses, belongs * within.mean @ self.design.T)
        gradient = (gradient - classes.slopes / SLOPE_VARIANCE).reshape(each, -1, 1)
        if rng is not None:
            gradient += np.linalg.cholesky(precision) @ rng.normal(size=gradient.shape)
        change = np.linalg.solve(precision, gradient).reshape(classes.slopes.shape)
        return Classes(*mixture, classes.slopes + change), heights + taken

    def _fitted(self, starts: Classes, is_common: bool, *steps: int) -> Candidate:
        prior = Mixture.vague(starts.mixture.classes, self.size)
        step = partial(self.update, prior, np.inf if is_common else 0.0)
        return Candidate(self, *maximise(starts, step, *steps), is_common)

    def _splits(self, mode: Classes) -> Iterator[tuple[np.ndarray, ...]]:
        """The arrays of starts with one more class. The first split finds the slopes anew."""
        within, ([shares], [means], [roots], [slopes]) = mode.within(self.data, self.design), mode
        member = within.log_evidence[0].argmax(0)
        for old in np.flatnonzero(np.bincount(member) > self.size + 2):
            values = roots[old] @ within.mean[:, 0, old, member == old]
            doubt = within.covariance[:, :, 0, old, member == old].mean(-1)
            design = self.design[:, member == old] * (shares.size == 1)
            for is_apart in _marks(within.mean[:, 0, old, member == old], design):
                columns = np.vstack([is_apart, ~is_apart, design])
                fitted = np.linalg.lstsq(columns.T, values.T)[0]
                gaps = values - fitted.T @ columns
                covariance = gaps @ gaps.T / is_apart.size + roots[old] @ doubt @ roots[old].T
                halves = (
                    shares[old] * columns[:2].mean(1),
                    means[old] + fitted[:2],
                    np.linalg.cholesky([covariance, covariance]),
                )
                kept = (np.delete(x, old, 0) for x in (shares, means, roots))
                yield *map(np.concatenate, zip(kept, halves, strict=True)), slopes + fitted[2:].T


def _bic(candidate: Candidate) -> float:
    return candidate.bic


def _marks(values: Float[np.ndarray, "k unit"], design: np.ndarray) -> Iterator[np.ndarray]:
    """On one part of a split: of everyone, or of one group, since a class may be in that alone."""
    yield from _cuts(values)
    two_valued = (column for column in design if np.unique(column).size == 2)
    for column in islice(two_valued, MOST_GROUPINGS):
        for group in (np.flatnonzero(column == value) for value in np.unique(column)):
            for is_apart in _cuts(values[:, group]) if group.size >= SUBJECTS_A_CLASS else ():
                yield np.isin(np.arange(column.size), group[is_apart])


def _cuts(values: Float[np.ndarray, "k unit"]) -> Iterator[np.ndarray]:
    """Marks on one side of a plane, where the sides lie further apart than a normal's would."""
    size, units = values.shape
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, size))
    along = directions @ (values - values.mean(1, keepdims=True))
    along /= along.std(1, keepdims=True) + 1e-300
    order, share = along.argsort(1), np.arange(1, units) / units
    sums = np.take_along_axis(along, order, 1).cumsum(1)[:, :-1] / units
    excess = (sums**2 - np.exp(-(ndtri(share) ** 2)) / (2 * np.pi)) / (share * (1 - share))
    for low, high in pairwise(SMALLER_PARTS):
        if (allowed := (low < share) & (share <= high)).any():
            best = np.where(allowed, excess, -np.inf).argmax()
            direction, last = np.unravel_index(best, excess.shape)
            yield np.isin(np.arange(units), order[direction, : last + 1])
