"""What subjects' follow-up says of an event, without any model."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from nemo_jax._table import Endpoints


def product_limit(known: Endpoints, cause: int | None = None) -> np.ndarray:
    """Kaplan and Meier's estimate with late entry: the times of its steps, and the shares free.

    With the number of a cause, from 1, it is Aalen and Johansen's of the share who have had that.
    """
    events, entry, exits = known.value > 0, known.entry, known.exit
    time, deaths = np.unique(exits[events], return_counts=True)
    entered = np.searchsorted(np.sort(entry[entry < exits]), time)
    left = np.searchsorted(np.sort(exits[entry < exits]), time)
    at_once = np.bincount(np.searchsorted(time, exits[events & (entry == exits)]), None, time.size)
    shares = np.r_[1, np.cumprod(1 - deaths / (entered - left + at_once))]
    if cause is not None:
        own = np.bincount(np.searchsorted(time, exits[known.value == cause]), None, time.size)
        shares = np.r_[0, np.cumsum(-np.diff(shares) * own / deaths)]
    return np.array([np.r_[entry.min(), time, exits.max()], np.r_[shares, shares[-1]]])


def numbers_at_risk(known: Endpoints, time: np.ndarray) -> np.ndarray:
    entered = np.searchsorted(np.sort(known.entry), time, "right")
    return entered - np.searchsorted(np.sort(known.exit), time)


class Fates:
    """Of subjects who are all at risk at the start: who had the event by a time, and who did not.

    The others were lost before then. They pass their weight on to those who stayed longer, which is
    weighting by the inverse of Kaplan and Meier's chance of not yet being lost (Efron 1967).
    """

    def __init__(self, known: Endpoints, time: float, causes: Sequence[int]):
        """`causes` count from 0. Those who had another cause first are `free` of these."""
        ended = (known.value > 0) & (known.exit <= time)
        self.happened = ended & np.isin(known.value - 1, causes)
        self.free = ~self.happened & (ended | (known.exit >= time))
        self._order = np.lexsort(
            (~ended, self.free & ~ended, known.exit)
        )  # events come before ties

    def weights(self, own: Float[np.ndarray, " subject"]) -> Float[np.ndarray, " subject"]:
        """From the subjects' own. They add up to 1, unless the last to leave was lost."""
        is_lost, ordered = ~(self.happened | self.free)[self._order], own[self._order]
        staying = 1 - is_lost * ordered / np.cumsum(ordered[::-1])[::-1]
        shares = np.zeros(own.size)
        shares[self._order[~is_lost]] = ordered[~is_lost] / np.cumprod(staying)[~is_lost]
        return shares / own.sum()
