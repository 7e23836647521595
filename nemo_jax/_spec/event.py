"""An endpoint that is the time to an event, as users state it."""

from dataclasses import KW_ONLY, dataclass
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from nemo_jax._spec import checks

ASSOCIATIONS = ("scores", "value", "value and slope")  # by the number of things read of a curve


@dataclass(frozen=True)
class Event:
    """An endpoint such as death or dropout.

    Attributes:
        time: The column of when the event happened, or else follow-up ended, on the curves' clock.
        status: The column that says which of the two it was.
        event: The value of `status` that is the event; or a list, for competing causes. Other
            values end follow-up. It may be left out where 1 or yes plainly means the event, and
            for CDISC's `CNSR`, where 0 does.
        entry: When risk begins: a number on the curves' clock, or a column. By default it is each
            subject's first row.
        association: What the hazard reads of a subject: each outcome's current "value and slope",
            its current "value", or the "scores", which describe the whole curve.
        stopping_rule: With "auto", the hazard also reads the last recorded value if the data show
            that people leave because of it. False rules that out.
    """

    time: str
    status: str
    _: KW_ONLY
    event: Any = None
    entry: float | str | None = None
    association: str = "value and slope"
    stopping_rule: str | bool = "auto"

    def __post_init__(self) -> None:
        checks.column("An event's time", self.time)
        checks.column("An event's status", self.status)
        checks.one_of("association", self.association, ASSOCIATIONS)
        if self.stopping_rule not in ("auto", False):
            raise ValueError(f"stopping_rule must be 'auto' or False, not {self.stopping_rule!r}.")
        object.__setattr__(self, "event", _plain(self.event, self.status))
        if self._causes[1:] and self.association == "scores":
            raise ValueError("Competing causes need association='value and slope', or 'value'.")
        if isinstance(self.entry, Real) and type(self.entry) is not bool and isfinite(self.entry):
            object.__setattr__(self, "entry", float(self.entry))
        elif self.entry is not None:
            checks.column("entry, unless a number,", self.entry)

    @property
    def _causes(self) -> tuple[Any, ...]:
        """The values that `event` names."""
        if self.event is None:
            return ()
        return self.event if isinstance(self.event, tuple) else (self.event,)


def _plain(event: Any, status: str) -> Any:
    """As plain Python, which a file can hold: None, one value, or a tuple of several."""
    if event is None:
        return None
    causes = [np.asarray(x).tolist() for x in np.atleast_1d(np.array(event, object))]
    if not causes or not all(isinstance(cause, str | Real) for cause in causes):
        raise ValueError(f"event must be a value of {status!r}, or a list of them, not {event!r}.")
    return tuple(causes) if causes[1:] else causes[0]
