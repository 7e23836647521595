"""Carrying out runs' tasks, with like tasks batched into one call and calls spread over threads."""

from collections import defaultdict
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from nemo_jax._chains import plan
from nemo_jax._chains.compile import compiled, signature
from nemo_jax._chains.devices import Placement, to_devices, to_host
from nemo_jax._chains.run import Run, Task


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x) if len(x) > 1 else np.asarray(x[0])[None], *trees)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _span(first: int, size: int, chains: int) -> Any:
    """An index of `size` chains. Where they run out, copies of the last fill the call."""
    last = first + size
    return slice(first, last) if last <= chains else np.arange(first, last).clip(max=chains - 1)


class Engine:
    def __init__(self, placement: Placement, pool: Executor, width: int):
        """`width` data sets go through each call."""
        self.placement, self.pool, self.width = placement, pool, width
        self._resident: dict[tuple, Any] = {}

    def advance(self, runs: list[Run]) -> None:
        """Do one task of each run."""
        alike = defaultdict(list)
        for run in runs:
            alike[signature(run.problem), run.task()].append(run)
        previous, self._resident = self._resident, {}
        calls = []
        for (shapes, task), members in alike.items():
            for first in range(0, len(members), self.width):
                batch = members[first : first + self.width]
                calls.append((batch, task, self._submit(batch, shapes, task, previous)))
        for batch, task, futures in calls:
            results = [future.result() for future in futures]
            joined = jax.tree.map(lambda *x: np.concatenate(x, 1), *results)
            states, draws = _take(joined, np.s_[:, : batch[0].settings.chains])
            for i, run in enumerate(batch):
                run.receive(task, _take(states, i), _take(draws, i))

    def _submit(
        self, batch: list[Run], shapes: tuple, task: Task, previous: dict[tuple, Any]
    ) -> list:
        target, together = self.placement.target, self.placement.together
        batch = batch + batch[-1:] * (self.width - len(batch))
        slots = plan.slots(batch[0].problem)
        programs = compiled(shapes, self.width, together, slots, target)
        key = (shapes, *((run.number, run.progress.factors) for run in batch))
        if key not in previous:
            previous[key] = to_devices(
                _stack([run.problem for run in batch]), programs.problem_specs, target
            )
        problems = self._resident[key] = previous[key]
        seeds, states = (
            _stack([run.seeds for run in batch]),
            _stack([run.progress.states for run in batch]),
        )
        counts = np.pad(np.array(task.counts, np.int32), (0, slots - len(task.counts)))
        x64, (start, advance) = batch[0].problem.dtype == np.float64, programs.calls

        def call(chains: tuple[slice, Any]) -> Any:
            with jax.enable_x64(x64):  # the setting belongs to the thread
                own = to_devices(seeds[chains], programs.seed_spec, target)
                if not task.counts:
                    return jax.tree.map(to_host, start(problems, own)), None
                specs = (programs.state_specs, PartitionSpec(None), PartitionSpec())
                rest = to_devices(
                    (_take(states, chains), counts, np.array(task.tune)), specs, target
                )
                return jax.tree.map(to_host, advance(problems, own, *rest))

        return [
            self.pool.submit(call, np.s_[:, _span(first, together, seeds.shape[1])])
            for first in range(0, seeds.shape[1], together)
        ]
