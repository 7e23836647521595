"""Time-varying terms: their covariates' own models, and the regressors that those complete.

A gap takes its expected value under its covariate's model, and what is unknown of it adds to the
noise. The response does not inform the gaps.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.data import Data, OutcomeRows
from nemo_jax._approximate.draws import Sample
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scores import expect
from nemo_jax._core.noise import NO_PARTS
from nemo_jax._core.predictor import read_rows


class Covariate(NamedTuple):
    """A time-varying covariate's own model, fitted to the cells that were recorded."""

    estimate: Estimate
    gaps: OutcomeRows  # the other cells
    mean: Float[np.ndarray, " cell"]
    variance: Float[np.ndarray, " cell"]

    def impute(
        self, rng: np.random.Generator, drawn: Sample, scored: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        """(scored draw, gap) values."""
        gaps, is_gaussian = self.gaps, self.gaps.model.family.is_gaussian
        values = np.empty((scored.size, gaps.curve.size), np.float32 if is_gaussian else np.int8)
        for row, draw in enumerate(scored):
            curves = self.estimate.curves(drawn.functions[draw], drawn.deviations[row])
            latent = read_rows(gaps, curves) + sigma[draw] * rng.standard_normal(gaps.curve.size)
            values[row] = latent if is_gaussian else latent > 0
        return values


def fit_covariate(covariate: Any, solve: Callable[[Data, Request], Estimate]) -> Covariate:
    data, factors = Data.of(covariate.model), (covariate.model.factors,)
    [cells] = data.outcomes
    recorded, gaps = cells.take(~covariate.missing), cells.take(covariate.missing)
    estimate = solve(replace(data, outcomes=(recorded,)), Request.given(factors, [NO_PARTS]))
    [sites], (_, latent) = estimate.sites, expect(estimate, [gaps]).moments
    mean, variance = cells.value.copy(), np.zeros(cells.value.size)
    if isinstance(sites, NoiseSites):
        mean[covariate.missing], variance[covariate.missing] = (
            latent.mean,
            latent.variance + sites.sigma**2,
        )
    else:
        share = ndtr(latent.mean / np.sqrt(1 + latent.variance))
        mean[covariate.missing], variance[covariate.missing] = share, share * (1 - share)
    return Covariate(estimate, gaps, mean, variance)


def with_terms(outcome: OutcomeRows, covariates: list[Covariate]) -> OutcomeRows:
    pairs: Any = list(zip(outcome.model.terms, covariates, strict=True))
    ends = np.cumsum([term.size for term, _ in pairs])[:-1]

    def gap_variance(coefficients: np.ndarray) -> np.ndarray:
        total = np.zeros(outcome.value.size)
        for (term, covariate), own in zip(pairs, np.split(coefficients, ends), strict=True):
            total += term.contribution(outcome, covariate.variance, term.effect(own) ** 2)
        return total.clip(0)

    regressors = [term.design(outcome, covariate.mean) for term, covariate in pairs]
    return replace(outcome, regressors=np.vstack(regressors), gap_variance=gap_variance)
