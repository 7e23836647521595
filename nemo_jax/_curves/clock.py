"""The clock on which the kernel, the grid and the interpolation measure standardised time.

It reads log(1 + ct) / log(1 + c), where c is its bend. A bend of 0 is the linear clock.
"""

import numpy as np


def reading(time: np.ndarray, bend: float) -> np.ndarray:
    return np.log1p(bend * time) / np.log1p(bend) if bend else time


def rate(time: np.ndarray, bend: float) -> np.ndarray | float:
    return bend / (1 + bend * time) / np.log1p(bend) if bend else 1.0


def time_at(read: np.ndarray, bend: float) -> np.ndarray:
    return np.expm1(read * np.log1p(bend)) / bend if bend else read
