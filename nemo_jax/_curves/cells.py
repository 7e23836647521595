"""The cells of a time-varying covariate: where it was recorded, and where a term needs it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Historical, Term


class Cells(NamedTuple):
    subject: np.ndarray
    time: np.ndarray
    value: np.ndarray  # NaN if missing
    needed: np.ndarray  # for each needed (subject, time), its cell


def needs(
    term: Term, setup: Setup, subject: np.ndarray, time: np.ndarray, slopes: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The subjects and standardised times at which a term reads its covariate, for these rows."""
    if not isinstance(term, Historical):
        return subject, time
    start, stencil = setup.stencils(time)
    reach = start + len(stencil)
    if not slopes:  # A value does not read the last points if their weights are zero.
        reach -= (np.abs(stencil[::-1]) > 1e-12).argmax(0)
    longest = np.zeros(subject.max(initial=-1) + 1, int)
    np.maximum.at(longest, subject, reach)
    subjects, nodes = np.nonzero(np.arange(len(setup.grid)) < longest[:, None])
    return subjects, setup.points[nodes]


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
