"""Cohorts of straight lines with events, simulated in continuous time apart from the package."""

import numpy as np
import pandas as pd

VISITS, STEP = np.arange(7.0), 0.02
FINE = np.arange(0, 6, STEP)


def lines(rng, count):
    """(subject, 1) starts and slopes. On average they fall from 0 by 1 a year."""
    return rng.normal(0, 1.5, (count, 1)), rng.normal(-1, 0.5, (count, 1))


def event_times(rng, log_hazard):
    """From (subject, time) log hazards at `FINE`. Infinite if the event never comes."""
    stamina = rng.exponential(size=(len(log_hazard), 1))
    reached = np.cumsum(STEP * np.exp(log_hazard), 1) > stamina
    return np.where(reached.any(1), FINE[reached.argmax(1)] + STEP / 2, np.inf)


def table(values, when, entry=0, times=VISITS, **columns):
    """The values from each subject's entry until its event."""
    times = np.broadcast_to(times, values.shape)
    subject, visit = np.nonzero((times <= when[:, None]) & (times >= np.reshape(entry, (-1, 1))))
    columns = {"followed": when.clip(max=6), "event": 1 * (when < 6)} | columns
    rows = {"id": subject, "time": times[subject, visit], "value": values[subject, visit]}
    return pd.DataFrame(rows | {name: column[subject] for name, column in columns.items()})
