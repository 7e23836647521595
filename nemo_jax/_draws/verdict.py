"""Whether chains agree on some quantities."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from nemo_jax._draws.diagnostics import diagnose

LEAST_ESS, MOST_RHAT = 400, 1.01
SEPARATE = 1.1  # an R-hat that a long run has only if its chains are in different modes
_MARGIN = 1e-5  # so that round-off in other units cannot overturn a pass

Quantities = dict[str, Float[np.ndarray, "chain draw *rest"]]


@dataclass(frozen=True)
class Verdict:
    """The smallest ESS, bulk or tail, and the largest rank-normalised R-hat, and where they are."""

    ess: float
    rhat: float  # NaN for a single chain
    slowest: str
    furthest: str
    # The elements of those quantities. Files of formats 1 and 2 do not say.
    slowest_at: int | None = None
    furthest_at: int | None = None

    @property
    def enough(self) -> bool:
        return self.ess >= LEAST_ESS + _MARGIN

    @property
    def agree(self) -> bool:
        return self.rhat <= MOST_RHAT - _MARGIN

    @property
    def shortfall(self) -> float:
        """About how many times longer the chains must be."""
        return max(LEAST_ESS / self.ess, (self.rhat - 1) / (MOST_RHAT - 1))

    @property
    def converged(self) -> bool:
        return self.enough and self.agree


def judge(quantities: Quantities) -> Verdict:
    """A function's value at a time when all values are tied is known, and is not judged."""
    places = [(name, i) for name, draws in quantities.items() for i in range(draws[0, 0].size)]
    rhat, bulk, tail = np.hstack([diagnose(draws) for draws in quantities.values()])
    ess = np.minimum(bulk, tail)
    known = [(np.ptp(x, (0, 1)) == 0).ravel() & (x.ndim > 2) for x in quantities.values()]
    judged = np.flatnonzero(~np.concatenate(known))
    slowest, furthest = judged[ess[judged].argmin()], judged[rhat[judged].argmax()]
    names, elements = zip(places[slowest], places[furthest], strict=True)
    return Verdict(float(ess[slowest]), float(rhat[furthest]), *names, *elements)


@dataclass(frozen=True)
class Iteration:
    """An approximate fit's verdict. Its draws are independent, so there is nothing to diagnose."""

    steps: int
    converged: bool  # whether the fitted values had stopped changing
