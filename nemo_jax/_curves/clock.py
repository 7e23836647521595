"""The clock on which the kernel, the grid and the interpolation measure standardised time.

It reads log(1 + ct) / log(1 + c), where c is its bend. A bend of 0 is the linear clock. Before time
0 it keeps the rate that it has there.
"""

import numpy as np


def reading(time: np.ndarray, bend: float) -> np.ndarray:
    if not bend:
        return time
    return (np.log1p(bend * np.maximum(time, 0)) + bend * np.minimum(time, 0)) / np.log1p(bend)


def rate(time: np.ndarray, bend: float) -> np.ndarray | float:
    return bend / (1 + bend * np.maximum(time, 0)) / np.log1p(bend) if bend else 1.0


def time_at(read: np.ndarray, bend: float) -> np.ndarray:
    if not bend:
        return read
    scaled = read * np.log1p(bend)
    return (np.expm1(np.maximum(scaled, 0)) + np.minimum(scaled, 0)) / bend
