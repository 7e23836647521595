"""A new subject's scores given its own observations, one draw for each draw of the model."""

import numpy as np
from jaxtyping import Float

from nemo_jax._posterior.links import Gaussian, Link

NEWTON_STEPS, CANDIDATES = 25, 24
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

    Exact for Gaussian curves. For the others, candidates come from a Student t at the mode and one
    is chosen by its importance weight. All subjects get the same random numbers, so that none's
    result depends on who else is predicted.
    """
    draws, _, factors = loadings.shape
    rng, eye = np.random.default_rng(seed), np.eye(factors)
    if not value.size or not factors:
        return antithetic(rng, draws, factors)
    if isinstance(link, Gaussian):
        scaled = loadings / link.sigma[..., None]
        precision = scaled.mT @ scaled + eye
        linear = scaled.mT @ ((value - expected) / link.sigma)[..., None]
        linear += np.linalg.cholesky(precision) @ antithetic(rng, draws, factors, 1)
        return np.linalg.solve(precision, linear)[..., 0]

    def log_likelihood(scores: np.ndarray, shift: float = 0.0) -> np.ndarray:
        return link.log_likelihood(value, expected + (loadings @ scores)[..., 0] + shift)

    mode, step = np.zeros((draws, factors, 1)), 0.01
    for _ in range(NEWTON_STEPS):
        below, here, above = (log_likelihood(mode, shift) for shift in (-step, 0, step))
        slope, curvature = (
            (above - below) / (2 * step),
            (2 * here - above - below).clip(0) / step**2,
        )
        precision = loadings.mT @ (curvature[..., None] * loadings) + eye
        change = np.linalg.solve(precision, loadings.mT @ slope[..., None] - mode)
        furthest = np.abs(loadings @ change).max(1, keepdims=True)
        mode += change / np.maximum(furthest / 2, 1)
        if furthest.max() < 0.01:
            break
    white = rng.normal(size=(CANDIDATES, draws, factors, 1))
    white /= np.sqrt(rng.chisquare(_HEAVY_TAILS, (CANDIDATES, draws, 1, 1)) / _HEAVY_TAILS)
    candidates = mode + np.linalg.inv(np.linalg.cholesky(precision)).mT @ white
    log_weight = np.stack([log_likelihood(each).sum(-1) for each in candidates])
    log_weight -= (candidates**2).sum((2, 3)) / 2
    log_weight += (_HEAVY_TAILS + factors) / 2 * np.log1p((white**2).sum((2, 3)) / _HEAVY_TAILS)
    return candidates[
        (log_weight + rng.gumbel(size=log_weight.shape)).argmax(0), np.arange(draws), :, 0
    ]
