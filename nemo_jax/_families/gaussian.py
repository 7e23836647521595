"""Values that are the predictor plus noise."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import special

from nemo_jax._families.base import Family, Link, ScaleProposal
from nemo_jax._families.transforms import Transform
from nemo_jax._table import response
from nemo_jax.gibbs._moves.noise.update import draw_noise
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.variates import log_normal_cdf, log_normal_cdf_slope, normal_above
from nemo_jax.gibbs._target.likelihood import PerRow, Pseudo, single
from nemo_jax.gibbs._target.noise import row_weights
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State


class GaussianLink(Link):
    """Noise that is normal or Student t, with a scale for each draw and perhaps for each row."""

    parameters = ("sigma",)
    optional = ("noise_scale", "noise_df", "noise_spread", "noise_correlation")

    def __init__(
        self,
        sigma: np.ndarray,
        noise_scale: np.ndarray | None = None,
        noise_df: np.ndarray | None = None,
        noise_spread: np.ndarray | None = None,
        noise_correlation: np.ndarray | None = None,
    ):
        self.correlation = 0.0 if noise_correlation is None else float(noise_correlation.mean())
        self.sigma, self.on_grid, self.spread = sigma[:, None], noise_scale, noise_spread
        self.df, self.side = None if noise_df is None else noise_df[:, None], np.zeros(1)

    def for_rows(self, reader: Callable[[], np.ndarray], side: np.ndarray) -> "GaussianLink":
        own = copy(self)
        own.side = side
        if self.on_grid is not None:
            own.sigma = np.exp(np.log(self.on_grid) @ reader().T)
        return own

    def scaled(self, by: np.ndarray) -> "GaussianLink":
        own = copy(self)
        own.sigma, own.spread = self.sigma * by, None
        return own

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def slope(self, predictor: np.ndarray) -> np.ndarray | float:
        return 1.0

    def standardise(self, residual: np.ndarray) -> np.ndarray:
        return residual / self.sigma

    def precision(self) -> np.ndarray | None:
        plain = self.df is None and self.spread is None and not self.side.any()
        return self.sigma**-2 if plain else None

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        z, df = (value - predictor) / self.sigma, self.df
        if df is None:
            each = -(z**2 + np.log(2 * np.pi)) / 2
        else:
            each = -special.betaln(df / 2, 0.5) - (np.log(df) + (df + 1) * np.log1p(z**2 / df)) / 2
        each -= np.log(self.sigma)
        if (limit := np.flatnonzero(self.side)).size:
            each[:, limit] = self._log_beyond(self.side[limit] * z[:, limit])
        return each

    def _log_beyond(self, z: np.ndarray) -> np.ndarray:
        if self.df is None:
            return special.log_ndtr(-z)
        # Before a t's tail underflows, go on by its power law.
        near = np.minimum(z, edge := np.sqrt(self.df) * np.exp(np.minimum(600 / self.df, 100)))
        power = np.log(self.df + np.maximum(z, edge) ** 2) - np.log(self.df + edge**2)
        return np.log(special.stdtr(self.df, -near)) - self.df / 2 * power

    def starts(self, value: np.ndarray, expected: np.ndarray) -> list[np.ndarray]:
        """With heavy tails, one start believes every value and one believes none."""
        believed = np.broadcast_to(self.sigma**-2, expected.shape)
        return [believed] if self.df is None else [believed, 0 * believed]

    def dissent(self, residual: np.ndarray) -> np.ndarray | None:
        if self.df is None:
            return None
        return residual**2 / (self.df * self.sigma**2 + residual**2) / self.sigma**2

    def expand(self, value: np.ndarray, predictor: np.ndarray) -> tuple[np.ndarray, ...]:
        here, slope, curvature = self._differences(value, predictor, 0.01 * self.sigma)
        if self.df is not None:  # a t's own curvature changes sign, so take a row's weight instead
            weight = (self.df + 1) / (self.df * self.sigma**2 + (value - predictor) ** 2)
            believed = self.side * (value - predictor) >= 0
            curvature = np.where(believed, weight * (self.df + 1) / (self.df + 3), curvature)
        return here, slope, curvature, np.array(np.inf)

    def scale_proposal(self, residual: np.ndarray, spent: np.ndarray) -> ScaleProposal | None:
        """Near the subject's gamma conditional, with `spent` degrees of freedom in the scores."""
        if self.spread is None:
            return None
        a, exact = (2 * self.spread) ** -2, np.broadcast_to(self.side == 0, residual.shape[1:])
        squares, shape = (exact * residual / self.sigma) ** 2, a + (exact.sum() - spent).clip(0) / 2
        precision = np.ones_like(a)
        for _ in range(1 if self.df is None else 5):
            weight = (
                1 if self.df is None else (self.df + 1) / (self.df + precision[:, None] * squares)
            )
            precision = shape / (a + (weight * squares).sum(1) / 2)

        def log_prior(log_scale: np.ndarray) -> np.ndarray:
            constant = np.log(2) + a * np.log(a) - special.gammaln(a)
            return constant - a * (2 * log_scale + np.exp(-2 * log_scale))

        # The gamma's own width is 1/(2√shape); heavy tails and the scores' error add to it.
        return ScaleProposal(-np.log(precision) / 2, 0.7 / np.sqrt(shape), log_prior)

    def complete(
        self, rng: np.random.Generator, value: np.ndarray, predictor: np.ndarray
    ) -> np.ndarray:
        if not self.side.any():
            return value
        z = self.side * (value - predictor) / self.sigma
        beyond = np.exp(self._log_beyond(z)).clip(1e-300) * (1 - rng.random(z.shape))
        drawn = -(special.ndtri(beyond) if self.df is None else special.stdtrit(self.df, beyond))
        return np.where(self.side, predictor + self.side * self.sigma * np.maximum(drawn, z), value)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        if self.df is not None and normal.shape[-1] == 1:  # keep the normals' even spacing
            normal = special.stdtrit(self.df, special.ndtr(normal))
        elif self.df is not None:
            normal = normal / np.sqrt(rng.chisquare(self.df, normal.shape) / self.df)
        return predictor + self.sigma * normal


