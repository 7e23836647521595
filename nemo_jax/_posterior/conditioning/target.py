"""The density of some subjects' scores given their rows, under some draws of the model.

Each outcome's rows are padded to one number for all curves. Arrays end in (curve, draw), or in
(owner, draw), where an owner is a unit of the outermost level.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from nemo_jax._core.arrays import consecutive
from nemo_jax._core.data import Nesting, first_curves, nestings
from nemo_jax._core.matrices import apply, product
from nemo_jax._core.scores import Elimination, ScoreLikelihood
from nemo_jax._families.base import Derivatives, Link
from nemo_jax._posterior.conditioning.numbers import Numbers
from nemo_jax._posterior.serial import SerialDraws

Scores = Float[np.ndarray, "factor curve draw"]
PerRow = Float[np.ndarray, "slot curve draw"]
PerOwner = Float[np.ndarray, "owner draw"]


class Known(NamedTuple):
    """One outcome's rows. Their predictor is `expected` + `reader` × `loadings` × the scores."""

    link: Link
    curve: Int[np.ndarray, " row"]  # ascending
    value: Float[np.ndarray, " row"]
    side: Int[np.ndarray, " row"]  # -1 or 1 where the truth is below or above the value
    expected: Float[np.ndarray, "draw row"]
    reader: Float[np.ndarray, "row point"]
    loadings: Float[np.ndarray, "draw point factor"]
    noise_reader: Float[np.ndarray, "row grid"]  # for a scale that varies over time
    scale: Float[np.ndarray, "draw row"] | None = None  # of the subject's noise, if that is known
    process: SerialDraws | None = None  # which `reader` reads too

    def of_curves(self, curves: np.ndarray) -> "Known":
        """With only these, numbered from 0 in this order."""
        place = pd.Index(curves).get_indexer(self.curve)
        rows = np.argsort(place, kind="stable")[(place < 0).sum() :]
        return self._replace(
            curve=place[rows],
            value=self.value[rows],
            side=self.side[rows],
            expected=self.expected[:, rows],
            reader=self.reader[rows],
            noise_reader=self.noise_reader[rows],
            scale=None if self.scale is None else self.scale[:, rows],
        )

    def given(self, first: Scores) -> "Known":
        """For the later factors, given the scores on the first."""
        upper, lower = np.split(self.loadings, [len(first)], -1)
        shift = np.einsum("drk,krd->dr", self.reader @ upper, first[:, self.curve])
        return self._replace(expected=self.expected + shift, loadings=lower)

    def slots(self, curves: np.ndarray) -> tuple[Int[np.ndarray, "slot curve"], np.ndarray]:
        """The rows of these curves, padded to one number, and a mark on those that are real."""
        first, last = (np.searchsorted(self.curve, curves, side) for side in ("left", "right"))
        slots = np.arange((last - first).max())[:, None]
        present = slots < last - first
        return np.where(present, first + slots, 0), present


