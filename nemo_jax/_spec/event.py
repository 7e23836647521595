"""An endpoint that is the time to an event, as users state it."""

from dataclasses import KW_ONLY, dataclass
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from nemo_jax._spec import checks


@dataclass(frozen=True)
class Event:
    """An endpoint such as death or dropout.

    Attributes:
        time: The column of when the event happened, or else follow-up ended, on the curves' clock.
        status: The column that says which of the two it was.
        event: The value of `status` that is the event. Other values end follow-up. It may be left
            out where 1 or yes plainly means the event, and for CDISC's `CNSR`, where 0 does.
        entry: When risk begins: a number on the curves' clock, or a column. By default it is each
            subject's first row.
    """

    time: str
    status: str
    _: KW_ONLY
    event: Any = None
    entry: float | str | None = None

    def __post_init__(self) -> None:
        checks.column("An event's time", self.time)
        checks.column("An event's status", self.status)
        event = np.asarray(self.event).tolist()  # as plain Python, which a file can hold
        if isinstance(event, list) and len(event) == 1:
            [event] = event
        if not isinstance(event, str | Real | None):
            raise ValueError(
                f"event must be one value of {self.status!r}, not {self.event!r}. Competing causes "
                "are not modelled: to study any of them, give them one value in the table."
            )
        object.__setattr__(self, "event", event)
        if isinstance(self.entry, Real) and type(self.entry) is not bool and isfinite(self.entry):
            object.__setattr__(self, "entry", float(self.entry))
        elif self.entry is not None:
            checks.column("entry, unless a number,", self.entry)
