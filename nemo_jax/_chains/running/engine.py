"""Carrying out runs' tasks, with like tasks batched into one call and calls spread over threads."""

from collections import defaultdict
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec
from numpy.lib.mixins import NDArrayOperatorsMixin

from nemo_jax._chains.compiling.compile import (
    SEED_SPEC,
    compiled,
    problem_specs,
    signature,
    state_specs,
)
from nemo_jax._chains.devices import Placement, to_devices, to_host
from nemo_jax._chains.planning import lengths
from nemo_jax._chains.running.run import Run, Task


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x) if len(x) > 1 else np.asarray(x[0])[None], *trees)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _span(first: int, size: int, chains: int) -> Any:
    """An index of `size` chains. Where they run out, copies of the last fill the call."""
    last = first + size
    members = slice(first, last) if last <= chains else np.arange(first, last).clip(max=chains - 1)
    return np.s_[:, members]


class Remote(NDArrayOperatorsMixin):
    """An array of one run's chains, which stays on the devices unless it is read."""

    def __init__(self, groups: tuple[jax.Array, ...], row: int, chains: int):
        self.groups, self.row, self.chains = groups, row, chains

    @cached_property
    def value(self) -> np.ndarray:
        return np.concatenate([to_host(group)[self.row] for group in self.groups])[: self.chains]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*fetch(inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        return self.value[index]


def fetch(states: Any) -> Any:
    return jax.tree.map(np.asarray, states)


@dataclass(frozen=True)
class Flight:
    """A batch on the devices, and its task in hand. The lists run over groups of chains."""

    problems: Any
    seeds: list[Any]
    results: list[Future]  # states on the devices, and draws on the host
    task: Task | None = None  # None once the runs have received it


class Engine:
    def __init__(self, placement: Placement, pool: Executor, width: int):
        """`width` data sets go through each call."""
        self.placement, self.pool, self.width = placement, pool, width
        # By the identity of the states that the runs were given, which are held to keep it valid.
        self._resident: dict[tuple[int, ...], tuple[list[Any], Flight]] = {}

    def advance(self, runs: list[Run]) -> None:
        """Do one task of each run."""
        alike = defaultdict(list)
        for run in runs:
            counts = run.progress.sweeps, run.progress.tuned  # which a call's chains share
            alike[signature(run.problem), run.task(), counts].append(run)
        previous, self._resident = self._resident, {}
        flights = []
        for (_, task, _), members in alike.items():
            for first in range(0, len(members), self.width):
                batch = members[first : first + self.width]
                _, flight = previous.pop(_identity(batch), (None, None))
                flights.append((batch, task, self._launch(batch, task, flight)))
        previous.clear()
        while flights:
            self._land(*flights.pop(0), alone=len(runs) == 1)

    def _launch(self, batch: list[Run], task: Task, flight: Flight | None) -> Flight:
        if flight is None or flight.task not in (None, task):
            flight = self._upload(batch)
        return flight if flight.task else self._follow(batch[0], flight, task)

    def _land(self, batch: list[Run], task: Task, flight: Flight, alone: bool) -> None:
        first, sweeps = batch[0], sum(task.counts)
        following = replace(flight, task=None)
        # Queued now, a chain need wait neither for the others nor for the host. Not so between
        # processes, which must exchange their sums and their checkpoints in one order.
        if alone and self.placement.processes == 1 and sweeps < first.progress.remaining:
            following = self._follow(first, flight, first.task(after=sweeps))
        states, draws = zip(*(future.result() for future in flight.results), strict=True)
        given, chains = [], first.settings.chains
        for row, run in enumerate(batch):
            remote = jax.tree.map(lambda *x, row=row: Remote(x, row, chains), *states)
            # A decision may read anything.
            given.append(fetch(remote) if sweeps == run.progress.remaining else remote)
            drawn = jax.tree.map(
                lambda *x, row=row: np.concatenate([group[row] for group in x])[:chains], *draws
            )
            run.receive(task, given[-1], drawn)
        self._resident[tuple(map(id, given))] = given, following

    def _filled(self, batch: list[Run]) -> list[Run]:
        return batch + batch[-1:] * (self.width - len(batch))

    def _problems(self, batch: list[Run]) -> Any:
        problems = _stack([run.problem for run in self._filled(batch)])
        return to_devices(problems, problem_specs(problems), self.placement.target)

    def _program(self, run: Run) -> Any:
        problem, placement = run.problem, self.placement
        sizes = self.width, placement.together, lengths.slots(problem)
        return compiled(signature(problem), *sizes, placement.target).result()

    def _submit(self, run: Run, function: Any, *arguments: Any) -> Future:
        x64 = run.problem.dtype == np.float64

        def call() -> Any:
            with jax.enable_x64(x64):  # the setting belongs to the thread
                return function(*arguments)

        return self.pool.submit(call)

    def _upload(self, batch: list[Run]) -> Flight:
        target, together = self.placement.target, self.placement.together
        seeds = _stack([run.seeds for run in self._filled(batch)])
        states = _stack([fetch(run.progress.states) for run in self._filled(batch)])
        flight = Flight(self._problems(batch), [], [])
        for first in range(0, seeds.shape[1], together):
            group = _span(first, together, seeds.shape[1])
            flight.seeds.append(to_devices(seeds[group], SEED_SPEC, target))
            flight.results.append(Future())
            uploaded = to_devices(_take(states, group), state_specs(states), target)
            flight.results[-1].set_result((uploaded, None))
        return flight

    def _follow(self, run: Run, flight: Flight, task: Task) -> Flight:
        """The pool takes calls in order, so the one that each waits for has already begun."""
        program, count = self._program(run), len(task.counts)
        counts = np.pad(np.array(task.counts, np.int32), (0, lengths.slots(run.problem) - count))
        specs, problems = (PartitionSpec(None), PartitionSpec()), flight.problems
        orders = to_devices((counts, np.array(task.tune)), specs, self.placement.target)

        def call(seeds: Any, before: Future) -> tuple[Any, Any]:
            states, draws = jax.block_until_ready(
                program(problems, seeds, before.result()[0], *orders)
            )
            kept = None if task.tune else draws
            return states, jax.tree.map(lambda x: to_host(x)[:, :, :count], kept)

        groups = zip(flight.seeds, flight.results, strict=True)
        return replace(
            flight, results=[self._submit(run, call, *group) for group in groups], task=task
        )


def _identity(batch: list[Run]) -> tuple[int, ...]:
    return tuple(id(run.progress.states) for run in batch)
