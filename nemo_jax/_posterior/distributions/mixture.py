"""A mixture of normals for quantities that are known only through normal likelihoods.

See Bovy, Hogg and Roweis (2011). Estimates of the quantities would not do in place of the
likelihoods, since a normal prior has pulled those together, each by its own amount.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from nemo_jax._core.matrices import apply, invert

MOST_STEPS, SETTLED = 100, 0.02  # of EM, and the gain in log likelihood at which it stops
CHAINS, WARM_UP, KEPT, THIN = 20, 20, 20, 2
# The prior's shares and covariances count as a unit for each class, up to so many. An empty class
# then has a covariance with a finite mean.
PRIOR_WEIGHT = 2
MEAN_VARIANCE = 25.0  # of a class's mean, about the prior's, if it is the only class
# The sds that a class is taken to reach, and the sd that one may always have.
REACH, NARROWEST = 2.0, 0.1


class Likelihoods(NamedTuple):
    """Each unit's log likelihood is linear·x - x·precision x/2. The x have variances near 1."""

    precision: Float[np.ndarray, "k k unit"]
    linear: Float[np.ndarray, "*each k unit"]

    @property
    def units(self) -> int:
        return self.linear.shape[-1]

    def take(self, units: Any) -> "Likelihoods":
        return Likelihoods(self.precision[..., units], self.linear[..., units])

    def beyond(self, known: Float[np.ndarray, "each k unit"]) -> tuple["Likelihoods", np.ndarray]:
        """For x - known; and what that takes from the sum of the log likelihoods, for each."""
        pulled = np.einsum("kln,eln->ekn", self.precision, known)
        taken = (known * (self.linear - pulled / 2)).sum((1, 2))
        return self._replace(linear=self.linear - pulled), taken


class Mixture(NamedTuple):
    """Several at once, which are starts of a search or draws."""

    shares: Float[np.ndarray, "each class"]
    means: Float[np.ndarray, "each class k"]
    roots: Float[np.ndarray, "each class k k"]  # L, for the covariance L Lᵀ

    @classmethod
    def vague(cls, classes: int, size: int) -> "Mixture":
        """The more classes there are, the narrower each is expected to be."""
        roots = np.tile(np.eye(size) / classes, (1, classes, 1, 1))
        return cls(np.full((1, classes), 1 / classes), np.zeros((1, classes, size)), roots)

    @property
    def classes(self) -> int:
        return self.shares.shape[-1]

    @property
    def mean(self) -> Float[np.ndarray, "each k"]:
        return (self.shares[..., None] * self.means).sum(-2)

    def moved(self, by: Float[np.ndarray, "each k"]) -> "Mixture":
        return self._replace(means=self.means + by[..., None, :])

    def padded(self, classes: int) -> "Mixture":
        """The same distribution in so many classes, with the last one repeated."""
        which = np.arange(classes).clip(max=self.classes - 1)
        shares, means, roots = (array[:, which] for array in self)
        return Mixture(shares / np.bincount(which)[which], means, roots)


class Within(NamedTuple):
    """Each unit within each class, where x = the class's mean + its root × u."""

    log_evidence: Float[np.ndarray, "each class unit"]  # with the class's share
    mean: Float[np.ndarray, "k each class unit"]  # of u
    covariance: Float[np.ndarray, "k k each class unit"]
    root: Float[np.ndarray, "k k each class unit"]  # R, for that covariance RᵀR

    @classmethod
    def of(cls, mixture: Mixture, data: Likelihoods) -> "Within":
        _, means, roots = mixture
        pulled = np.tensordot(means, data.precision, 1)
        height = means @ data.linear - (means[..., None] * pulled).sum(2) / 2
        linear = np.moveaxis(roots.mT @ (data.linear[..., None, :, :] - pulled), 2, 0)
        both = np.einsum("ecka,eclb->abeckl", roots, roots)
        covariance, root, pivots = invert(np.tensordot(both, data.precision, 2))
        mean = apply(covariance, linear)
        evidence = height + ((mean * linear).sum(0) - np.log(pivots).sum(0)) / 2
        return cls(np.log(mixture.shares + 1e-300)[..., None] + evidence, mean, covariance, root)

    def members(self, rng: np.random.Generator | None) -> Float[np.ndarray, "each class unit"]:
        """The probabilities of the classes; or with `rng`, a mark on one that is drawn by them."""
        chances = softmax(self.log_evidence, 1)
        if rng is None:
            return chances
        passed = chances.cumsum(1) > rng.random(chances[:, :1].shape) * chances.sum(
            1, keepdims=True
        )
        return np.diff(passed, axis=1, prepend=False).astype(float)


State = TypeVar("State", bound=tuple[np.ndarray, ...])  # such as a `Mixture`, of several at once
# A Gibbs sweep, or without a generator a step of EM; and the log likelihoods before it.
Update = Callable[[State, np.random.Generator | None], tuple[State, np.ndarray]]


