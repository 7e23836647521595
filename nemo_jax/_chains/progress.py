"""How far a run has come: an immutable value, so that an interrupt never sees half an update."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from nemo_jax._chains.draws import Draw, Shared
from nemo_jax._chains.verdict import Verdict
from nemo_jax.gibbs import State
from nemo_jax.gibbs._target.problem import NO_PARTS, Parts


@dataclass(frozen=True, kw_only=True)
class Size:
    """How much of a program is in use. With visits, `between` counts the subjects' factors."""

    factors: int
    capacity: int
    between: int = 0
    between_capacity: int = 0
    noise: tuple[bool, ...] = ()  # the parts of a `Noise` for each outcome; () if there are none

    @property
    def counts(self) -> tuple[int, ...]:
        """The factors at each level, in the order of `Spec._wanted`."""
        return (self.factors, self.between) if self.between_capacity else (self.factors,)

    @property
    def used(self) -> np.ndarray:
        """Where a draw has the factors in use: the subjects' first, with visits."""
        return np.r_[: self.between, self.between_capacity : self.between_capacity + self.factors]

    def parts(self, outcome: int) -> Parts[bool]:
        first = outcome * len(NO_PARTS)
        return Parts(*self.noise[first : first + len(NO_PARTS)] or NO_PARTS)


@dataclass(frozen=True, kw_only=True)
class Progress(Size):
    """Arrays have axes (chain, ...) in `states`, and (chain, draw, ...) in `chunks`."""

    stage: str  # "choosing", then "pilot" for the paper's rule only, then "main" and "done"
    tune: int
    thin: int
    goal: int  # draws wanted before the next decision
    stride: int = 1  # scores and imputed cells are kept for draws 0, stride, 2·stride, ...
    abandoned: tuple[int, ...] = ()  # the sweeps after warm-up of each run with fewer factors
    states: State | None = None
    chunks: tuple[Draw, ...] = ()
    verdict: Verdict | None = None
    notes: tuple[str, ...] = ()

    @property
    def sweeps(self) -> int:
        return 0 if self.states is None else int(self.states.sweeps[0])

    @property
    def tuned(self) -> int:
        """Sweeps in which proposals adapted. `tune` also counts any draws that were dropped."""
        return 0 if self.states is None else int(self.states.tuning.sweeps[0])

    @property
    def spent(self) -> int:
        return self.sweeps - self.tuned

    @property
    def drawn(self) -> int:
        return sum(chunk.shared[0].sigma.shape[1] for chunk in self.chunks)

    @property
    def remaining(self) -> int:
        """Sweeps until the next decision."""
        return max(self.tune - self.sweeps, 0) + (self.goal - self.drawn) * self.thin

    @property
    def shared(self) -> tuple[Shared, ...]:
        """The draws of what all subjects have in common."""
        return jax.tree.map(lambda *x: np.concatenate(x, 1), *(own.shared for own in self.chunks))

    def merged(self) -> "Progress":
        """With all draws in one chunk."""
        if len(self.chunks) < 2:
            return self
        return replace(self, chunks=(jax.tree.map(lambda *x: np.concatenate(x, 1), *self.chunks),))

    def without(self, count: int) -> "Progress":
        """With the first draws, a multiple of `stride`, counted as warm-up and dropped."""
        [draws] = self.merged().chunks
        shared = jax.tree.map(lambda x: x[:, count:].copy(), draws.shared)
        rest = jax.tree.map(lambda x: x[:, count // self.stride :].copy(), draws[1:])
        return replace(self, chunks=(Draw(shared, *rest),), tune=self.tune + count * self.thin)

    def thinned(self) -> "Progress":
        """With every second draw dropped, and twice the spacing from here on."""
        chunks: Any = jax.tree.map(lambda x: x[:, ::2].copy(), self.merged().chunks)
        return replace(self, chunks=chunks, thin=2 * self.thin)


@dataclass(frozen=True)
class Ending:
    """Where the chains stopped, which is all that `extend` needs to go on."""

    number: int  # of the data set, in a batch
    capacity: int
    tune: int
    thin: int
    stride: int
    interrupted: bool
    noise: tuple[bool, ...] = ()
    between_capacity: int = 0

    def size(self, factors: int, between: int) -> Size:
        return Size(
            factors=factors,
            capacity=self.capacity,
            between=between,
            between_capacity=self.between_capacity,
            noise=tuple(self.noise),
        )