class TransformedLink(GaussianLink):
    """Its means are in the user's units. Its likelihood and draws are of transformed values."""

    def __init__(self, transform: Transform, *parameters: np.ndarray, **options: np.ndarray):
        super().__init__(*parameters, **options)
        self.transform = transform

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return self.average(predictor, np.zeros(()))

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Heavy tails count as a normal of their variance, since exp of a t has no mean."""
        tails = 1 if self.df is None else self.df / (self.df - 2)
        return self.transform.mean(centre, sd**2 + tails * self.sigma**2)

    def slope(self, predictor: np.ndarray) -> np.ndarray | float:
        return Link.slope(self, predictor)

    def estimate(self, means: np.ndarray) -> np.ndarray:
        """The median, as for counts. A few draws can carry the mean of an exponential far off."""
        return np.median(means, 0)


class Gaussian(Family):
    accepts, link, direct = response.NUMBERS, GaussianLink, True

    def amplitudes(self, scale: float | None, level: float) -> tuple[float, float]:
        return scale or 1.0, scale or 1.0

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        return {"sigma": ((), sigma)}

    def observe(self, random: Randomness, state: State, problem: Problem) -> Pseudo:
        """A censored value is drawn from its normal, truncated to the far side of the limit."""
        value, weight, side = problem.rows.value, row_weights(state, problem), problem.side
        if side is not None:
            centre = linear_predictor(state, problem)
            step = side * self.given(state, problem)[1]
            bound = jnp.where(side == 0, 0, (value - centre) / step)
            drawn = centre + step * single(partial(normal_above, random.shard_key()))(bound)
            value = jnp.where(side == 0, value, drawn)
        return value, weight

    def given(self, state: State, problem: Problem) -> tuple[Any, Array]:
        """Each row's side, and its noise's sd."""
        weight, side = row_weights(state, problem), 0.0 if problem.side is None else problem.side
        return side, state.sigma * (1 if weight is None else lax.rsqrt(weight))

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Any) -> PerRow:
        side, z = nuisance[0], (predictor - value) / nuisance[1]
        return jnp.where(side == 0, -(z**2) / 2, single(log_normal_cdf)(side * z))

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Any) -> PerRow:
        (side, sd), z = nuisance, (predictor - value) / nuisance[1]
        return jnp.where(side == 0, -z, side * single(log_normal_cdf_slope)(side * z)) / sd

    def finish(
        self, random: Randomness, state: State, problem: Problem, value: PerRow, tune: Array
    ) -> State:
        residual = value - linear_predictor(state, problem)
        return draw_noise(random, state, problem, residual, tune)

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return value
