"""A new subject's scores given its own observations, one draw for each draw of the model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from nemo_jax._families import Link
from nemo_jax.gibbs._numerics import newton

CANDIDATES = 24
BORROWED_MODES = 3
_SETTLED = 1e-3  # the gain in log density that a search may leave; the weights correct the rest
_HEAVY_TAILS = 8  # degrees of freedom of the candidates


def antithetic(rng: np.random.Generator, draws: int, *shape: int) -> np.ndarray:
    """Standard normals in opposite pairs, so that they add no error to a mean."""
    half = rng.normal(size=(-(-draws // 2), 1, *shape))
    return np.concatenate([half, -half], 1).reshape(2 * len(half), *shape)[:draws]


def deviations(
    link: Link,
    value: Float[np.ndarray, "row"],
    expected: Float[np.ndarray, "draw row"],
    loadings: Float[np.ndarray, "draw row factor"],
    seed: int = 0,
) -> Float[np.ndarray, "draw factor"]:
    """ξ from N(0, I) times the likelihood of values whose predictor is `expected` + Λξ.

    Exact for Gaussian curves. For the others, candidates come from a Student t at each mode and one
    is chosen by its importance weight. All subjects get the same random numbers, so that none's
    result depends on who else is predicted.
    """
    draws, _, factors = loadings.shape
    rng, eye = np.random.default_rng(seed), np.eye(factors)
    if not value.size or not factors:
        return antithetic(rng, draws, factors)
    if (weight := link.precision()) is not None:
        scaled = loadings * np.sqrt(weight)[..., None]
        precision = scaled.mT @ scaled + eye
        linear = scaled.mT @ ((value - expected) * np.sqrt(weight))[..., None]
        linear += np.linalg.cholesky(precision) @ antithetic(rng, draws, factors, 1)
        return np.linalg.solve(precision, linear)[..., 0]

    target = _Target(link, value, expected, loadings)
    modes = [target.mode(np.zeros((draws, factors, 1)))] if link.concave else target.modes(rng)
    candidates = np.concatenate([mode.sample(rng) for mode in modes])
    log_weight = np.stack([target.log_density(each) for each in candidates])
    log_weight -= logsumexp([mode.log_density(candidates) for mode in modes], 0)
    chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(0)
    return candidates[chosen, np.arange(draws), :, 0]


class _Mode(NamedTuple):
    """A Student t for each draw of the model."""

    centre: Float[np.ndarray, "draw factor 1"]
    root: Float[np.ndarray, "draw factor factor"]  # of the precision

    @property
    def log_height(self) -> Float[np.ndarray, " draw"]:
        return np.log(np.diagonal(self.root, 0, 1, 2)).sum(1)

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "candidate draw factor 1"]:
        white = rng.normal(size=(CANDIDATES, *self.centre.shape))
        white /= np.sqrt(rng.chisquare(_HEAVY_TAILS, (*white.shape[:2], 1, 1)) / _HEAVY_TAILS)
        return self.centre + np.linalg.inv(self.root).mT @ white

    def log_density(self, scores: np.ndarray) -> Float[np.ndarray, "candidate draw"]:
        squares = ((self.root.mT @ (scores - self.centre)) ** 2).sum((2, 3))
        power = (_HEAVY_TAILS + self.centre.shape[1]) / 2
        return self.log_height - power * np.log1p(squares / _HEAVY_TAILS)


class _Target(NamedTuple):
    link: Link
    value: Float[np.ndarray, "row"]
    expected: Float[np.ndarray, "draw row"]
    loadings: Float[np.ndarray, "draw row factor"]

    def predictor(self, scores: np.ndarray) -> Float[np.ndarray, "draw row"]:
        return self.expected + (self.loadings @ scores)[..., 0]

    def log_density(self, scores: np.ndarray) -> Float[np.ndarray, " draw"]:
        each = self.link.log_likelihood(self.value, self.predictor(scores))
        return each.sum(1) - (scores**2).sum((1, 2)) / 2

    def mode(self, scores: np.ndarray) -> _Mode:
        start = self._expand(scores[..., 0].T)
        end = newton.climb(self._expand, start, lambda promise: promise.max() > _SETTLED)
        return _Mode(end.position.T[..., None], np.linalg.cholesky(end.curvature.T))

    def _expand(self, position: Float[np.ndarray, "factor draw"]) -> newton.Iterate:
        """With derivatives by differences, and steps that move no predictor by more than 2."""
        scores, loadings, nudge = position.T[..., None], self.loadings, 0.01
        near = np.add.outer([-nudge, 0, nudge], self.predictor(scores))
        below, here, above = self.link.log_likelihood(self.value, near)
        curvature = (2 * here - above - below).clip(0) / nudge**2
        precision = loadings.mT @ (curvature[..., None] * loadings) + np.eye(len(position))
        gradient = loadings.mT @ ((above - below) / (2 * nudge))[..., None] - scores
        step = np.linalg.solve(precision, gradient)
        step /= np.maximum(np.abs(loadings @ step).max(1, keepdims=True) / 2, 1)
        height, promise = here.sum(1) - (position**2).sum(0) / 2, (step * gradient).sum((1, 2)) / 2
        return newton.Iterate(position, height, step[..., 0].T, promise, precision.T)

    def modes(self, rng: np.random.Generator) -> list[_Mode]:
        """Each draw climbs from a random start, and then from the curves that other draws reached.

        Those are picked in strata of the mass found there, so that lesser modes get their turn.
        """
        draws, _, factors = self.loadings.shape
        own = self.mode(2 * rng.normal(size=(draws, factors, 1)))
        log_mass = self.log_density(own.centre) - own.log_height
        order = log_mass.argsort()
        places = (np.arange(BORROWED_MODES)[:, None] + rng.random(draws)) / BORROWED_MODES
        lenders = order[softmax(log_mass[order] / 2).cumsum()[:-1].searchsorted(places)]
        curves = self.predictor(own.centre)[lenders]
        starts = np.linalg.pinv(self.loadings) @ (curves - self.expected)[..., None]
        return [own, *map(self.mode, starts)]
