"""Observations placed on the grid."""

import numpy as np

from nemo_jax._curves import interpolation
from nemo_jax._curves.constants import padded_size
from nemo_jax._curves.frame import Frame
from nemo_jax.gibbs._problem import Evidence, Rows


def place(frame: Frame, subject: np.ndarray, time: np.ndarray, value: np.ndarray) -> Rows:
    """Rows from standardised times and values."""
    if frame.merged:
        start, stencil = np.searchsorted(frame.points, time), np.ones((1, time.size))
    else:
        start, stencil = interpolation.stencils(frame.points, time)
    index = np.int32
    return Rows(subject.astype(index), start.astype(index), stencil, value, np.ones(time.size))


def evidence_of(frame: Frame, rows: Rows, subjects: int) -> Evidence:
    size, count = padded_size(len(frame.grid)), len(rows.stencil)
    bands, linear = np.zeros((count, size * subjects)), np.zeros(size * subjects)
    for first, weight in enumerate(rows.stencil):
        cell = (rows.start.astype(np.int64) + first) * subjects + rows.subject
        np.add.at(linear, cell, weight * rows.value)
        for second in range(first, count):
            np.add.at(bands[second - first], cell, weight * rows.stencil[second])
    squares = np.bincount(rows.subject, rows.value**2, subjects).astype(float)
    return Evidence(bands.reshape(count, size, subjects), linear.reshape(size, subjects), squares)
