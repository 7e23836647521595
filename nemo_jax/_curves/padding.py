"""Blocks padded to round sizes, so that data of nearby sizes share a compiled program."""

from typing import Any

import jax
import numpy as np

from nemo_jax._curves.frame import Gather, alone
from nemo_jax.gibbs._layout import Local, problem_layout
from nemo_jax.gibbs._problem import Problem


def round_up(size: int) -> int:
    """The next number with at most three significant bits: less than a quarter more."""
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def pad(problems: list[Problem], dtype: Any, gather: Gather = alone) -> list[Problem]:
    """Give all problems, on all processes, the same shapes, and the working precision."""

    def largest(sizes: list[int]) -> int:
        return int(np.max(gather(np.array([max(sizes)]))))

    subjects = largest([problem.counted.size for problem in problems])

    def pad_leaves(local: Local, *leaves: np.ndarray) -> list[np.ndarray]:
        arrays = [np.asarray(leaf) for leaf in leaves]
        arrays = [a.astype(dtype, copy=False) if a.dtype.kind == "f" else a for a in arrays]
        if local.axis is None:
            return arrays
        each = -(-largest([a.shape[local.axis] for a in arrays]) // subjects)
        target = round_up(max(subjects, 8)) * round_up(max(each, 1))
        widths = [[(0, 0)] * a.ndim for a in arrays]
        for array, width in zip(arrays, widths, strict=True):
            width[local.axis] = (0, target - array.shape[local.axis])
        return [np.pad(a, w, constant_values=local.fill) for a, w in zip(arrays, widths, strict=True)]

    layout, structure = jax.tree.flatten(problem_layout(problems[0]))
    leaves = zip(layout, *map(jax.tree.leaves, problems), strict=True)
    padded = [pad_leaves(*each) for each in leaves]
    return [structure.unflatten(own) for own in zip(*padded, strict=True)]