@dataclass(frozen=True)
class Slots:
    """One outcome's rows. Its link is at all slots of all curves, laid flat."""

    link: Link
    present: Bool[np.ndarray, "slot curve 1"]
    side: Int[np.ndarray, "slot curve 1"]
    value: Float[np.ndarray, "slot curve 1"]
    expected: PerRow
    design: Float[np.ndarray, "slot factor curve draw"]  # zero for padding

    @classmethod
    def of(cls, known: Known, curves: np.ndarray, draws: Any) -> "Slots":
        rows, present = known.slots(curves)
        loadings = np.ascontiguousarray(known.loadings[draws].transpose(1, 2, 0))
        design = np.tensordot(known.reader[rows] * present[..., None], loadings, 1).swapaxes(1, 2)
        reader = partial(known.noise_reader.take, rows.ravel(), 0)
        link = known.link.take(draws).for_rows(reader, known.side[rows.ravel()])
        return cls(
            link if known.scale is None else link.scaled(known.scale[draws][:, rows.ravel()]),
            present[..., None],
            known.side[rows][..., None],
            known.value[rows][..., None],
            np.ascontiguousarray(known.expected.T[rows][..., draws]),
            design,
        )

    def take(self, draws: np.ndarray) -> "Slots":
        expected, design = self.expected.take(draws, -1), self.design.take(draws, -1)
        return replace(self, link=self.link.take(draws), expected=expected, design=design)

    def scaled(self, by: Float[np.ndarray, "curve draw"]) -> "Slots":
        """With these curves' noise scales known, unless the link has none that is unknown."""
        if self.link.spread is None:
            return self
        return replace(self, link=self.link.scaled(np.tile(by, (len(self.present), 1)).T))

    def by_link(self, method: Callable[..., Any], *arrays: np.ndarray) -> Any:
        """Call one of the link's methods, whose last argument and result are (draw, row)."""
        *others, last = arrays
        flat = last.reshape(self.present.size, last.shape[-1]).T
        result = method(*(x.ravel() for x in others), flat)

        def unflattened(array: np.ndarray) -> PerRow:
            return np.broadcast_to(array, flat.shape).T.reshape(last.shape)

        return (
            Derivatives(*map(unflattened, result))
            if isinstance(result, tuple)
            else unflattened(result)
        )

    def total(self, by_row: PerRow) -> Float[np.ndarray, "curve draw"]:
        return np.einsum("scd,sc->cd", by_row, self.present[..., 0].astype(float))


class RowLikelihood(NamedTuple):
    """A normal one, for a change c of the `expected` predictor: `linear` c - `curvature` c²/2."""

    curvature: PerRow  # Both are zero for padding.
    linear: PerRow


class MatchedNormal(NamedTuple):
    """A normal likelihood for the scores that matches the rows' at some predictors."""

    likelihood: Sequence[np.ndarray]  # in the form that `Target.normal` takes
    log_likelihood: Float[np.ndarray, "curve draw"]  # of the rows there


class Normal:
    """The scores' posterior under such a likelihood."""

    def __init__(self, target: "Target", likelihood: ScoreLikelihood):
        self.target, self.elimination = target, Elimination(target.levels, likelihood)

    def means(self) -> Scores:
        return self.elimination.means()

    def log_determinants(self) -> PerOwner:
        return self.elimination.log_determinants()

    def resolved(self) -> PerOwner:
        """The degrees of freedom that the scores take up."""
        own = self.elimination.conditionals
        return self.elimination.total([(1 - x.covariance.diagonal()).sum(-1) for x in own])

    def scatter(self, numbers: list[Numbers]) -> Scores:
        """A draw less its mean, from each level's numbers."""
        counts, root = self.target.counts, self.elimination.outer_root()
        *outer, own = (level.normals(count) for level, count in zip(numbers, counts, strict=True))
        scatter = np.zeros((sum(counts), *self.target.shape[1:]))
        for normals, factors in zip(outer, consecutive(counts), strict=False):
            scatter += apply(root[factors], normals)
        scatter[len(root) :] += apply(self.elimination.conditionals[-1].root, own)
        return scatter


