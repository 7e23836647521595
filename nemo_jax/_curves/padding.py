"""Blocks padded to round sizes, so that data of nearby sizes share a compiled program."""

from math import prod
from typing import Any

import jax
import numpy as np

from nemo_jax._curves.frame import Gather, alone
from nemo_jax._curves.rows import add_evidence
from nemo_jax.gibbs._target.layout import Local, problem_layout
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import Guide, NoiseState, State


def round_up(size: int) -> int:
    """The next number with at most three significant bits: less than a quarter more."""
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def pad(problems: list[Problem], dtype: Any, gather: Gather = alone) -> list[Problem]:
    """Give all problems, on all processes, the same shapes, their evidence and their precision."""

    def largest(sizes: list[int]) -> int:
        return int(np.max(gather(np.array([max(sizes)]))))

    subjects = largest([problem.counted.size for problem in problems])
    width = round_up(max(subjects, 8))
    width += 8 * (width % 256 == 0)  # rows a power of two apart would all share one cache set

    def pad_leaves(local: Local, *leaves: np.ndarray) -> list[np.ndarray]:
        shape = list(leaves[0].shape)
        if local.owners and problems[0].between is not None:
            shape[-1] = round_up(max(largest([leaf.shape[-1] for leaf in leaves]), 8))
        elif local.axis is not None:
            each = -(-largest([leaf.shape[local.axis] for leaf in leaves]) // subjects)
            shape[local.axis] = width * round_up(max(each, 1))
        padded = []
        for leaf in leaves:
            array = _aligned(shape, np.dtype(dtype if leaf.dtype.kind == "f" else leaf.dtype))
            array[...] = local.fill
            array[tuple(slice(size) for size in leaf.shape)] = leaf
            padded.append(array)
        return padded

    layout, structure = jax.tree.flatten(problem_layout(problems[0]))
    leaves = zip(layout, *map(jax.tree.leaves, problems), strict=True)
    padded = [pad_leaves(*each) for each in leaves]
    results = [jax.tree.unflatten(structure, own) for own in zip(*padded, strict=True)]
    for problem in results:
        add_evidence(problem)
    return results


def resize(states: Any, problem: Problem) -> State:
    """Chains' states for a problem that is padded differently from the one they came from."""

    def fitted(array: np.ndarray, size: int, fill: int = 0) -> np.ndarray:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, max(size - array.shape[-1], 0))]
        return np.pad(array[..., :size], widths, constant_values=fill)

    imputed = tuple(
        z._replace(values=fitted(z.values, term.missing.size), model=resize(z.model, term.model))
        for z, term in zip(states.imputed, problem.terms, strict=True)
    )
    size = problem.counted.size
    states = states._replace(deviations=fitted(states.deviations, size), imputed=imputed)
    noise, (waves, subjects, rows) = states.noise, NoiseState.sizes(problem)
    noise = noise._replace(
        profile=fitted(noise.profile, waves),
        subjects=fitted(noise.subjects, subjects, 1),
        rows=fitted(noise.rows, rows, 1),
    )
    between = tuple(resize(own, problem.subject_level) for own in states.between)
    others = tuple(map(resize, states.others, problem.others))
    states = states._replace(noise=noise, between=between, others=others)
    guide: Any = (
        np.zeros((len(states.sweeps), *shape), problem.dtype)
        if old is None
        else fitted(old, shape[-1])
        for old, shape in zip(states.tuning.guide, Guide.shapes(problem.outcomes[0]), strict=True)
    )
    if states.tuning.nuisance_information is None:
        blank = np.zeros((*states.nuisance.shape, states.nuisance.shape[1]), problem.dtype)
        states = states.with_tuning(nuisance_information=blank)
    known = fitted(states.tuning.score_information, size)
    return states.with_tuning(score_information=known, guide=Guide(*guide))


def _aligned(shape: list[int], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX can use on a CPU without a copy."""
    size = prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    first = -raw.ctypes.data % 64
    return raw[first : first + size].view(dtype).reshape(shape)
