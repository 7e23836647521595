"""Noise that is correlated along a curve. Tables have a row's `subject` and standardised `time`."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from nemo_jax._curves.noise import linked
from nemo_jax._curves.setup import Setup


def whitening(setup: Setup, rho: float, rows: pd.DataFrame) -> sparse.csc_array:
    """The matrix that takes the rows' noise to its independent innovations."""
    subject, time = rows["subject"].to_numpy(), rows["time"].to_numpy()
    order = np.lexsort([rows["value"], time, subject])
    links = linked(setup, subject[order], time[order])
    gain = 1 / np.sqrt(1 - links * rho**2)
    places = np.r_[order, order[links]], np.r_[order, np.roll(order, 1)[links]]
    return sparse.csc_array((np.r_[gain, -rho * gain[links]], places), (len(rows),) * 2)


def correlate(setup: Setup, rho: float, rows: pd.DataFrame, normal: np.ndarray) -> np.ndarray:
    """(draw, row) independent standard normals, made correlated."""
    if not rho:
        return normal
    return spsolve(whitening(setup, rho, rows), normal.T).T.reshape(normal.shape)


def from_neighbours(
    rho: float, step: float, rows: pd.DataFrame, known: pd.DataFrame, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (draw, row) mean of the rows' noise given the `known` rows', and the sd that is left.

    Only the nearest row on each side matters, and not one at the same time. Its correlation is ρ
    to the power of its distance in usual steps, counted as at least one.
    """
    asked, seen = (
        pd.DataFrame({"subject": table["subject"].to_numpy(int), "time": table["time"].to_numpy()})
        .reset_index()
        .sort_values("time")
        for table in (rows, known)
    )
    seen = seen.rename(columns={"index": "place"}).assign(at=seen["time"])
    residual, sides = np.pad(residual, ((0, 0), (0, 1))), []
    for direction in ("backward", "forward"):
        near = pd.merge_asof(
            asked, seen, on="time", by="subject", allow_exact_matches=False, direction=direction
        ).sort_values("index")
        steps = (abs(near["time"] - near["at"]) / step).clip(lower=1).fillna(np.inf).to_numpy()
        sides.append((rho**steps, residual[:, near["place"].fillna(-1).to_numpy(int)]))
    (a, before), (b, after) = sides
    mean = (a * (1 - b**2) * before + b * (1 - a**2) * after) / (1 - (a * b) ** 2)
    return mean, np.sqrt((1 - a**2) * (1 - b**2) / (1 - (a * b) ** 2))