@dataclass(frozen=True)
class Target:
    outcomes: Sequence[Slots]
    units: Int[np.ndarray, "level curve"]  # each curve's, counted from 0
    counts: tuple[int, ...]  # of the factors at each level

    @classmethod
    def of(
        cls,
        known: Sequence[Known],
        units: np.ndarray,
        counts: tuple[int, ...],
        curves: np.ndarray,
        draws: Any = slice(None),
    ) -> "Target":
        """Of these curves, which are those of whole owners."""
        return cls(
            [Slots.of(x, curves, draws) for x in known], renumbered(units[:, curves]), counts
        )

    @cached_property
    def levels(self) -> list[Nesting]:
        return nestings(self.units, self.counts)

    @property
    def owner(self) -> Int[np.ndarray, " curve"]:
        return self.units[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the scores."""
        return sum(self.counts), *self.outcomes[0].expected.shape[1:]

    def take(self, draws: np.ndarray) -> Self:
        return replace(self, outcomes=[outcome.take(draws) for outcome in self.outcomes])

    def scaled(self, log_scales: Float[np.ndarray, "outcome owner draw"]) -> "Target":
        pairs = zip(self.outcomes, log_scales, strict=True)
        return replace(self, outcomes=[x.scaled(np.exp(by)[self.owner]) for x, by in pairs])

    def by_owner(self, by_curve: Float[np.ndarray, "curve draw"]) -> PerOwner:
        return (
            by_curve
            if len(self.units) == 1
            else np.add.reduceat(by_curve, first_curves(self.owner))
        )

    def squares(self, scores: Scores) -> PerOwner:
        """The sum over all of an owner's scores, each taken once."""
        total = np.zeros(scores.shape[1:])
        for factors, unit in zip(consecutive(self.counts), self.units, strict=True):
            own = np.einsum("kcd,kcd->cd", scores[factors], scores[factors])
            total += own / np.bincount(unit)[unit, None]
        return self.by_owner(total)

    def changes(self, scores: Scores) -> list[PerRow]:
        """What the scores add to each outcome's predictor."""
        return [apply(x.design.swapaxes(0, 1), scores) for x in self.outcomes]

    def predictors(self, scores: Scores) -> list[PerRow]:
        return [
            x.expected + own for x, own in zip(self.outcomes, self.changes(scores), strict=True)
        ]

    def log_density(self, scores: Scores) -> PerOwner:
        """With the prior's powers of 2π left out, as they are from all densities of scores here."""
        by_curve = sum(
            x.total(x.by_link(x.link.log_likelihood, x.value, predictor))
            for x, predictor in zip(self.outcomes, self.predictors(scores), strict=True)
        )
        return self.by_owner(np.asarray(by_curve)) - self.squares(scores) / 2

    def normal_at(
        self, predictors: Sequence[PerRow], weights: Sequence[PerRow] | None = None
    ) -> MatchedNormal:
        """The predictors need not be those of any scores. `weights` multiply the rows' parts."""
        rows, log_likelihood = [], np.zeros(self.shape[1:])
        for number, (x, predictor) in enumerate(zip(self.outcomes, predictors, strict=True)):
            height, slope, curvature = x.by_link(x.link.expand, x.value, predictor)
            weight = x.present if weights is None else x.present * weights[number]
            slope, curvature = weight * slope, weight * curvature
            rows.append(RowLikelihood(curvature, slope + curvature * (predictor - x.expected)))
            log_likelihood += x.total(height)
        return MatchedNormal(self.summed(rows), log_likelihood)

    def summed(self, rows: Sequence[RowLikelihood]) -> Sequence[np.ndarray]:
        """The likelihood for the scores that each outcome's rows add up to."""
        factors, rest = sum(self.counts), self.shape[1:]
        precision, linear = np.zeros((factors, factors, *rest)), np.zeros((factors, *rest))
        for x, own in zip(self.outcomes, rows, strict=True):
            precision += product(x.design * own.curvature[:, None], x.design)
            linear += apply(x.design, own.linear)
        return precision, linear

    def normal(self, likelihood: Sequence[np.ndarray]) -> Normal:
        precision, linear = likelihood
        return Normal(self, ScoreLikelihood(precision, linear, np.zeros(linear.shape[1:])))

    def informed(self, likelihood: Sequence[np.ndarray], step: Scores) -> PerOwner:
        """The squared length of a step, under a likelihood's precision."""
        return self.by_owner((step * apply(likelihood[0], step)).sum(0))


def renumbered(units: Int[np.ndarray, "level curve"]) -> Int[np.ndarray, "level curve"]:
    """Units that ascend, counted from 0 with no gaps."""
    return np.cumsum(np.diff(units, prepend=units[:, :1] - 1) != 0, 1) - 1
