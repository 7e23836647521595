"""Whether chains agree on some quantities."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import ndtri

from nemo_jax import _arviz

LEAST_ESS, MOST_RHAT = 400, 1.01
_MARGIN = 1e-5  # so that round-off in other units cannot overturn a pass
_SUSPECTS = 6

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


def judge(quantities: Quantities) -> Verdict:
    """ArviZ's figures. It takes one element at a time, so it sees only those that may be worst."""
    names = [name for name, draws in quantities.items() for _ in range(draws[0, 0].size)]
    flat = np.concatenate([q.reshape(*q.shape[:2], -1) for q in quantities.values()], -1)
    rough_ess, rough_rhat = _screen(flat)
    worst = np.union1d(np.argsort(-rough_ess)[-_SUSPECTS:], np.argsort(rough_rhat)[-_SUSPECTS:])
    doubtful = np.flatnonzero(~((rough_ess > 1.5 * LEAST_ESS) & (rough_rhat < MOST_RHAT - 1e-3)))
    for chosen in (worst, np.union1d(worst, doubtful)):
        ess, rhat = diagnose(flat[..., chosen])
        slowest, furthest = chosen[ess.argmin()], chosen[rhat.argmax()]
        verdict = Verdict(float(ess.min()), float(rhat.max()), names[slowest], names[furthest])
        if not verdict.converged or np.isin(doubtful, worst).all():
            break
    return verdict


def _screen(draws: Float[np.ndarray, "chain draw element"]) -> tuple[np.ndarray, np.ndarray]:
    """Close approximations of bulk ESS and rank-normalised R-hat, for all elements at once."""
    length = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :length], draws[:, -length:]]).transpose(2, 0, 1)
    pooled = halves.reshape(len(halves), -1)
    quantiles = ndtri((np.arange(pooled.shape[1]) + 0.625) / (pooled.shape[1] + 0.25))

    def normalised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Centred normal scores, their variance within half-chains, and their total variance."""
        scores = np.empty_like(values)
        np.put_along_axis(scores, values.argsort(1), quantiles, 1)
        scores = scores.reshape(halves.shape)
        means, within = scores.mean(2), scores.var(2, ddof=1).mean(1)
        return scores - means[..., None], within, within * (1 - 1 / length) + means.var(1, ddof=1)

    centred, within, total = normalised(pooled)
    _, folded_within, folded_total = normalised(np.abs(pooled - np.median(pooled, 1)[:, None]))
    power = (np.abs(np.fft.rfft(centred, 2 * length)) ** 2).mean(1)
    correlation = 1 - (within[:, None] - np.fft.irfft(power)[:, :length] / length) / total[:, None]
    pairs = correlation[:, : length // 2 * 2].reshape(len(halves), -1, 2).sum(2)
    time = 2 * np.minimum.accumulate(pairs, 1).clip(0).sum(1) - 1
    rhat = np.sqrt(np.maximum(total / within, folded_total / folded_within))
    return pooled.shape[1] / time.clip(0.1), rhat
