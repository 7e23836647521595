"""The intervals of time within which an event's hazard is constant."""

import numpy as np
from jaxtyping import Float

from nemo_jax._curves.grid import follow
from nemo_jax._curves.setup import Scale
from nemo_jax._table import Endpoints

# Twice as many move risks by half a point on average. They would also slow the chains, since the
# rarer an event is in a row, the more its auxiliary variables overstate what the row says.
INTERVALS = 16
SLIVER = 1e-6  # of an interval. Less time at risk is round-off.


def edges(known: Endpoints) -> np.ndarray:
    """Closer together where events are many. Events that come on few dates end an interval each."""
    times = np.r_[known.entry.min(), np.sort(known.exit[known.value == 1]), known.exit.max()]
    standard = Scale(times[0], np.ptp(times)).standardise(times)
    distinct = times[np.unique(standard, return_index=True)[1]]
    return distinct if distinct.size <= INTERVALS + 1 else follow(distinct, INTERVALS + 1)


def elapsed(edges: np.ndarray, time: np.ndarray) -> Float[np.ndarray, "time interval"]:
    """The share of each interval that lies before each time."""
    return ((time[:, None] - edges[:-1]) / np.diff(edges)).clip(0, 1)


def stretches(edges: np.ndarray, known: Endpoints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The subject, interval and length of each stretch at risk; negative if no event came in it.

    The stretch in which the event came runs on to the end of its interval.
    """
    before, until = elapsed(edges, known.entry), elapsed(edges, known.exit)
    shares = np.where(until - before > SLIVER, before - until, 0)
    events = np.flatnonzero(known.value == 1)
    # An event at the very time of entry counts in the interval that follows.
    last = np.maximum((until > SLIVER).sum(1) - 1, (before > 1 - SLIVER).sum(1))
    last = last[events].clip(max=edges.size - 2)
    shares[events, last] = np.maximum(1 - before[events, last], SLIVER)
    subject, interval = np.nonzero(shares)
    return subject, interval, shares[subject, interval] * np.diff(edges)[interval]