def maximise(starts: State, step: Update[State], steps: int = MOST_STEPS) -> tuple[State, float]:
    """The best of the modes that EM reaches, and its log likelihood."""
    state, last = starts, np.full(len(starts[0]), -np.inf)
    for _ in range(steps):
        following, heights = step(state, None)
        if np.max(heights - last) < SETTLED:
            break
        state, last = following, heights
    return take(state, [heights.argmax()]), float(heights.max())


def sample(mode: State, step: Update[State], rng: np.random.Generator) -> State:
    """Draws of short Gibbs chains from a mode, which keep its classes' labels."""
    state, kept = take(mode, [0] * CHAINS), []
    for sweep in range(-WARM_UP, KEPT * THIN):
        state, _ = step(state, rng)
        kept += [state] * (sweep >= 0 and sweep % THIN == 0)
    return _like(mode, map(np.concatenate, zip(*kept, strict=True)))


def take(state: State, each: Any) -> State:
    return _like(state, (array[each] for array in state))


def _like(like: Any, arrays: Iterable[np.ndarray]) -> Any:
    return type(like)(*arrays)


def within_reach(draws: Mixture, data: Likelihoods) -> Mixture:
    """With no class reaching further than the furthest unit does.

    A class of a unit or two is now and then drawn far wider than any of them. Under a log, that
    one draw would multiply the mean.
    """
    vague, sd = Mixture.vague(1, len(data.linear)), np.sqrt(MEAN_VARIANCE)
    alone = Within.of(vague._replace(roots=sd * vague.roots), data)
    reach = sd * (abs(alone.mean) + np.sqrt(np.einsum("kk...->k...", alone.covariance))).max(
        (1, 2, 3)
    )
    means = draws.means.clip(-reach, reach)
    widest = np.maximum((reach - abs(means)) / REACH, NARROWEST)
    shrinking = np.minimum(widest / np.linalg.norm(draws.roots, axis=-1), 1)
    return Mixture(draws.shares, means, shrinking[..., None] * draws.roots)


def update(
    prior: Mixture,
    data: Likelihoods,
    mixture: Mixture,
    rng: np.random.Generator | None,
    firmness: float = 0.0,
) -> tuple[Mixture, np.ndarray]:
    """An `Update`. The classes and their means move with the units' values integrated out.

    The prior's covariances count as `firmness` further units. If that is infinite, EM gives all
    classes one covariance instead.
    """
    within, (_, means, roots) = Within.of(mixture, data), mixture
    size, belongs = means.shape[-1], within.members(rng)
    counts = belongs.sum(-1)

    def summed(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("klecn,ecn->eckl", matrices, belongs)

    doubt, pull = summed(within.covariance), roots.mT * mixture.classes**2 / MEAN_VARIANCE
    precision = counts[..., None, None] * np.eye(size) - doubt + pull @ roots
    linear = np.einsum("kecn,ecn->eck", within.mean, belongs)[..., None]
    linear += pull @ (prior.means - means)[..., None]
    if rng is not None:
        linear += np.linalg.cholesky(precision) @ rng.normal(size=linear.shape)
    shift = np.linalg.solve(precision, linear)
    along = np.moveaxis(shift, 2, 0)
    values = within.mean - along + apply(within.covariance, along)
    if rng is not None:
        values, doubt = values + apply(within.root, rng.normal(size=values.shape)), 0 * doubt
    scatter = roots @ (summed(values[:, None] * values) + doubt) @ roots.mT
    weight = min(mixture.classes, PRIOR_WEIGHT)
    scatter += weight * prior.roots @ prior.roots.mT
    weights, sizes = counts + weight * prior.shares, counts + weight
    if np.isinf(firmness):
        scatter, sizes = (x.sum(1, keepdims=True) + 0 * x for x in (scatter, sizes))
    else:
        scatter, sizes = scatter + firmness * prior.roots @ prior.roots.mT, sizes + firmness
    if rng is None:
        covariances = scatter / sizes[..., None, None]
    else:
        weights, covariances = (
            rng.gamma(weights),
            _inverse_wishart(rng, sizes + weight + size - 2, scatter),
        )
    shares, means = weights / weights.sum(1, keepdims=True), means + (roots @ shift)[..., 0]
    return Mixture(shares, means, np.linalg.cholesky(covariances)), logsumexp(
        within.log_evidence, 1
    ).sum(1)


def _inverse_wishart(rng: np.random.Generator, df: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """By Bartlett's decomposition."""
    size = scale.shape[-1]
    diagonal = np.sqrt(rng.chisquare(df[..., None] - np.arange(size)))
    triangle = np.tril(rng.normal(size=scale.shape), -1) + diagonal[..., None] * np.eye(size)
    half = np.linalg.solve(triangle, np.linalg.cholesky(scale).mT)
    return half.mT @ half
