"""The intervals of time within which an event's hazard is constant, and the steps within those."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._curves.grid import follow
from nemo_jax._curves.setup import EndpointSetup, Scale, snap
from nemo_jax._table import Endpoints

# Twice as many move risks by half a point on average. They would also slow the chains, since the
# rarer an event is in a row, the more its auxiliary variables overstate what the row says.
INTERVALS = 16
SLIVER = 1e-6  # of an interval. Less time at risk is round-off.


def edges(known: Endpoints) -> np.ndarray:
    """Closer together where events are many. Events that come on few dates end an interval each."""
    distinct = _distinct_times(known)
    return distinct if are_dated(known) else follow(distinct, INTERVALS + 1)


def _distinct_times(known: Endpoints) -> np.ndarray:
    times = np.r_[known.entry.min(), np.sort(known.exit[known.value > 0]), known.exit.max()]
    standard = Scale(times[0], np.ptp(times)).standardise(times)
    return times[np.unique(standard, return_index=True)[1]]


def containing(edges: np.ndarray, time: np.ndarray) -> Int[np.ndarray, " time"]:
    """The interval that each time lies in or ends; the nearest one for a time outside them all."""
    return (np.searchsorted(edges, time) - 1).clip(0, edges.size - 2)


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


def are_dated(known: Endpoints) -> bool:
    """Whether the events come on so few dates that each ends an interval."""
    return _distinct_times(known).size <= INTERVALS + 1


def step_edges(setup: EndpointSetup) -> np.ndarray:
    places = np.arange(setup.points * setup.steps + 1) / setup.steps
    return np.interp(places, np.arange(setup.points + 1), setup.edges)


def passed(setup: EndpointSetup, time: np.ndarray) -> Float[np.ndarray, "time interval"]:
    """The share of each interval's hazard that has acted by each time."""
    shares = elapsed(np.array(setup.edges), time)
    return np.floor(shares + SLIVER) if setup.is_dated else shares


def middles(setup: EndpointSetup) -> np.ndarray:
    """At which each interval's hazard reads the curves."""
    edges = np.array(setup.edges)
    return (edges[1:] + edges[:-1]) / 2


class Steps(NamedTuple):
    """Where some subjects' time at risk lies among the steps, which count from 0."""

    first: np.ndarray  # at entry, with its fraction of a step
    last: np.ndarray  # at the end of follow-up; or at the start of the step that has the event
    cause: np.ndarray  # from 1, and 0 without an event

    @classmethod
    def of(cls, setup: EndpointSetup, known: Endpoints) -> "Steps":
        """Those of whom nothing is known have no steps. A late entry is at the nearest edge."""
        edges, cause = step_edges(setup), np.nan_to_num(known.value).astype(int)
        first, last = (
            np.where(np.isnan(known.value), 0, snap(np.interp(x, edges, np.arange(edges.size))))
            for x in (known.entry, known.exit)
        )
        # An event at the very time of entry counts in the step that follows.
        with_event = np.maximum(np.ceil(last - SLIVER) - 1, np.floor(first + SLIVER))
        last = np.where(cause > 0, with_event.clip(max=edges.size - 2), last)
        if setup.is_dated:
            first, last = np.floor(first + SLIVER), np.floor(last + SLIVER)
        if setup.has_late_entry:
            first = np.minimum(np.round(first), np.floor(last))
        return cls(first, last, cause)

    def trials(self, setup: EndpointSetup) -> tuple[np.ndarray, np.ndarray]:
        """The (cause, step, subject) trials without the event, and with it.

        Late entrants are known to have passed all the steps before. The step in which one cause
        came is half a trial for the others.
        """
        steps = np.arange(setup.points * setup.steps)[:, None]
        first = 0 if setup.has_late_entry else self.first
        free = (np.minimum(self.last, steps + 1) - np.maximum(first, steps)).clip(0)
        ends = (steps == self.last) & (self.cause > 0)
        events = 1.0 * ends * (self.cause == np.arange(1, setup.causes + 1)[:, None, None])
        return free + (ends - events) / 2, events

    def before(self, setup: EndpointSetup) -> Float[np.ndarray, "interval subject"]:
        """The number of steps before entry."""
        return (self.first - setup.steps * np.arange(setup.points)[:, None]).clip(0, setup.steps)


def last_rows(
    setup: EndpointSetup, subject: np.ndarray, time: np.ndarray, subjects: int
) -> Int[np.ndarray, "step subject"]:
    """Of rows in order of subject and time, each one's last by the end of each step; or else -1.

    Those at the very end of all follow-up come too late to cause anything.
    """
    ends, slack = step_edges(setup)[1:], SLIVER * np.ptp(setup.edges)
    step = np.where(time < ends[-1] - slack, np.searchsorted(ends, time - slack), ends.size)
    rows = np.full((ends.size + 1, subjects), -1)
    np.maximum.at(rows, (step, subject), np.arange(time.size))
    return np.maximum.accumulate(rows[:-1])
