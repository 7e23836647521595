"""An endpoint that is the time to an event, as users state it."""

from dataclasses import dataclass

from nemo_jax._spec import checks


@dataclass(frozen=True)
class Event:
    """An endpoint such as death or dropout. A subject is at risk of it from their first row.

    Attributes:
        time: The column of when the event happened, or else follow-up ended, on the curves' clock.
        status: The column that is 1 or yes if the event happened then, and 0 or no if it did not.
    """

    time: str
    status: str

    def __post_init__(self) -> None:
        checks.column("An event's time", self.time)
        checks.column("An event's status", self.status)
