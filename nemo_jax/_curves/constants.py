"""The prior as arrays on the grid."""

from functools import cache

import numpy as np
from scipy.special import logsumexp

from nemo_jax._curves.frame import Frame, Scale, snap
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._families.base import Family
from nemo_jax._kernels import kernel_named
from nemo_jax._spec import Prior
from nemo_jax.gibbs._target.problem import Constants, Ladder

RUNGS = 72
LONGEST = 6.0  # in units of the time range
MEAN_NUGGET = 1e-8
EFFECT_LENGTH = 0.3  # with it, intervals for a bump a tenth of the range wide cover as they should


def padded_size(points: int) -> int:
    return -(-points // 8) * 8


def constants(prior: Prior, frame: Frame, family: Family, value: Scale) -> Constants:
    points = frame.points
    lengths = (prior.mean_length_scale, prior.length_scale)
    amplitudes = (prior.mean_amplitude, prior.amplitude)
    scales = family.amplitudes(prior.amplitude_scale, frame.level)
    shapes, spreads = _decompose(frame, _effect_covariance(frame)[None], MEAN_NUGGET)
    return Constants(
        quadrature=np.pad(trapezoid(points), (0, padded_size(points.size) - points.size)),
        ladder=_ladder(prior, frame),
        learn_length=np.array([length is None for length in lengths]),
        learn_amplitude=np.array([amplitude is None for amplitude in amplitudes]),
        amplitude=snap(
            np.array(
                [a / value.spread if a else s for a, s in zip(amplitudes, scales, strict=True)]
            )
        ),
        nu_loadings=np.array(prior.nu_loadings),
        nu_scores=np.array(prior.nu_scores),
        noise_shape=np.array(prior.noise_shape),
        noise_rate=np.array(prior.noise_rate),
        coefficient_scale=np.array(prior.coefficient_scale),
        effect_shapes=shapes[0],
        effect_spreads=scales[1] * spreads[0],
    )


def _effect_covariance(frame: Frame) -> np.ndarray:
    """Rough, and never learnt: a prior that learnt that an effect is flat would erase bumps."""
    distance = np.abs(frame.readings[:, None] - frame.readings)
    if frame.period:
        period = snap(np.array(frame.period / frame.time.spread))
        distance = period / np.pi * np.abs(np.sin(np.pi * distance / period))
    return kernel_named("matern32")(distance, EFFECT_LENGTH, None)


def _decompose(frame: Frame, kernels: np.ndarray, nugget: float) -> tuple[np.ndarray, np.ndarray]:
    """Each kernel's eigenfunctions and root eigenvalues, largest first, and padded."""
    weights, size = trapezoid(frame.points), len(frame.grid)
    covariance = (kernels + nugget * np.eye(size)) * np.sqrt(np.outer(weights, weights))
    values, vectors = np.linalg.eigh(covariance)
    extra, spreads = (0, padded_size(size) - size), np.sqrt(values.clip(nugget * weights.min()))
    return (
        np.pad((vectors.mT / np.sqrt(weights))[:, ::-1], ((0, 0), extra, extra)),
        np.pad(spreads[:, ::-1], ((0, 0), extra), constant_values=1),
    )


def log_lengths(prior: Prior, frame: Frame) -> np.ndarray:
    """The log length scales on offer to the mean and the loadings, in standardised time."""
    steps = np.diff(frame.readings)
    shortest = min((steps.min() if frame.refined else np.median(steps)) / 2, 0.05)
    free = np.linspace(np.log(max(shortest, 1e-3)), np.log(LONGEST), RUNGS)
    fixed = (prior.mean_length_scale, prior.length_scale)
    return np.stack(
        [np.full(RUNGS, np.log(each / frame.time.spread)) if each else free for each in fixed]
    )


def _ladder(prior: Prior, frame: Frame) -> Ladder:
    points, log_length = frame.readings, snap(log_lengths(prior, frame))
    period = snap(np.array(prior.period / frame.time.spread)) if prior.period else None
    # A larger nugget gives rough data a false mode, where a huge amplitude turns it into signal.
    # The smooth kernels need one all the same, or a loading would pin its length scale.
    most = prior.nugget or (frame.nugget if prior.kernel.startswith("matern") else 1e-6)

    @cache  # by default the mean's ladder is the loadings'
    def decomposed(own: tuple[float, ...], nugget: float) -> list[np.ndarray]:
        distinct, position = np.unique(own, return_inverse=True)
        distance, length = np.abs(points[:, None] - points), np.exp(distinct)[:, None, None]
        found = _decompose(frame, kernel_named(prior.kernel)(distance, length, period), nugget)
        return [each[position] for each in found]

    nuggets = min(MEAN_NUGGET, most), most
    shapes, spreads = zip(*map(decomposed, map(tuple, log_length), nuggets), strict=True)
    log_mass = _log_mass(prior, points, log_length)
    return Ladder(
        log_length=log_length,
        start=log_mass.argmax(1).astype(np.int32),
        log_mass=log_mass - logsumexp(log_mass, axis=1, keepdims=True),
        shapes=np.stack(shapes),
        spreads=np.stack(spreads),
    )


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
