"""The Gaussian processes behind the mean, the loadings and the effects, in standardised units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from nemo_jax._correlations import kernel_named
from nemo_jax._curves import level
from nemo_jax._curves.setup import Scale, Setup, snap
from nemo_jax._families.base import Family
from nemo_jax._spec import Prior

LENGTHS = 72  # length scales on offer
LONGEST = 6.0  # in units of the time range
MEAN_NUGGET = 1e-8
EFFECT_LENGTH = 0.3  # with it, intervals for a bump a tenth of the range wide cover as they should
# A straight line in each prior lets gaps and forecasts follow the trend. These are its sds, as
# multiples of the amplitude. The mean is often nearly all trend, and a line as large as this leaves
# its amplitude to measure the bends. For loadings, more would cost 3% of accuracy where they are
# waves, and gain little where they are lines.
MEAN_TREND, LOADING_TREND, EFFECT_TREND = 5.0, 0.5, 1.0
LINK_TREND = 1.0  # the mean's, with a link. A wider line lets nearly separable data run away.


@dataclass(frozen=True, kw_only=True)
class GaussianProcess:
    """A stationary process plus a random straight line, both multiplied by an amplitude."""

    kernel: str
    period: float | None
    log_lengths: Float[np.ndarray, " length"]
    log_mass: Float[np.ndarray, " length"]  # their prior
    amplitude: float  # the scale of its half-normal prior, or its value if it is not learnt
    learn_length: bool
    learn_amplitude: bool
    trend: float  # the sd of the line's height, and of its rise over half of the range
    nugget: float
    envelope: Callable[[np.ndarray], np.ndarray] = np.ones_like  # multiplies it, by time

    def covariance(self, readings: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """(length, point, point) covariances at an amplitude of 1, without the nugget."""
        distance = np.abs(readings[:, None] - readings)
        if self.period and self.kernel != "periodic":  # The distance is then a circle's chord.
            distance = self.period / np.pi * np.abs(np.sin(np.pi * distance / self.period))
        stationary = kernel_named(self.kernel)(distance, lengths[:, None, None], self.period)
        centred = 2 * readings - 1
        line, envelope = self.trend**2 * (1 + np.outer(centred, centred)), self.envelope(readings)
        return (stationary + line) * np.outer(envelope, envelope)

    def on_grid(self, setup: Setup, lengths: Any) -> Any:
        """With the nugget, which is all that is left of the variance where values are tied."""
        free = ~setup.is_tied(setup.points)
        covariance = self.covariance(setup.readings, lengths) * np.outer(free, free)
        return covariance + self.nugget * np.eye(free.size)


def processes(
    prior: Prior, setup: Setup, family: Family, value: Scale
) -> tuple[GaussianProcess, GaussianProcess]:
    """Of the mean, and of the loadings. One whose amplitude the user fixes has no trend."""
    # A larger nugget gives rough data a false mode, where a huge amplitude turns it into signal.
    # The smooth kernels need one all the same, or a loading would pin its length scale.
    nugget = prior.nugget or (setup.nugget if prior.kernel.startswith("matern") else 1e-6)
    period = _standard_time(prior.period, setup)

    def process(
        length: float | None, amplitude: float | None, scale: float, trend: float
    ) -> GaussianProcess:
        log_lengths = snap(_log_lengths(length, setup))
        log_mass = _log_mass(prior, setup.readings, log_lengths)
        return GaussianProcess(
            kernel=prior.kernel,
            period=period,
            log_lengths=log_lengths,
            log_mass=log_mass - logsumexp(log_mass),
            amplitude=float(snap(np.array(amplitude / value.spread if amplitude else scale))),
            learn_length=length is None,
            learn_amplitude=amplitude is None,
            trend=trend if setup.trend and amplitude is None and period is None else 0.0,
            nugget=nugget,
        )

    scales = family.amplitudes(prior.amplitude_scale, setup.level)
    trend = MEAN_TREND if family.is_gaussian else LINK_TREND
    mean = process(prior.mean_length_scale, prior.mean_amplitude, scales[0], trend)
    loadings = process(prior.length_scale, prior.amplitude, scales[1], LOADING_TREND)
    if prior.amplitude is None:
        loadings = replace(loadings, envelope=_envelope(setup))
    return replace(mean, nugget=min(nugget, MEAN_NUGGET)), loadings


def effect_process(prior: Prior, setup: Setup, family: Family) -> GaussianProcess:
    """Rough, and never learnt: a prior that learnt that an effect is flat would erase bumps."""
    return GaussianProcess(
        kernel="matern32",
        period=_standard_time(setup.period, setup),
        log_lengths=np.log([EFFECT_LENGTH]),
        log_mass=np.zeros(1),
        amplitude=family.amplitudes(prior.amplitude_scale, setup.level)[1]
        * (1 if prior.amplitude_scale else setup.effect_scale),
        learn_length=False,
        learn_amplitude=False,
        trend=EFFECT_TREND if setup.trend and not (setup.period or prior.amplitude) else 0.0,
        nugget=MEAN_NUGGET,
        envelope=_envelope(setup),
    )


def _envelope(setup: Setup) -> Callable[[np.ndarray], np.ndarray]:
    """Where the values' scatter follows their level, so do the ways in which curves differ."""
    if not setup.log_scatter:
        return np.ones_like
    return partial(level.envelope, setup.readings, np.array(setup.log_scatter))


def _standard_time(length: float | None, setup: Setup) -> float | None:
    return float(snap(np.array(length / setup.time.spread))) if length else None


def _log_lengths(fixed: float | None, setup: Setup) -> np.ndarray:
    if fixed:
        return np.full(LENGTHS, np.log(fixed / setup.time.spread))
    steps = np.diff(setup.readings)
    shortest = min((steps.min() if setup.refined else np.median(steps)) / 2, 0.05)
    return np.linspace(np.log(max(shortest, 1e-3)), np.log(LONGEST), LENGTHS)


def _log_mass(prior: Prior, points: np.ndarray, log_length: np.ndarray) -> np.ndarray:
    if prior.length_scale_prior == "lognormal":
        return (
            -(((log_length - np.log(prior.length_scale_median)) / prior.length_scale_spread) ** 2)
            / 2
        )
    # The authors' inverse gamma for l²: mean ± 3 sd spans a third of (smallest step, range).
    low, high = min(np.diff(points).min(), 0.5) / 3, 1 / 3
    mean, sd = (low + high) / 2, (high - low) / 6
    shape = 2 + (mean / sd) ** 2
    return -2 * shape * log_length - mean * (shape - 1) * np.exp(-2 * log_length)
