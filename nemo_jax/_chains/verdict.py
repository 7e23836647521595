"""Whether chains agree on some quantities."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Float

from nemo_jax import _arviz

LEAST_ESS, MOST_RHAT = 400, 1.01
_MARGIN = 1e-5  # so that round-off in other units cannot overturn a pass

Quantities = dict[str, Float[np.ndarray, "chain draw *rest"]]


@dataclass(frozen=True)
class Verdict:
    """The smallest bulk ESS and the largest rank-normalised R-hat, and where they are."""

    ess: float
    rhat: float  # NaN for a single chain
    slowest: str
    furthest: str

    @property
    def enough(self) -> bool:
        return self.ess >= LEAST_ESS + _MARGIN

    @property
    def agree(self) -> bool:
        return self.rhat <= MOST_RHAT - _MARGIN

    @property
    def converged(self) -> bool:
        return self.enough and self.agree


def diagnose(draws: Float[np.ndarray, "chain draw *rest"]) -> tuple[np.ndarray, np.ndarray]:
    """Bulk ESS and R-hat of each element."""
    flat = xr.Dataset({"x": (("chain", "draw", "element"), draws.reshape(*draws.shape[:2], -1))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # constant elements give NaN, with a warning
        ess = _arviz.ess(flat)["x"].to_numpy()
        rhat = _arviz.rhat(flat)["x"].to_numpy() if len(draws) > 1 else np.full_like(ess, np.nan)
    return ess, rhat


def judge(quantities: Quantities, early: bool = False) -> Verdict:
    """The verdict. With `early`, any failure will do, and likely ones are looked for first."""
    names = [name for name, draws in quantities.items() for _ in range(draws[0, 0].size)]
    flat = np.concatenate([q.reshape(*q.shape[:2], -1) for q in quantities.values()], -1)
    everything = np.arange(len(names))
    for chosen in (_suspects(flat), everything) if early else (everything,):
        ess, rhat = diagnose(flat[..., chosen])
        slowest, furthest = chosen[ess.argmin()], chosen[rhat.argmax()]
        verdict = Verdict(float(ess.min()), float(rhat.max()), names[slowest], names[furthest])
        if not verdict.converged:
            break
    return verdict


def _suspects(draws: Float[np.ndarray, "chain draw element"]) -> np.ndarray:
    """The few elements whose half-chains differ most."""
    halves = draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1, draws.shape[-1])
    return np.argsort(-halves.mean(1).var(0) / (draws.var((0, 1)) + 1e-300))[:8]
