"""The density of some subjects' scores given their rows, under some draws of the model.

Each outcome's rows are padded to one number for all curves. Arrays end in (curve, draw), or in
(owner, draw), where an owner is a unit of the outermost level.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nemo_jax._core.arrays import consecutive
from nemo_jax._core.data import Nesting, first_curves, nestings
from nemo_jax._core.matrices import apply, product
from nemo_jax._core.scores import Elimination, ScoreLikelihood
from nemo_jax._families.base import Derivatives, Link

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
        first, last = (np.searchsorted(known.curve, curves, side) for side in ("left", "right"))
        slots = np.arange((last - first).max())[:, None]
        present = slots < last - first
        rows = np.where(present, first + slots, 0)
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

    def change(self, scores: Scores) -> PerRow:
        """What the scores add to the predictor."""
        return apply(self.design.swapaxes(0, 1), scores)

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


class MatchedNormal(NamedTuple):
    """A normal likelihood for the scores that matches the rows' at some predictors."""

    likelihood: ScoreLikelihood
    log_likelihood: Float[np.ndarray, "curve draw"]  # of the rows there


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

    def take(self, draws: np.ndarray) -> "Target":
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

    def predictors(self, scores: Scores) -> list[PerRow]:
        return [outcome.expected + outcome.change(scores) for outcome in self.outcomes]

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
        factors, *rest = self.shape
        precision, linear = np.zeros((factors, factors, *rest)), np.zeros(self.shape)
        log_likelihood = np.zeros(rest)
        for number, (x, predictor) in enumerate(zip(self.outcomes, predictors, strict=True)):
            height, slope, curvature = x.by_link(x.link.expand, x.value, predictor)
            if weights is not None:
                slope, curvature = weights[number] * slope, weights[number] * curvature
            precision += product(x.design * curvature[:, None], x.design)
            linear += apply(x.design, slope + curvature * (predictor - x.expected))
            log_likelihood += x.total(height)
        return MatchedNormal(ScoreLikelihood(precision, linear, np.zeros(rest)), log_likelihood)

    def eliminate(self, likelihood: ScoreLikelihood) -> Elimination:
        return Elimination(self.levels, likelihood)


def renumbered(units: Int[np.ndarray, "level curve"]) -> Int[np.ndarray, "level curve"]:
    """Units that ascend, counted from 0 with no gaps."""
    return np.cumsum(np.diff(units, prepend=-1) != 0, 1) - 1
