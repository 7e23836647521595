"""Blocks padded to round sizes, so that data of nearby sizes share a compiled program."""

from math import ceil, prod
from typing import Any

import jax
import numpy as np

from nemo_jax._curves.rows import add_evidence
from nemo_jax._curves.setup import Gather, alone
from nemo_jax.gibbs._layout import Local, problem_layout
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._state import State, blank


def round_up(size: int) -> int:
    """The next number with at most three significant bits: less than a quarter more."""
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def pad(problems: list[Problem], dtype: Any, gather: Gather = alone) -> list[Problem]:
    """Give all problems, on all processes, the same shapes, their evidence and their precision."""

    def largest(sizes: list[int]) -> int:
        return int(np.max(gather(np.array([max(sizes)]))))

    curves = largest(list(map(_curves_needed, problems)))
    width = round_up(max(curves, 8))
    width += 8 * (width % 256 == 0)  # rows a power of two apart would all share one cache set

    def pad_leaves(local: Local, *leaves: np.ndarray) -> list[np.ndarray]:
        shape = list(leaves[0].shape)
        if local.of_units and len(problems[0].levels) > 1:
            shape[-1] = round_up(max(largest([leaf.shape[-1] for leaf in leaves]), 8))
        elif local.axis is not None:
            per_curve = -(-largest([leaf.shape[local.axis] for leaf in leaves]) // curves)
            shape[local.axis] = width * round_up(max(per_curve, 1))
        padded = []
        for leaf in leaves:
            array = _aligned(shape, np.dtype(dtype if leaf.dtype.kind == "f" else leaf.dtype))
            array[...] = local.fill
            array[tuple(slice(size) for size in leaf.shape)] = leaf
            padded.append(array)
        return padded

    layout, structure = jax.tree.flatten(problem_layout(problems[0]))
    leaves = zip(layout, *map(jax.tree.leaves, problems), strict=True)
    padded = [pad_leaves(*arrays) for arrays in leaves]
    results = [jax.tree.unflatten(structure, arrays) for arrays in zip(*padded, strict=True)]
    for problem in results:
        add_evidence(problem)
    return results


def _curves_needed(problem: Problem) -> int:
    """The subjects whom late entry hides take the places of padding."""
    return ceil(problem.counted.size * (1 + (problem.hazard.room if problem.hazard else 0)))


def resize(states: State, problem: Problem) -> State:
    """Chains' states for an unsharded problem that is padded differently from the one they had.

    Tuning and diagnostics that they lack start afresh, and those of other kernels are dropped.
    """
    saved, chains = dict(jax.tree.leaves_with_path(states)), len(states.sweeps)

    def fitted(path: tuple, empty: np.ndarray) -> np.ndarray:
        array = np.repeat(np.asarray(empty)[None], chains, 0)
        if path in saved:
            overlap = tuple(map(slice, np.minimum(array.shape, saved[path].shape)))
            array[overlap] = saved[path][overlap]
        return array

    return jax.tree.map_with_path(fitted, blank(problem))


def _aligned(shape: list[int], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX can use on a CPU without a copy."""
    size = prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    first = -raw.ctypes.data % 64
    return raw[first : first + size].view(dtype).reshape(shape)
