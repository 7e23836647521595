"""What an outcome's visits tell a hazard: the last recorded value, and how fresh it is.

Under a stopping rule, people leave because of what was recorded, and just after it was. Without the
value, the true curve would take the blame. Without its freshness, so would the later change.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nemo_jax._curves import intervals
from nemo_jax._curves.setup import Setup

FADING = (0.05, 0.25)  # shares of the usual gap between visits, in which freshness falls e-fold
TERMS = 1 + len(FADING)  # that an outcome's records give the hazard


class Visits(NamedTuple):
    """Rows in order of subject and time, in the user's units."""

    subject: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    value: Float[np.ndarray, " row"]  # NaN if it has yet to be recorded

    @classmethod
    def of(cls, subject: np.ndarray, time: np.ndarray, value: np.ndarray) -> "Visits":
        """Values at one time are averaged."""
        rows = pd.DataFrame({"subject": subject, "time": time, "value": value})
        rows = rows.groupby(["subject", "time"], as_index=False).mean()
        return cls(*(rows[name].to_numpy() for name in cls._fields))

    @property
    def gaps(self) -> np.ndarray:
        return np.diff(self.time)[np.diff(self.subject) == 0]

    def continued(self, setup: Setup, subjects: int, since: float) -> "Visits":
        """With further ones at the usual gap, none before `since`, to the end of follow-up."""
        assert setup.endpoint is not None
        first, end = np.full(subjects, -np.inf), setup.endpoint.edges[-1]
        np.maximum.at(first, self.subject, self.time + setup.gap)
        first = np.maximum(first, since)
        gap = max(setup.gap, np.diff(intervals.step_edges(setup.endpoint)).mean())
        times = first[:, None] + gap * np.arange((end - since) // gap + 1)
        subject, _ = later = np.nonzero(times < end)
        more = subject, times[later], np.full(subject.size, np.nan)
        return Visits.of(*map(np.concatenate, zip(self, more, strict=True)))

    def last(self, setup: Setup, subjects: int) -> Int[np.ndarray, "step subject"]:
        assert setup.endpoint is not None
        return intervals.last_rows(setup.endpoint, self.subject, self.time, subjects)

    def freshness(
        self, setup: Setup, last: Int[np.ndarray, "step subject"]
    ) -> Float[np.ndarray, "fading step subject"]:
        """At the end of each step; 0 before the first visit."""
        assert setup.endpoint is not None
        ages = intervals.step_edges(setup.endpoint)[1:, None] - np.r_[self.time, -np.inf][last]
        return np.exp(-np.multiply.outer(1 / (setup.gap * np.array(FADING)), ages.clip(0)))

    def terms(self, setup: Setup, subjects: int) -> Float[np.ndarray, "term step subject"]:
        """The last value, and then its freshness. All are 0 before the first visit."""
        last = self.last(setup, subjects)
        return np.concatenate([np.r_[self.value, 0][last][None], self.freshness(setup, last)])
