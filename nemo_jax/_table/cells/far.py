"""Numbers that lie far outside the rest of their column: codes for missing, and typing slips."""

import re
from itertools import product

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import key
from nemo_jax._table.phrases import Doubt, count, some
from nemo_jax._table.table import Table

# Nines, eights or sevens, as in 99, -88, 997 and 999.9; and the small negatives of surveys.
_CODE = re.compile(r"-?(?:9+[0-9]|9+\.9+|7+|8+|9|66+)|-[1-9]|-11+|-?3276[78]")
# Those that stop a fit: nines at once, and the others if they recur, as a slip would not.
_NINES, _USUAL = re.compile("-?99+"), re.compile(r"-?(?:9|99+[0-9]|9+\.9+|77+|88+|3276[78])|-[1-9]")
_RECURS = 3
_MOST = 5  # distinct far values at each end; more are a part of the distribution
_APART = 3  # times the others' range or, for what looks like a code, their widest gap
_ENOUGH = 10  # distinct values, before their range says what is far
_OTHERS = 5  # subjects in all for each that may be called unlike the rest
LARGE = 77
"""Smaller codes are also ordinary times and counts."""


def looks_like_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def far_values(values: np.ndarray, least_code: float = 0, slips: bool = True) -> np.ndarray:
    """The few values at either end that a wide gap parts from all the others."""
    levels = np.unique(values[~np.isnan(values)])
    size, steps, best = len(levels), np.diff(levels), (0, 0)

    def is_far(outer: np.ndarray, edge: float, rest: np.ndarray, widest: float) -> bool:
        if not len(outer):
            return True
        gap, span = np.abs(outer - edge).min(), rest[-1] - rest[0]
        if all(looks_like_code(value) and abs(value) >= least_code for value in outer):
            return gap > min(span, _APART * widest)
        # The tail of a skewed column is far on its own scale, but not on the log scale.
        middle = rest[len(rest) // 2]
        skewed = middle > 0 and edge == rest[-1] and (edge + gap) / edge < edge / middle
        return slips and len(rest) >= _ENOUGH and gap > _APART * span and not skewed

    for low, high in product(range(_MOST + 1), repeat=2):
        rest = levels[low : max(size - high, 0)]
        if low + high > sum(best) and len(rest) >= 2:
            widest = steps[low : size - high - 1].max()
            ends = (levels[:low], rest[0]), (levels[size - high :], rest[-1])
            if all(is_far(outer, edge, rest, widest) for outer, edge in ends):
                best = low, high
    return np.concatenate([levels[: best[0]], levels[size - best[1] :]])


def far_subjects(subject: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The few subjects whose typical value is far outside the range of all the others' values."""
    seen = ~np.isnan(values)
    curves = pd.Series(values[seen]).groupby(subject[seen]).agg(["min", "median", "max", "size"])
    distance = (curves["median"] - curves["median"].median()).abs()
    curves = curves.loc[distance.sort_values(ascending=False, kind="stable").index]
    for number in range(min(_MOST, len(curves) // _OTHERS), 0, -1):
        odd, rest = curves.iloc[:number], curves.iloc[number:]
        low, high = rest["min"].min(), rest["max"].max()
        gap = np.maximum(low - odd["median"], odd["median"] - high)
        # A curve of 999s is missing, and one value or two may be slips.
        curve = (odd["size"] > 2) & ~odd["median"].map(looks_like_code)
        if high > low and (curve & (gap > _APART * (high - low))).all():
            return np.sort(odd.index.to_numpy())
    return np.zeros(0, int)


def far_note(table: Table, name: str, far: np.ndarray, first: str) -> str:
    """`far` has each of a column's far values, as often as it occurs. A code is an error."""
    values, uses = np.unique(far, return_counts=True)
    codes = [f"{value:.7g}" for value in values]
    found = (
        f"{name!r} holds {some(values, 2 * _MOST)}, far from its other values "
        f"({count(far.size, 'time')}, first in {first})."
    )
    if f"missing {key(name)}" in table.settled:
        return found if all(map(looks_like_code, values)) else Doubt(f"{found} Correct any slip.")
    found += (
        f" For a code that means missing, pass missing=[{', '.join(codes)}] to nemo.read "
        f"(--missing {' '.join(codes)})."
    )
    recurring = np.array(codes)[uses >= _RECURS]
    if any(map(_NINES.fullmatch, codes)) or any(map(_USUAL.fullmatch, recurring)):
        raise DataError(f"{found} If these are data, pass missing=[] (--missing, with no code).")
    return Doubt(f"{found} Correct any slip.")


def check_codes(table: Table, name: str, rows: np.ndarray, accepted: np.ndarray) -> None:
    """For a column with few values of its own, which is judged beside others on its scale."""
    codes = np.setdiff1d(far_values(np.r_[rows, accepted], LARGE, slips=False), accepted)
    if (far := np.isin(rows, codes)).any():
        table.notes.append(far_note(table, name, rows[far], table.row(int(far.argmax()))))
