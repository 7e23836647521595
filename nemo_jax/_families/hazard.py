"""An event in time, as a binary value for each stretch of time in which a subject is at risk.

The odds of the event in a stretch of length e are e · exp(f). As stretches shorten, f becomes the
log of the hazard, so it means the same whatever their lengths. A probit's f would not.

A row's value is its stretch's length: positive if the event came in it, and otherwise negative.
"""

from typing import Any

import numpy as np

from nemo_jax._core.arrays import Array, namespace
from nemo_jax._core.likelihood import PerRow, Variates
from nemo_jax._families.logit import Logit, LogitLink
from nemo_jax._table.roles.endpoint import STATUS


def _as_binary(value: Any, predictor: Any) -> tuple[Any, Any]:
    """Whether the event came, and its log odds. Padding has the value 0."""
    xp = namespace(value)
    return (value > 0).astype(value.dtype), predictor + xp.log(xp.where(value == 0, 1, abs(value)))


class HazardLink(LogitLink):
    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return super().log_likelihood(*_as_binary(value, predictor))


class StepsLink(LogitLink):
    """For `_core.hazard`. A row's value is 1 for an event, or minus the steps passed."""

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return abs(value) * super().log_likelihood(value > 0, predictor)


class Hazard(Logit):
    accepts = STATUS
    link, scale = HazardLink, "log hazard"

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return super().log_likelihood(*_as_binary(value, predictor), nuisance)

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return super().slope(*_as_binary(value, predictor), nuisance)

    def augment(
        self, random: Variates, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow]:
        happened, log_odds = _as_binary(value, predictor)
        observed, weight = super().augment(random, happened, log_odds, nuisance)
        return observed + predictor - log_odds, weight

    def augmented_precision(
        self, value: np.ndarray, predictor: np.ndarray, nuisance: np.ndarray
    ) -> np.ndarray:
        return super().augmented_precision(*_as_binary(value, predictor), nuisance)

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        """Events less their expected number. Lengths are in units in which the crude rate is 1."""
        return 2 * ((value > 0) - abs(value))
