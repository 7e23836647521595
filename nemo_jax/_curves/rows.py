"""Observations placed on the grid."""

from typing import Any

import numpy as np

from nemo_jax._core.data import Evidence, ModelData, Outcome, Rows
from nemo_jax._core.predictor import read_rows
from nemo_jax._curves.constants import padded_size
from nemo_jax._curves.setup import Setup


def place(setup: Setup, curve: np.ndarray, time: np.ndarray, value: np.ndarray) -> Rows:
    """Rows from standardised times and values."""
    if setup.merged:
        start, stencil = np.searchsorted(setup.points, time), np.ones((1, time.size))
    else:
        start, stencil = setup.stencils(time)
    return rows_of(curve, start, stencil, value)


def rows_of(curve: Any, start: Any, stencil: Any, value: Any) -> Rows:
    present: Any = np.ones(value.size)
    return Rows(curve.astype(np.int32), start.astype(np.int32), stencil, value, present)


def tied_part(setup: Setup, rows: Any) -> np.ndarray | float:
    """What rows read of the mean at tied times. The sweep holds it at zero there instead."""
    if not setup.tied:
        return 0.0
    known = np.zeros(len(setup.grid))
    known[list(setup.tied)] = setup.value.standardise(np.array(setup.tied_values))
    return read_rows(rows._replace(curve=0), known[:, None])


def no_evidence(points: int, rows: Rows) -> Evidence:
    """A placeholder without curves, for padding to widen and `add_evidence` to fill."""
    size = padded_size(points)
    return Evidence(np.zeros((len(rows.stencil), size, 0)), np.zeros((size, 0)), np.zeros(0))


def add_evidence(problem: ModelData) -> None:
    """Sum the rows into the evidence in place, since it is the largest thing in memory."""
    for outcome in problem.outcomes:
        _add_rows(outcome)
    for covariate in problem.varying:
        add_evidence(covariate.model)


def _add_rows(outcome: Outcome) -> None:
    rows: Any = outcome.rows
    bands, linear, squares = map(np.asarray, outcome.evidence[:3])
    for first, weight in enumerate(rows.stencil):
        cell = (rows.start.astype(np.int64) + first) * squares.size + rows.curve
        np.add.at(linear.reshape(-1), cell, weight * rows.value)
        for second in range(first, len(bands)):
            np.add.at(bands[second - first].reshape(-1), cell, weight * rows.stencil[second])
    np.add.at(squares, rows.curve, rows.value**2)
