"""The unknowns of the model, in standardised units: one point of a chain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nemo_jax._core.arrays import consecutive, join
from nemo_jax._core.data import Evidence
from nemo_jax._core.hazard import PerTrial
from nemo_jax._core.noise import NoiseParameters
from nemo_jax._core.priors import Basis, ProcessPrior
from nemo_jax.gibbs._model.evidence import Observed
from nemo_jax.gibbs._model.problem import Problem

MEAN = 0  # the column of `Parameters.functions`
_NOTHING: Any = np.zeros((1, 0, 1))


class Parameters(NamedTuple):
    """What one outcome has to itself."""

    functions: Float[Array, "grid function"]  # the mean, and then each level's loadings
    length_index: Int[Array, "function"]  # into the prior's table of length scales
    amplitude: Float[Array, "function"]
    effects: Float[Array, "grid covariate"]  # beyond loadings × slopes; no columns unless free
    coefficients: Float[Array, "coefficient"]  # of all time-varying terms, in order
    noise: NoiseParameters
    nuisance: Float[Array, "nuisance"]  # the family's parameters, such as cut points
    # Of the serial process. Without one, both have a first axis of no length. The defaults are
    # for the chains in a pickle of release 0.3.
    serial: Float[Array, "parameter"] = _NOTHING[..., 0]
    paths: Float[Array, "grid curve"] = _NOTHING

    def basis(self, process: ProcessPrior, column: Array | int) -> Basis:
        """The prior of one function, at its present length scale and amplitude."""
        return process.basis(self.length_index[column], self.amplitude[column])


class Scores(NamedTuple):
    """One level's scores, which all outcomes share: deviations + slopes × covariates."""

    deviations: Float[Array, "factor unit"]
    slopes: Float[Array, "factor covariate"]
    variance: Float[Array, "factor"]  # of both under the prior; 1 except in the paper's sampler


class Imputed(NamedTuple):
    """A time-varying covariate with its gaps filled, and the unknowns of the model for it."""

    values: Float[Array, "cell"]
    model: "Position"


class Hidden(NamedTuple):
    """Subjects who had the event too early to enter. They take the places of padding."""

    source: Int[Array, "curve"]  # whose covariates, cluster and entry each has; or else itself
    counted: Float[Array, "curve"]  # 1 for these subjects and for the real ones
    trials: PerTrial  # of these subjects alone
    events: PerTrial


class Position(NamedTuple):
    """The tuples follow those of the `Problem`. A "point" is one of any outcome's grid."""

    outcomes: tuple[Parameters, ...]
    levels: tuple[Scores, ...]
    imputed: tuple[Imputed, ...] = ()
    # Each outcome's auxiliary variables. A sweep draws them, uses them and then drops them.
    augmented: tuple[Observed, ...] = ()
    # The standard normals behind a hazard's coefficients, if the problem has one.
    hazard: tuple[Float[Array, "normal"], ...] = ()
    # Given its auxiliary variables, its evidence about each outcome's curves, with a σ of 1.
    pulls: tuple[Evidence, ...] = ()
    hidden: Hidden | None = None  # until they have joined the problem

    @property
    def functions(self) -> Float[Array, "point function"]:
        return jnp.concatenate([outcome.functions for outcome in self.outcomes])

    @property
    def effects(self) -> Float[Array, "point covariate"]:
        return jnp.concatenate([outcome.effects for outcome in self.outcomes])

    @property
    def sigmas(self) -> Float[Array, "outcome"]:
        return jnp.stack([outcome.noise.sigma for outcome in self.outcomes])

    @property
    def slopes(self) -> Float[Array, "factor covariate"]:
        """Of all levels."""
        return join([level.slopes for level in self.levels])

    def factors(self, level: int) -> slice:
        """Where a level's factors are among those of all levels."""
        return consecutive(scores.variance.shape[-1] for scores in self.levels)[level]

    def columns(self, level: int) -> slice:
        """Where a level's loadings are among the functions."""
        factors = self.factors(level)
        return slice(1 + factors.start, 1 + factors.stop)

    def loadings(self, level: int) -> Float[Array, "point factor"]:
        columns = self.columns(level)
        return jnp.concatenate([outcome.functions[:, columns] for outcome in self.outcomes])

    def scores(self, problem: Problem) -> Float[Array, "factor curve"]:
        """Each curve's scores on the factors of all levels."""
        by_level = [
            problem.at_curves(level, scores.deviations) + scores.slopes @ problem.covariates
            for level, scores in enumerate(self.levels)
        ]
        return join(by_level)

    def by_outcome(self, values: Float[Array, "point *rest"]) -> list[Float[Array, "grid *rest"]]:
        """Values at all points, cut into the outcomes' grids."""
        return [values[own] for own in consecutive(len(x.functions) for x in self.outcomes)]

    def with_outcomes(self, numbers: Sequence[int], parameters: Sequence[Parameters]) -> "Position":
        changed = dict(zip(numbers, parameters, strict=True))
        outcomes = (changed.get(number, old) for number, old in enumerate(self.outcomes))
        return self._replace(outcomes=tuple(outcomes))

    def with_outcome(self, number: int, **changes: Any) -> "Position":
        return self.with_outcomes([number], [self.outcomes[number]._replace(**changes)])

    def with_scores(self, level: int, **changes: Any) -> "Position":
        levels = list(self.levels)
        levels[level] = levels[level]._replace(**changes)
        return self._replace(levels=tuple(levels))

    def with_functions(self, functions: Float[Array, "point function"]) -> "Position":
        pairs = zip(self.outcomes, self.by_outcome(functions), strict=True)
        return self._replace(outcomes=tuple(old._replace(functions=new) for old, new in pairs))

    def with_effects(self, effects: Float[Array, "point covariate"]) -> "Position":
        pairs = zip(self.outcomes, self.by_outcome(effects), strict=True)
        return self._replace(outcomes=tuple(old._replace(effects=new) for old, new in pairs))

    def with_loadings(self, level: int, loadings: Float[Array, "point factor"]) -> "Position":
        columns, outcomes = self.columns(level), []
        for outcome, piece in zip(self.outcomes, self.by_outcome(loadings), strict=True):
            before = outcome.functions[:, : columns.start]
            after = outcome.functions[:, columns.stop :]
            outcomes.append(outcome._replace(functions=join([before, piece, after], 1)))
        return self._replace(outcomes=tuple(outcomes))

    def transformed(self, level: int, on_loadings: Array, on_scores: Array) -> "Position":
        """With a level's Λ replaced by ΛA and its η by Bη. The curves stay if B = A⁻¹."""
        scores = self.levels[level]
        return self.with_loadings(level, self.loadings(level) @ on_loadings).with_scores(
            level, deviations=on_scores @ scores.deviations, slopes=on_scores @ scores.slopes
        )

    def rotated(self, level: int, rotation: Float[Array, "factor factor"]) -> "Position":
        """The same curves, with a level's loadings multiplied by an orthogonal matrix."""
        return self.transformed(level, rotation, rotation.T)
