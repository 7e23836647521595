"""What the sweep asks of a term in a time-varying covariate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from nemo_jax.gibbs._model.problem import Outcome


class Belief(NamedTuple):
    """What a covariate's model says of its cells, with the noise to draw them folded in."""

    lead: Float[Array, "*cell"]  # binary: the log odds plus a logistic; else: the predictor
    normal: Float[Array, "*cell"]
    sigma: Float[Array, ""] | None  # None for a binary covariate

    @classmethod
    def of(cls, predictor: Array, normal: Array, sigma: Array | None) -> "Belief":
        if sigma is not None:
            return cls(predictor, normal, sigma)
        # The probit log odds of a standard normal is a standard logistic.
        return cls(_probit_log_odds(predictor) + _probit_log_odds(normal), normal, None)

    def draw(self, curvature: Array, linear: Array) -> Array:
        """z from its model's law times the response's likelihood, exp(bz - az²/2)."""
        if self.sigma is None:
            return (self.lead + linear - curvature / 2 > 0).astype(linear.dtype)
        precision = self.sigma**-2 + curvature
        return (self.lead / self.sigma**2 + linear) / precision + self.normal / jnp.sqrt(precision)


def _probit_log_odds(x: Array) -> Array:
    minor = erfc(jnp.minimum(jnp.abs(x), 12).astype(jnp.float32) * 0.5**0.5) / 2
    return jnp.sign(x) * jnp.log((1 - minor) / minor)


class Response(NamedTuple):
    """One outcome's part in the conditional of a covariate's gaps."""

    outcome: Outcome
    term: Any
    coefficients: Float[Array, "size"]
    residual: Float[Array, "row"]
    precision: Float[Array, "row"]
    bands: Float[Array, "band grid curve"]  # the same precisions, on the grid


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """A part of one outcome's predictor that is linear in its coefficients and in the covariate."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def design(self, outcome: Outcome, values: Float[Array, "cell"]) -> Float[Array, "size row"]:
        """The transposed design matrix on the outcome's rows."""

    @abstractmethod
    def contribution(
        self, outcome: Outcome, values: Float[Array, "cell"], coefficients: Float[Array, "size"]
    ) -> Float[Array, "row"]:
        """The design matrix times the coefficients, without forming it."""

    @staticmethod
    @abstractmethod
    def impute(
        values: Float[Array, "cell"],
        missing: Bool[Array, "cell"],
        belief: Belief,
        responses: Sequence[Response],
    ) -> Float[Array, "cell"]:
        """Redraw the missing cells, given the outcomes that have this kind of term in them."""
