"""Binary values with log odds f, by Polson, Scott and Windle's Pólya-Gamma weights."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from nemo_jax._core.arrays import Array, log_sigmoid, sigmoid
from nemo_jax._core.likelihood import PerRow, Variates
from nemo_jax._families.base import normal_nodes, polya_gamma_mean
from nemo_jax._families.probit import Probit, ProbitLink

_NODES = 8  # for an error below 4e-6, however wide the predictor


def _log_likelihood(value: Any, predictor: Any) -> Any:
    return log_sigmoid((2 * value - 1) * predictor)


class LogitLink(ProbitLink):
    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return special.expit(predictor)

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """A logistic variable is a normal whose sd is twice a Kolmogorov one (Stefanski, 1991)."""
        nodes, weights = normal_nodes(_NODES)
        scales = 2 * special.kolmogi(special.ndtr(nodes))
        total = np.zeros_like(centre)
        for scale, weight in zip(scales, weights, strict=True):
            total += weight * special.ndtr(centre / np.sqrt(scale**2 + sd**2))
        return total

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return _log_likelihood(value, predictor)


class Logit(Probit):
    accepts = replace(Probit.accepts, name="logit")
    link, scale = LogitLink, "log odds"

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return _log_likelihood(value, predictor)

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return value - sigmoid(predictor)

    def augment(
        self, random: Variates, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow]:
        """ω ~ PG(1, f)."""
        weight = random.polya_gamma_one(predictor)
        return (value - 0.5) / weight, weight

    def augmented_precision(
        self, value: np.ndarray, predictor: np.ndarray, nuisance: np.ndarray
    ) -> np.ndarray:
        return polya_gamma_mean(predictor)

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return 5 * value - 2.5
