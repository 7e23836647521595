"""Data sets made ready to sample: split into shards, padded alike and joined."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nemo_jax._chains.padding import pad
from nemo_jax._core.data import Outcome
from nemo_jax._core.noise import Parts
from nemo_jax._curves.problem import Dataset, Prepared, split
from nemo_jax._curves.setup import Gather, alone
from nemo_jax._spec import Spec
from nemo_jax.gibbs._layout import Local, problem_layout
from nemo_jax.gibbs._model.problem import Problem


def prepare(
    spec: Spec, data: list[Dataset], dtype: Any, shards: int = 1, gather: Gather = alone
) -> list[Prepared[Problem]]:
    """Data sets that differ only in their numbers of subjects and rows come out the same shape."""
    blocks = [split(spec, records, setups, shards) for records, setups in data]
    problems = [[Problem.of(block.problem) for block in own] for own in blocks]
    alike = defaultdict(list)
    for i, (first_shard, *_) in enumerate(problems):
        alike[_common_shapes(first_shard)].append(i)
    prepared = {}
    for members in alike.values():
        padded = pad([shard for i in members for shard in problems[i]], dtype, gather)
        for first, i in zip(range(0, len(padded), shards), members, strict=True):
            prepared[i] = Prepared.of(
                blocks[i], _joined(padded[first : first + shards]), data[i][1]
            )
    return [prepared[i] for i in range(len(data))]


def _common_shapes(problem: Problem) -> tuple:
    layout, structure = jax.tree.flatten(problem_layout(problem))
    shapes = (
        leaf.shape if local.axis is None else tuple(np.delete(leaf.shape, local.axis))
        for local, leaf in zip(layout, jax.tree.leaves(problem), strict=True)
    )
    return structure, *shapes


def _joined(shards: list[Problem]) -> Problem:
    def joined(local: Local, *leaves: np.ndarray) -> np.ndarray:
        is_whole = local.axis is None or len(leaves) == 1
        return leaves[0] if is_whole else np.concatenate(leaves, local.axis)

    return jax.tree.map(joined, problem_layout(shards[0]), *shards)


def sized(
    problem: Problem,
    factors: Sequence[int],
    noise: Sequence[Parts[bool]],
    options: Sequence[float] = (),
) -> Problem:
    """With so many factors at each level, these parts of each noise, and any hazard's options."""

    def with_parts(outcome: Outcome, parts: Parts[bool]) -> Outcome:
        noise, serial = (
            outcome.noise if parts.is_uneven else None,
            outcome.serial if parts.serial else None,
        )
        return replace(outcome, noise=noise, serial=serial, parts=parts)

    levels = (replace(x, factors=count) for x, count in zip(problem.levels, factors, strict=True))
    outcomes = tuple(map(with_parts, problem.outcomes, noise))
    hazard = problem.hazard and problem.hazard.chosen(options)
    return replace(problem, outcomes=outcomes, levels=tuple(levels), hazard=hazard)


def sharded(problem: Problem, axis: str | None) -> Problem:
    """With its subjects spread over this axis of a device mesh, in its covariates' models too."""
    varying = tuple(replace(x, model=sharded(x.model, axis)) for x in problem.varying)
    return replace(problem, varying=varying, axis=axis)
