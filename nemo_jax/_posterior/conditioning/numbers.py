"""Random numbers that are spread evenly, so that few of them go far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.special import fdtri, ndtri

Seed = tuple[int, ...]
KEPT = 4  # sets of numbers, since one block of subjects after another asks for the same


@dataclass(frozen=True)
class Numbers:
    """For some units and draws, which are the last two axes. Units with one seed get the same."""

    seeds: Sequence[Seed]
    draws: int

    def apart(self, purpose: int) -> "Numbers":
        """Others, which are independent of these."""
        return Numbers([(*seed, purpose + 1) for seed in self.seeds], self.draws)

    def normals(self, count: int) -> Float[np.ndarray, "count unit draw"]:
        return self._by_unit(_in_opposite_pairs, count)

    def gumbels(self, candidates: int) -> Float[np.ndarray, "candidate unit draw"]:
        return self._by_unit(_gumbels, candidates)

    def stratified_normals(
        self, candidates: int, count: int
    ) -> Float[np.ndarray, "candidate count unit draw"]:
        return self._by_unit(_stratified_normals, candidates, count)

    def students(
        self, candidates: int, count: int, df: int
    ) -> Float[np.ndarray, "candidate count unit draw"]:
        return self._by_unit(_students, candidates, count, df)

    def _by_unit(self, make: Callable[..., np.ndarray], *sizes: int) -> np.ndarray:
        """If all units have one seed, their axis has a size of 1."""
        made = {seed: make(seed, self.draws, *sizes) for seed in set(self.seeds)}
        return np.stack([made[seed] for seed in (self.seeds if len(made) > 1 else made)], -2)


def _in_opposite_pairs(seed: Seed, draws: int, count: int) -> np.ndarray:
    """Successive draws are opposites, so that they add no error to a mean."""
    half = np.random.default_rng([0, *seed]).normal(size=(count, -(-draws // 2)))
    return half.repeat(2, 1)[:, :draws] * np.resize([1, -1], draws)


@lru_cache(KEPT)
def _gumbels(seed: Seed, draws: int, candidates: int) -> np.ndarray:
    return np.random.default_rng([1, *seed]).gumbel(size=(candidates, draws))


@lru_cache(KEPT)
def _stratified_normals(seed: Seed, draws: int, candidates: int, count: int) -> np.ndarray:
    """Each draw's candidates have one from every stratum."""
    return ndtri(_stratified(np.random.default_rng([2, *seed]), candidates, count, draws))


@lru_cache(KEPT)
def _students(seed: Seed, draws: int, candidates: int, count: int, df: int) -> np.ndarray:
    """Multivariate t's in opposite pairs, with a pair from every stratum of their length.

    The pairs cancel what skew does to the sum of a draw's importance weights, and the strata most
    of what the tails do. It is that sum's error which biases the choice among them.
    """
    rng, pairs = np.random.default_rng([3, *seed]), candidates // 2
    squared_lengths = count * fdtri(max(count, 1), df, _stratified(rng, pairs, 1, draws))
    normal = rng.normal(size=(pairs, count, draws))
    half = normal / np.linalg.norm(normal, axis=1, keepdims=True) * np.sqrt(squared_lengths)
    return np.concatenate([half, -half])


def _stratified(rng: np.random.Generator, strata: int, *shape: int) -> np.ndarray:
    """Uniforms, with one from each stratum along the first axis, in a random order."""
    places = rng.permuted(np.broadcast_to(np.arange(strata), (*shape, strata)), axis=-1)
    return np.moveaxis((places + rng.random(places.shape)) / strata, -1, 0)
