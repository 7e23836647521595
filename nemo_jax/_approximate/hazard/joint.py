"""The curves and the hazard as one `Estimate`, in which the hazard is a further outcome.

That outcome has a point for each cause and interval, and a term for each cause's records. Its
functions are not free: they follow from the curves' and the coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.data import Data, OutcomeRows
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.scores import Sums
from nemo_jax._approximate.sites import Moments, PerRow
from nemo_jax._core.arrays import sigmoid
from nemo_jax._core.hazard import Hazard
from nemo_jax._families.base import normal_nodes

NODES = 6  # for a step's chance, to a thousandth where the log odds have an sd of 1.5
LEAST_CHANCE = 1e-7  # so that every site has a finite value


@dataclass(frozen=True)
class TrialRows(OutcomeRows):
    """A row for each piece that has any trial. Its value is its number of events."""

    place: Any = ()  # of each row, in the hazard's arrays
    count: Any = 0  # of its trials, the events among them

    @classmethod
    def of(cls, model: Hazard) -> "TrialRows":
        counts = model.trials + model.events
        curve, cause, piece, interval = np.nonzero(np.moveaxis(counts, -1, 0))
        place, (causes, _, intervals, _) = (cause, piece, interval, curve), counts.shape
        is_own = np.arange(causes)[:, None, None] == cause
        regressors = is_own * model.records[:, piece, interval, curve]
        return cls(
            model=None,
            grid=causes * intervals,
            curve=curve.astype(np.int32),
            start=(cause * intervals + interval).astype(np.int32),
            stencil=np.ones((1, curve.size)),
            value=model.events[place],
            regressors=regressors.reshape(causes * len(model.records), curve.size),
            place=place,
            count=counts[place],
        )

    @property
    def quadrature(self) -> np.ndarray:
        return np.zeros(self.grid)


class TrialSites(NamedTuple):
    """They have the slope and the curvature that the log likelihood has on average."""

    weight: PerRow
    value: PerRow

    @classmethod
    def of(cls, rows: TrialRows, mean: PerRow, variance: PerRow) -> "TrialSites":
        chance, change = average_chance(mean, variance)
        weight = rows.count * change
        return cls(weight, mean + (rows.value - rows.count * chance) / weight)


def average_chance(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of an event in a step, over normal log odds; and its derivative in their mean."""
    nodes, masses = normal_nodes(NODES)
    chances = sigmoid(mean + np.multiply.outer(nodes, np.sqrt(variance.clip(0))))
    change = np.tensordot(masses, chances * (1 - chances), 1)
    return np.tensordot(masses, chances, 1), np.maximum(change, LEAST_CHANCE)


@dataclass(frozen=True)
class Tie:
    """The hazard's functions at some curves and coefficients, and their derivatives in both."""

    curves: Estimate
    hazard: Hazard
    normals: Float[np.ndarray, " normal"]

    @cached_property
    def regressors(self) -> Float[np.ndarray, "term interval function"]:
        data, terms = self.curves.data, self.hazard.terms
        unpadded = terms._replace(readers=terms.readers[..., : data.outcomes[0].grid])
        return unpadded.regressors([self.curves.functions[own] for own in data.point_slices])

    @cached_property
    def by_normal(self) -> Float[np.ndarray, "normal point function"]:
        root, terms = self.hazard.root, self.hazard.terms
        linear = terms.functions(root, self.regressors).reshape(
            len(root), -1, self.regressors.shape[-1]
        )
        of_records = root[:, :, 0, terms.of_curves.stop :].reshape(len(root), -1, 1)
        return np.concatenate([linear, of_records * np.eye(1, linear.shape[-1])], 1)

    @cached_property
    def by_curves(self) -> Float[np.ndarray, "point curve_point"]:
        stencils = self.hazard.terms.stencils(self.hazard.coefficients(self.normals))
        stencils = np.concatenate(stencils[..., : self.curves.data.outcomes[0].grid], -1)
        stencils = stencils.reshape(-1, stencils.shape[-1])
        return np.pad(stencils, ((0, self.by_normal.shape[1] - len(stencils)), (0, 0)))

    @cached_property
    def functions(self) -> Float[np.ndarray, "point function"]:
        functions, offsets = np.tensordot(self.normals, self.by_normal, 1), self.hazard.offsets
        offsets = np.tile(offsets, len(self.hazard.trials))
        functions[: offsets.size, 0] += offsets
        return functions


class Followed:
    """The subjects' trials with their sites, beside their rows of the curves."""

    def __init__(self, data: Data, hazard: Hazard):
        self.rows = TrialRows.of(hazard)
        self.data = replace(data, outcomes=(*data.outcomes, self.rows))
        log_odds = hazard.offsets[self.rows.place[2]]
        self.sites = TrialSites.of(self.rows, log_odds, np.zeros_like(log_odds))

    def estimate(self, tie: Tie) -> Estimate:
        """The mean field gives the hazard's functions no variance."""
        curves = tie.curves
        sites: Any = [*curves.sites, self.sites]
        return replace(
            curves,
            data=self.data,
            sites=sites,
            processes=[None] * len(sites),
            functions=np.vstack([curves.functions, tie.functions]),
            variances=np.pad(curves.variances, ((0, 0), (0, self.rows.cells[0].size))),
        )

    def update(self, moments: Moments, pace: float) -> None:
        (weight, value), new = self.sites, TrialSites.of(self.rows, moments.mean, moments.variance)
        mixed = weight + pace * (new.weight - weight)
        linear = weight * value + pace * (new.weight * new.value - weight * value)
        self.sites = TrialSites(mixed, linear / mixed)

    def quadratic(self, sums: Sums) -> "Quadratic":
        second = sums.second[..., self.data.cell_slices[-1]]
        return Quadratic(self.rows.dense(second), sums.first[:, self.data.point_slices[-1]].T)


class Quadratic(NamedTuple):
    """The expected log likelihood of the sites, in the hazard's functions."""

    curvature: Float[np.ndarray, "function function point point"]
    linear: Float[np.ndarray, "point function"]

    def times(self, functions: Float[np.ndarray, "*batch point function"]) -> np.ndarray:
        return np.tensordot(functions, self.curvature, ((-1, -2), (1, 3))).mT

    def gradient(self, functions: Float[np.ndarray, "point function"]) -> np.ndarray:
        return self.linear - self.times(functions)
