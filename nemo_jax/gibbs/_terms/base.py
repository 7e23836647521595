"""What the sweep asks of a term in a time-varying covariate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from nemo_jax.gibbs._layout import Local
from nemo_jax.gibbs._problem import Problem


class Belief(NamedTuple):
    """What a covariate's own model says of some of its cells, and noise to draw them with."""

    predictor: Float[Array, "*cell"]
    sigma: Float[Array, ""] | None  # None for a binary covariate
    normal: Float[Array, "*cell"]

    def draw(self, curvature: Array, linear: Array) -> Array:
        """z from its model's law times the response's likelihood, exp(linear z - curvature z²/2)."""
        if self.sigma is None:
            log_odds = _probit_log_odds(self.predictor) + linear - curvature / 2
            return (log_odds > _probit_log_odds(self.normal)).astype(log_odds.dtype)
        precision = self.sigma**-2 + curvature
        mean = (self.predictor / self.sigma**2 + linear) / precision
        return mean + self.normal / jnp.sqrt(precision)


def _probit_log_odds(x: Array) -> Array:
    """Of a standard normal, this is a standard logistic."""
    minor = log_ndtr(-jnp.abs(x))
    return jnp.sign(x) * (jnp.log1p(-jnp.exp(minor)) - minor)


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """A contribution to the predictor that is linear both in its coefficients and the covariate.

    The covariate's "cells" are the rows of its own model: the times when it was recorded, and the
    times when the term needs it.
    """

    model: Problem
    missing: Bool[Array, "cell"]
    feedback: Float[Array, ""]  # 1 if the response informs the missing cells, else 0

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def layout(self) -> dict[str, Local]:
        """Where subjects lie in the arrays that this kind of term adds."""

    @abstractmethod
    def design(self, problem: Problem, values: Float[Array, "cell"]) -> Float[Array, "row size"]:
        """The design matrix on the response's rows."""

    @abstractmethod
    def contribution(
        self, problem: Problem, values: Float[Array, "cell"], coefficients: Float[Array, "size"]
    ) -> Float[Array, "row"]:
        """The design matrix times the coefficients, without forming it."""

    @abstractmethod
    def impute(
        self,
        problem: Problem,
        values: Float[Array, "cell"],
        coefficients: Float[Array, "size"],
        belief: Belief,
        residual: Float[Array, "row"],
        weight: Float[Array, "row"],
    ) -> Float[Array, "cell"]:
        """Redraw the missing cells, given the response's residuals and their precisions."""
