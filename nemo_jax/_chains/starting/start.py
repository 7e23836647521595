"""What the approximate fit does for the chains: their model, starts and preconditioner."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.fit import Approximation, fit, for_subjects
from nemo_jax._approximate.iterate import Tick, no_tick
from nemo_jax._approximate.preconditioner import preconditioner
from nemo_jax._chains.planning import moves
from nemo_jax._chains.prepare import sharded
from nemo_jax._chains.starting.first_state import Source, first_state
from nemo_jax._choosing import ceilings
from nemo_jax._choosing.size import Size, request_for, request_to_choose, size_of
from nemo_jax._core.preconditioner import Preconditioner
from nemo_jax._curves.pool import pooled
from nemo_jax._curves.problem import Prepared, split
from nemo_jax._curves.setup import Gather, alone
from nemo_jax._errors import SamplingError
from nemo_jax._spec import Spec
from nemo_jax._table import Records
from nemo_jax.gibbs import Problem, State
from nemo_jax.gibbs._layout import Local, state_layout


@dataclass(frozen=True)
class Starter:
    spec: Spec
    records: tuple[Records, ...]
    data: Prepared[Problem]
    shards: int  # of this process
    gather: Gather

    def choose(self, counts: tuple[int, ...] | None, tick: Tick) -> tuple[Approximation, Size]:
        """The fit that chooses what is "auto", and its choice. `counts` overrule the factors."""
        spec, setups = self.spec, self.data.setups
        most = counts or ceilings.most_factors(spec, setups)
        fitted = self._fit(request_to_choose(spec, setups, most, given=bool(counts)), tick)
        size = size_of(fitted)
        chosen = self.gather(np.r_[size.factors, np.ravel(size.noise), size.hazard])
        if any(not np.array_equal(other, chosen[0]) for other in chosen):
            raise SamplingError(
                "Round-off on unlike machines made the processes choose different models. Give "
                "Model(factors=..., noise=...) outright."
            )
        return fitted, size

    def fit(self, size: Size, tick: Tick = no_tick) -> Approximation:
        """The fit of a model that has been chosen."""
        return self._fit(request_for(size), tick)

    def _fit(self, request: Request, tick: Tick) -> Approximation:
        """Of all subjects together, so that the way in which they are sharded changes nothing."""
        block = pooled(self.spec, self.records, self.data.setups, self.gather)
        return fit(block.problem, request, tick)

    def states(
        self, fitted: Approximation, problem: Problem, seeds: np.ndarray, tick: Tick
    ) -> State:
        """A (chain, ...) state of NumPy arrays, for a problem of the fit's size."""
        shards = [fitted]
        if self.shards > 1 or self.gather is not alone:
            blocks = split(self.spec, self.records, self.data.setups, self.shards)
            shards = [
                for_subjects(fitted, block.problem, tick) for block in blocks if block.curves.size
            ]
        source, chains = Source(fitted, shards, self.shards, self.gather), []
        unsharded = sharded(problem, None)
        for seed in seeds:
            chains.append(first_state(source, unsharded, seed))
            tick()
        states = jax.tree.map(lambda *x: np.stack(x), *chains)
        return jax.tree.map(self._agreed, state_layout(states), states)

    def preconditioner(self, fitted: Approximation) -> Preconditioner:
        """For `MarginalHMC`, in a problem of the fit's size."""
        problem, estimate = self.data.problem, fitted.estimate
        result = preconditioner(fitted, problem, moves.directions(problem, estimate.factors))
        return jax.tree.map(partial(self._agreed, Local()), result)

    def _agreed(self, local: Local, array: Any) -> np.ndarray:
        """What is common to all subjects must be the same in all processes, to the last bit."""
        if local.axis is not None or not array.size:
            return array
        return self.gather(array.ravel())[0].reshape(array.shape).astype(array.dtype, copy=False)
