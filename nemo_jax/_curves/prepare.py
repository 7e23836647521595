"""Data sets made ready to sample: split into shards, padded alike and joined."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from nemo_jax._curves.frame import Frame, Gather, alone
from nemo_jax._curves.padding import pad
from nemo_jax._curves.problem import Block, split
from nemo_jax._spec import Spec
from nemo_jax._table import Records
from nemo_jax.gibbs._target.layout import Local, problem_layout
from nemo_jax.gibbs._target.problem import Problem


@dataclass(frozen=True)
class Prepared:
    """A mean-only problem of NumPy arrays, and where the records' subjects and gaps lie in it."""

    problem: Problem
    frame: Frame
    positions: np.ndarray  # of each of the records' subjects
    gaps: tuple[tuple[np.ndarray, np.ndarray], ...]  # per term: subject and time of missing cells


def prepare(
    spec: Spec,
    data: list[tuple[Records, Frame]],
    dtype: Any,
    shards: int = 1,
    gather: Gather = alone,
) -> list[Prepared]:
    """Data sets that differ only in their numbers of subjects and rows come out the same shape."""
    blocks = [split(spec, records, frame, shards) for records, frame in data]
    alike = defaultdict(list)
    for i, own in enumerate(blocks):
        alike[_common_shapes(own[0].problem)].append(i)
    prepared = {}
    for members in alike.values():
        padded = pad([block.problem for i in members for block in blocks[i]], dtype, gather)
        for first, i in zip(range(0, len(padded), shards), members, strict=True):
            prepared[i] = join(blocks[i], padded[first : first + shards], data[i][1])
    return [prepared[i] for i in range(len(data))]


def _common_shapes(problem: Problem) -> tuple:
    layout, structure = jax.tree.flatten(problem_layout(problem))
    shapes = (
        leaf.shape if local.axis is None else tuple(np.delete(leaf.shape, local.axis))
        for local, leaf in zip(layout, jax.tree.leaves(problem), strict=True)
    )
    return structure, *shapes


def join(blocks: list[Block], padded: list[Problem], frame: Frame) -> Prepared:
    def joined(local: Local, *leaves: np.ndarray) -> np.ndarray:
        single = local.axis is None or len(leaves) == 1
        return leaves[0] if single else np.concatenate(leaves, local.axis)

    width = padded[0].counted.size
    positions = np.empty(sum(block.subjects.size for block in blocks), int)
    for i, block in enumerate(blocks):
        positions[block.subjects] = i * width + np.arange(block.subjects.size)
    gaps = []
    for cells in zip(*(block.cells for block in blocks), strict=True):
        subject = np.concatenate(
            [b.subjects[c.subject] for b, c in zip(blocks, cells, strict=True)]
        )
        missing = np.isnan(np.concatenate([own.value for own in cells]))
        gaps.append((subject[missing], np.concatenate([own.time for own in cells])[missing]))
    problem = jax.tree.map(joined, problem_layout(padded[0]), *padded)
    return Prepared(problem, frame, positions, tuple(gaps))


def configure(problem: Problem, **shared: Any) -> Problem:
    """Set static fields on a problem and on its other outcomes and its covariates' models alike."""
    terms = tuple(replace(term, model=replace(term.model, **shared)) for term in problem.terms)
    others = tuple(replace(other, **shared) for other in problem.others)
    return replace(problem, terms=terms, others=others, **shared)
