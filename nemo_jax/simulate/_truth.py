"""What a design returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float


@dataclass(frozen=True, eq=False, kw_only=True)
class Truth:
    """The parameters behind a simulated table, on the latent scale.

    Attributes:
        time: The grid on which every function here is given.
        mean: The population's mean curve, at the table's average scalar covariates and with no
            exposure to time-varying ones. The subjects' own mean differs by sampling error.
        loadings: Orthogonal functions, largest first, scaled for scores of unit variance.
        scores: Row i belongs to the subject with id i. They are independent standard normal
            draws, plus `coefficients` times the centred scalar covariates.
        sigma: The noise's standard deviation; 1 for a probit response.
        effects: For each covariate, its curve on `time`, or its surface [s, t] if historical.
        coefficients: For each scalar covariate, its effect on each score.
    """

    time: Float[np.ndarray, " time"]
    mean: Float[np.ndarray, " time"]
    loadings: Float[np.ndarray, "time factor"]
    scores: Float[np.ndarray, "subject factor"]
    sigma: float
    effects: dict[str, Float[np.ndarray, "*s time"]] = field(default_factory=dict)
    coefficients: dict[str, Float[np.ndarray, " factor"]] = field(default_factory=dict)
    _exposure: Float[np.ndarray, "subject time"] | float = field(default=0.0, repr=False)

    @cached_property
    def curves(self) -> Float[np.ndarray, "subject time"]:
        """Every subject's noiseless curve, all effects included. Computed on first use."""
        return self.mean + self.scores @ self.loadings.T + self._exposure


class Simulation(NamedTuple):
    """A long table with columns `id`, `time`, `value` and any covariates, and its truth."""

    table: pd.DataFrame
    truth: Truth


class Simulations(NamedTuple):
    """A long table, and a truth for each of its levels or outcomes, by name."""

    table: pd.DataFrame
    truth: dict[str, Truth]
