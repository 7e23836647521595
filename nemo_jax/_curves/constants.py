"""The prior as arrays on the grid."""

import numpy as np

from nemo_jax._curves.frame import Frame, Scale
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.processes import Process, effect_process, processes
from nemo_jax._families.base import Family
from nemo_jax._spec import Prior
from nemo_jax.gibbs._target.problem import Constants, Ladder


def padded_size(points: int) -> int:
    return -(-points // 8) * 8


def constants(prior: Prior, frame: Frame, family: Family, value: Scale) -> Constants:
    points, both = frame.points, processes(prior, frame, family, value)
    shapes, spreads = zip(*(_decompose(frame, process) for process in both), strict=True)
    effect = effect_process(prior, frame, family)
    [effect_shapes], [effect_spreads] = _decompose(frame, effect)
    log_mass = np.stack([process.log_mass for process in both])
    return Constants(
        quadrature=np.pad(trapezoid(points), (0, padded_size(points.size) - points.size)),
        ladder=Ladder(
            log_length=np.stack([process.log_lengths for process in both]),
            start=log_mass.argmax(1).astype(np.int32),
            log_mass=log_mass,
            shapes=np.stack(shapes),
            spreads=np.stack(spreads),
        ),
        learn_length=np.array([process.learn_length for process in both]),
        learn_amplitude=np.array([process.learn_amplitude for process in both]),
        amplitude=np.array([process.amplitude for process in both]),
        nu_loadings=np.array(prior.nu_loadings),
        nu_scores=np.array(prior.nu_scores),
        noise_shape=np.array(prior.noise_shape),
        noise_rate=np.array(prior.noise_rate),
        coefficient_scale=np.array(prior.coefficient_scale),
        effect_shapes=effect_shapes,
        effect_spreads=effect.amplitude * effect_spreads,
    )


def _decompose(frame: Frame, process: Process) -> tuple[np.ndarray, np.ndarray]:
    """At each length scale, the eigenfunctions and root eigenvalues, largest first, and padded."""
    weights, size, nugget = trapezoid(frame.points), len(frame.grid), process.nugget
    distinct, rung = np.unique(process.log_lengths, return_inverse=True)
    covariance = process.on_grid(frame, np.exp(distinct)) * np.sqrt(np.outer(weights, weights))
    values, vectors = np.linalg.eigh(covariance)
    extra, spreads = (0, padded_size(size) - size), np.sqrt(values.clip(nugget * weights.min()))
    return (
        np.pad((vectors.mT / np.sqrt(weights))[rung, ::-1], ((0, 0), extra, extra)),
        np.pad(spreads[rung, ::-1], ((0, 0), extra), constant_values=1),
    )
