"""The hazard of an event that reads the curves as they are at the time (Wulfsohn and Tsiatis 1997).

Follow-up is cut into *intervals*, and those into a few *steps*. Each step at risk is a trial for
each *cause*, whose log odds in an interval are

    ψ = offset + Σ_term coefficient × regressor

The *terms* are a baseline, the covariates, each outcome's value and perhaps its slope, and then any
*records*: an outcome's last recorded value, and how fresh it is. Steps are short, so odds ratios
are hazard ratios. An interval is one *piece*, unless there are records, which change between steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._core.arrays import Array, join, log_sigmoid, namespace, sigmoid

Coefficients = Float[Array, "*draw cause interval term"]
PerTrial = Float[Array, "cause piece interval curve"]

ALWAYS = -1  # in place of an option's number


class Terms(NamedTuple):
    """All but the records. Each is linear in a curve's weights: 1, its design, and its scores."""

    covariates: Float[Array, "covariate column"]  # from the design's columns
    readers: Float[Array, "outcome kind interval grid"]  # the kinds are the value and the slope
    centres: Float[Array, "outcome kind interval"]  # which are subtracted from what is read
    bands: Int[
        Array, "band"
    ]  # 0, 1, ...: as many as the neighbouring points that an interval reads

    @property
    def of_curves(self) -> slice:
        """Where the terms that read the curves are among all."""
        first = 1 + len(self.covariates)
        return slice(first, first + self.readers.shape[0] * self.readers.shape[1])

    def regressors(
        self, functions: Sequence[Float[Array, "*draw grid function"]]
    ) -> Float[Array, "*draw term interval function"]:
        """From each outcome's mean, effects and loadings, side by side."""
        xp, (*draws, _, count) = namespace(*functions, self.readers), functions[0].shape
        first, columns = xp.eye(1, count, dtype=self.readers.dtype), self.covariates.shape[1]
        fixed = join([first, xp.pad(self.covariates, ((0, 0), (1, count - 1 - columns)))])
        read = [
            readers @ own[..., None, :, :] - centres[..., None] * first
            for readers, centres, own in zip(self.readers, self.centres, functions, strict=True)
        ]
        shape = *draws, len(fixed), self.readers.shape[2], count
        return join([xp.broadcast_to(fixed[:, None], shape), *read], -3)

    def functions(
        self, coefficients: Coefficients, regressors: Float[Array, "*draw term interval function"]
    ) -> Float[Array, "*draw cause interval function"]:
        """What a curve's weights are multiplied by, to give these terms' part of the log odds."""
        xp, own = namespace(coefficients, regressors), coefficients[..., : self.of_curves.stop]
        return xp.einsum("...cjt,...tjf->...cjf", own, regressors)

    def stencils(self, coefficients: Coefficients) -> Float[Array, "outcome cause interval grid"]:
        """The weights with which the log odds read each outcome's curve."""
        own = coefficients[..., self.of_curves]
        own = own.reshape(*own.shape[:2], *self.readers.shape[:2])
        return namespace(own, self.readers).einsum("cjok,okjg->ocjg", own, self.readers)


class Hazard(NamedTuple):
    """The data and the prior. Its *options* are the parts that the data must show to be needed."""

    trials: PerTrial  # the steps that passed without that cause
    events: PerTrial
    records: Float[Array, "term piece interval curve"]  # of all outcomes, or of none
    # With late entry, the steps before it, which are among the trials too. Otherwise it is empty.
    before: Float[Array, "interval curve"]
    room: Float[Array, ""]  # for those who never lived to enter, as a multiple of the curves
    terms: Terms
    offsets: Float[Array, "interval"]
    root: Float[Array, "normal cause interval term"]  # the coefficients are standard normals × this
    option: Int[Array, "normal"]  # that each belongs to

    @property
    def has_late_entry(self) -> bool:
        return len(self.before) > 0

    @property
    def options(self) -> int:
        return int(self.option.max()) + 1

    def in_use(self, sizes: Sequence[float]) -> Float[np.ndarray, " normal"]:
        """Each normal's multiplier, if the options have these sizes. Those left out have 0."""
        return np.r_[sizes, np.zeros(self.options - len(sizes)), 1][self.option]

    def chosen(self, sizes: Sequence[float]) -> "Hazard":
        """With the options at these sizes, and none left to choose."""
        scales, linear = self.in_use(sizes).astype(self.root.dtype), self.terms.of_curves.stop
        root = (scales[:, None, None, None] * self.root)[scales > 0]
        hazard = self._replace(root=root, option=np.full(len(root), ALWAYS, np.int32))
        if root[..., linear:].any():
            return hazard
        trials, events = (x.sum(1, keepdims=True) for x in (self.trials, self.events))
        return hazard._replace(
            trials=trials, events=events, records=self.records[:0, :1], root=root[..., :linear]
        )

    def coefficients(self, normals: Float[Array, "*draw normal"]) -> Coefficients:
        return namespace(normals, self.root).tensordot(normals, self.root, 1)

    def log_odds(
        self, coefficients: Coefficients, linear: Float[Array, "cause interval curve"]
    ) -> PerTrial:
        """From the part that `Terms.functions` gives."""
        log_odds = (linear + self.offsets[:, None])[:, None]
        for number, records in enumerate(self.records, self.terms.of_curves.stop):
            log_odds = log_odds + coefficients[:, None, :, number, None] * records
        return log_odds

    def log_likelihood(self, log_odds: PerTrial) -> PerTrial:
        return self.events * log_odds + (self.trials + self.events) * log_sigmoid(-log_odds)

    def slopes(self, log_odds: PerTrial) -> PerTrial:
        """Of the log likelihood."""
        return self.events - (self.trials + self.events) * sigmoid(log_odds)

    def curvatures(self, log_odds: PerTrial) -> PerTrial:
        chance = sigmoid(log_odds)
        return (self.trials + self.events) * chance * (1 - chance)

    def on_normals(self, gradient: Coefficients) -> Float[Array, "normal"]:
        return namespace(gradient).tensordot(self.root, gradient, 3)

    def values(self, linear: Float[Array, "term interval curve"]) -> Array:
        """(term, piece, interval, curve): those of the `Terms`, and then the records."""
        shape = len(linear), *self.trials.shape[1:]
        return join([namespace(linear).broadcast_to(linear[:, None], shape), self.records])

    def information(
        self, curvatures: PerTrial, linear: Float[Array, "term interval curve"]
    ) -> Float[Array, "normal normal"]:
        """About the normals, were the terms known to have these values."""
        xp, values = namespace(curvatures, linear), self.values(linear)
        values = xp.moveaxis(values, 2, 0).reshape(values.shape[2], len(values), -1)
        weights = xp.moveaxis(curvatures, 2, 1).reshape(len(curvatures), len(values), 1, -1)
        blocks = (weights * values) @ values.mT
        applied = (self.root[..., None, :] @ blocks).reshape(len(self.root), -1)
        return applied @ self.root.reshape(len(self.root), -1).T
