"""How far a run has come: an immutable value, so that an interrupt never sees half an update."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from nemo_jax._choosing.size import Size
from nemo_jax._draws.kept import Draw, Shared
from nemo_jax._draws.verdict import Verdict
from nemo_jax.gibbs import State


@dataclass(frozen=True, kw_only=True)
class Progress(Size):
    """Arrays have axes (chain, ...) in `states`, and (chain, draw, ...) in `chunks`."""

    stage: str  # "choosing", then "pilot" for the paper's rule only, then "main" and "done"
    tune: int
    thin: int
    goal: int  # draws wanted before the next decision
    stride: int = 1  # scores and imputed cells are kept for draws 0, stride, 2·stride, ...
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
        return 0 if self.states is None else int(self.states.tuned[0])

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
        return jax.tree.map(
            lambda *x: np.concatenate(x, 1), *(chunk.shared for chunk in self.chunks)
        )

    def merged(self) -> "Progress":
        """With all draws in one chunk."""
        if len(self.chunks) < 2:
            return self
        return replace(self, chunks=(jax.tree.map(lambda *x: np.concatenate(x, 1), *self.chunks),))

    def without(self, count: int) -> "Progress":
        """With the first draws, a multiple of `stride`, counted as warm-up and dropped."""
        [draws] = self.merged().chunks
        of_every_draw = jax.tree.map(
            lambda x: x[:, count:].copy(), (draws.shared, draws.divergences)
        )
        strided = jax.tree.map(lambda x: x[:, count // self.stride :].copy(), draws.of_subjects)
        return replace(
            self, chunks=(Draw(*of_every_draw, *strided),), tune=self.tune + count * self.thin
        )

    def thinned(self) -> "Progress":
        """With every second draw dropped, and twice the spacing from here on."""
        [draws] = self.merged().chunks
        in_pairs: Any = np.add.reduceat(draws.divergences, np.arange(0, self.drawn, 2), 1)
        halved = jax.tree.map(lambda x: x[:, ::2].copy(), draws)._replace(divergences=in_pairs)
        return replace(self, chunks=(halved,), thin=2 * self.thin)
