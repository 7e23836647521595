"""A new subject's scores given its own observations, one draw for each draw of the model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, logsumexp, ndtri, softmax

from nemo_jax._families import Link
from nemo_jax._posterior import newton

CANDIDATES = 24
BORROWED_MODES = 3
_SETTLED = 1e-3  # the gain in log density that a search may leave; the weights correct the rest
_HEAVY_TAILS = 8  # degrees of freedom of the candidates


def antithetic(rng: np.random.Generator, draws: int, *shape: int) -> np.ndarray:
    """Standard normals in opposite pairs, so that they add no error to a mean."""
    half = rng.normal(size=(-(-draws // 2), 1, *shape))
    return np.concatenate([half, -half], 1).reshape(2 * len(half), *shape)[:draws]


class SubjectDraws(NamedTuple):
    """For each draw of the model, one draw of what belongs to a subject."""

    deviations: Float[np.ndarray, "draw factor"]
    scale: Float[np.ndarray, "draw outcome"]  # of its noise
    log_marginal: Float[np.ndarray, " draw"]  # of its values, with both integrated out


class Scales:
    """A proposal for a subject's own log noise scale in each outcome; 0 where it has none."""

    def __init__(self, link: Link, residual: Float[np.ndarray, "draw row"], spent: np.ndarray):
        """The scores take up `spent` degrees of freedom, shared out evenly over the rows."""
        self.centre, self.unknown = np.zeros((len(residual), len(link.pieces()))), {}
        for i, (piece, rows) in enumerate(link.pieces()):
            share = residual[:, rows].size / max(residual.size, 1)
            if (proposal := piece.scale_proposal(residual[:, rows], spent * share)) is not None:
                self.centre[:, i], self.unknown[i] = proposal.centre, proposal

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(count, draw, outcome) stratified candidates, and the log of prior over proposal."""
        log_scale = np.tile(self.centre, (count, 1, 1))
        log_weight = np.zeros((count, len(self.centre)))
        for i, proposal in self.unknown.items():
            strata = rng.permuted(
                np.broadcast_to(np.arange(count)[:, None], log_weight.shape), axis=0
            )
            normal = ndtri((strata + rng.random(strata.shape)) / count)
            log_scale[..., i] += proposal.width * normal
            log_weight += proposal.log_prior(log_scale[..., i]) + np.log(proposal.width)
            log_weight += (normal**2 + np.log(2 * np.pi)) / 2
        return log_scale, log_weight


def subject(
    link: Link,
    value: Float[np.ndarray, "row"],
    expected: Float[np.ndarray, "draw row"],
    loadings: Float[np.ndarray, "draw row factor"],
    seed: int | tuple[int, ...] = 0,
) -> SubjectDraws:
    """ξ from N(0, I) times the likelihood of values whose predictor is `expected` + Λξ.

    Exact for normal noise of known scale. Otherwise candidates come from a Student t at each mode
    and one is chosen by its importance weight.
    """
    draws, _, factors = loadings.shape
    rng, target = np.random.default_rng(seed), _Target(link, value, expected, loadings)
    if (weight := link.precision()) is not None:
        mode = target.least_squares(weight)
        scatter = np.linalg.solve(mode.root.mT, antithetic(rng, draws, factors, 1))
        log_marginal = target.log_density(mode.centre) - mode.log_height
        return SubjectDraws(
            (mode.centre + scatter)[..., 0], np.ones((draws, len(link.pieces()))), log_marginal
        )

    starts = [target.least_squares(weight).centre for weight in link.starts(value, expected)]
    modes = list(map(target.mode, starts)) if link.concave or not value.size else target.modes(rng)
    if (weight := link.dissent(value - target.predictor(modes[0].centre))) is not None:
        modes.append(target.mode(target.least_squares(weight).centre))
    best = np.argmax([target.log_density(mode.centre) for mode in modes], 0)
    centre = np.stack([mode.centre for mode in modes])[best, np.arange(draws)]
    spent = factors - (np.linalg.inv(modes[0].root) ** 2).sum((1, 2))
    scales = Scales(link, value - target.predictor(centre), spent)
    if scales.unknown:
        likely = target._replace(link=link.scaled(np.exp(scales.centre)))
        modes = [likely.mode(mode.centre) for mode in modes]
    log_scale, log_weight = scales.sample(rng, CANDIDATES * len(modes))
    candidates = np.concatenate([mode.sample(rng) for mode in modes])
    for i, (scores, scale) in enumerate(zip(candidates, np.exp(log_scale), strict=True)):
        log_weight[i] += target._replace(link=link.scaled(scale)).log_density(scores)
    log_weight -= logsumexp([mode.log_density(candidates) for mode in modes], 0)
    chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(0), np.arange(draws)
    log_marginal = logsumexp(log_weight, 0) - np.log(CANDIDATES)
    deviations = candidates[chosen][..., 0] if value.size else antithetic(rng, draws, factors)
    return SubjectDraws(deviations, np.exp(log_scale[chosen]), log_marginal)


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
        """Up to (2π)^(-K/2), which the target also leaves out."""
        squares = ((self.root.mT @ (scores - self.centre)) ** 2).sum((2, 3))
        half, power = _HEAVY_TAILS / 2, (_HEAVY_TAILS + self.centre.shape[1]) / 2
        constant = gammaln(power) - gammaln(half) - (power - half) * np.log(half)
        return constant + self.log_height - power * np.log1p(squares / _HEAVY_TAILS)


class _Target(NamedTuple):
    link: Link
    value: Float[np.ndarray, "row"]
    expected: Float[np.ndarray, "draw row"]
    loadings: Float[np.ndarray, "draw row factor"]

    def predictor(self, scores: np.ndarray) -> Float[np.ndarray, "draw row"]:
        return self.expected + (self.loadings @ scores)[..., 0]

    def log_density(self, scores: np.ndarray) -> Float[np.ndarray, " draw"]:
        by_row = self.link.log_likelihood(self.value, self.predictor(scores))
        return by_row.sum(1) - (scores**2).sum((1, 2)) / 2

    def least_squares(self, weight: np.ndarray) -> _Mode:
        """The mode if values were the predictor plus normal noise of this precision."""
        weighted = self.loadings * weight[..., None]
        precision = weighted.mT @ self.loadings + np.eye(weighted.shape[-1])
        linear = weighted.mT @ (self.value - self.expected)[..., None]
        return _Mode(np.linalg.solve(precision, linear), np.linalg.cholesky(precision))

    def mode(self, scores: np.ndarray) -> _Mode:
        start = self._expand(scores[..., 0].T)
        end = newton.climb(self._expand, start, lambda promise: promise.max() > _SETTLED)
        return _Mode(end.position.T[..., None], np.linalg.cholesky(end.curvature.T))

    def _expand(self, position: Float[np.ndarray, "factor draw"]) -> newton.Iterate:
        scores, loadings = position.T[..., None], self.loadings
        here, slope, curvature, longest = self.link.expand(self.value, self.predictor(scores))
        precision = loadings.mT @ (curvature[..., None] * loadings) + np.eye(len(position))
        gradient = loadings.mT @ slope[..., None] - scores
        step = np.linalg.solve(precision, gradient)
        step /= np.maximum(
            (abs(loadings @ step) / longest[..., None]).max(1, keepdims=True, initial=0), 1
        )
        height, promise = here.sum(1) - (position**2).sum(0) / 2, (step * gradient).sum((1, 2)) / 2
        return newton.Iterate(position, height, step[..., 0].T, promise, precision.T)

    def modes(self, rng: np.random.Generator) -> list[_Mode]:
        """Each draw climbs from a random start, and then from the curves that other draws reached.

        Those are picked in strata of the mass found there, so that lesser modes get their turn.
        """
        draws, _, factors = self.loadings.shape
        other = self.mode(2 * rng.normal(size=(draws, factors, 1)))
        log_mass = self.log_density(other.centre) - other.log_height
        order = log_mass.argsort()
        places = (np.arange(BORROWED_MODES)[:, None] + rng.random(draws)) / BORROWED_MODES
        lenders = order[softmax(log_mass[order] / 2).cumsum()[:-1].searchsorted(places)]
        curves = self.predictor(other.centre)[lenders]
        starts = np.linalg.pinv(self.loadings) @ (curves - self.expected)[..., None]
        return [other, *map(self.mode, starts)]
