"""The cells of a time-varying covariate: where it was recorded, and where a term needs it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._core import terms
from nemo_jax._curves import bases
from nemo_jax._curves.constants import padded_size
from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Concurrent, Historical, Term


class Cells(NamedTuple):
    subject: np.ndarray
    time: np.ndarray
    value: np.ndarray  # NaN if missing
    needed: np.ndarray  # for each needed (subject, time), its cell


class Needs(NamedTuple):
    curve: np.ndarray
    time: np.ndarray


def needs(
    term: Term, setup: Setup, subject: np.ndarray, time: np.ndarray, slopes: bool = False
) -> Needs:
    """The subjects and standardised times at which a term reads its covariate, for these rows."""
    if not isinstance(term, Historical):
        return Needs(subject, time)
    start, stencil = setup.stencils(time)
    ends = start + len(stencil)
    if not slopes:  # A value does not read the last points if their weights are zero.
        ends -= (np.abs(stencil[::-1]) > 1e-12).argmax(0)
    longest = np.zeros(subject.max(initial=-1) + 1, int)
    np.maximum.at(longest, subject, ends)
    subjects, nodes = np.nonzero(np.arange(len(setup.grid)) < longest[:, None])
    return Needs(subjects, setup.points[nodes])


def cells(
    recorded: tuple[np.ndarray, np.ndarray, np.ndarray], needed: tuple[np.ndarray, np.ndarray]
) -> Cells:
    """Merge recorded (subject, time, value) with needed (subject, time), in sorted order.

    Records repeated at one time count as one, holding their mean.
    """
    seen = ~np.isnan(recorded[2])
    table = pd.DataFrame(
        {
            "subject": np.concatenate([needed[0], recorded[0][seen]]),
            "time": np.concatenate([needed[1], recorded[1][seen]]),
            "value": np.concatenate([np.full(needed[0].size, np.nan), recorded[2][seen]]),
        }
    )
    groups = table.groupby(["subject", "time"], sort=True)
    merged = groups["value"].mean().reset_index()
    columns = (merged[name].to_numpy() for name in ("subject", "time", "value"))
    subject, time, value = columns
    return Cells(subject, time, value, groups.ngroup().to_numpy()[: needed[0].size])


def on_rows(
    term: Term, setup: Setup, needs: Needs, needed: np.ndarray, curves: int, derivative: int = 0
) -> terms.RowTerm:
    """The term as arrays. `needed` has the covariate's cell for each of the `needs`.

    The `derivative` is a concurrent term's. A historical term has that of the rows that read it.
    """
    if isinstance(term, Concurrent):
        basis = bases.splines(term.splines, needs.time, derivative).T
        return terms.ConcurrentTerm(basis=basis, cell=needed.astype(np.int32))
    assert isinstance(term, Historical)
    size = padded_size(len(setup.grid))
    padding = (0, size - len(setup.grid))
    cell = np.full((size, curves), terms.NOWHERE, np.int32)
    cell[np.searchsorted(setup.points, needs.time), needs.curve] = needed
    basis = np.pad(bases.history(term.nodes, setup.points), (padding, padding, (0, 0)))
    return terms.HistoricalTerm(basis=basis, cell=cell)
