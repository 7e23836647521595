"""Draws of the errors in the curves' functions and of the hazard's normals, together."""

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.functions import with_slopes
from nemo_jax._approximate.hazard.expansion import Expansion
from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.information import (
    Blocks,
    FunctionErrors,
    floor_of,
    information,
    whitened,
)


def draw_errors(
    fit: HazardFit, rng: np.random.Generator, count: int
) -> tuple[Float[np.ndarray, "function point draw"], Float[np.ndarray, "draw normal"]]:
    """The first are at the points of the joint estimate, and as `FunctionErrors.draw` has them."""
    tie, curves, points = fit.tie, fit.curves, fit.curves.data.points
    blocks = information(fit.subjects.estimate(tie))
    observed, floor = blocks.observed, floor_of(curves, blocks)
    if fit.entrants is not None:
        observed[..., points:, points:] -= fit.entrants.information(tie)
        trials = fit.hazard.trials[0].sum()
        floor *= 1 - fit.hazard.before.sum() / trials  # What came before entry says nothing.
    span = np.vstack([np.eye(points), tie.by_curves])
    by_normal = tie.by_normal @ np.linalg.inv(with_slopes(curves))

    about_mean = span.T @ blocks.gauss_newton[0, 0] @ span
    priors, *matrices = whitened(
        curves, span.T @ observed @ span, span.T @ floor @ span, about_mean
    )

    def bordered(matrix: np.ndarray, blocks: Blocks) -> np.ndarray:
        """The normals come last. Only the lower triangle is read."""
        applied = np.tensordot(by_normal, blocks[:, :, points:], ((2, 1), (0, 2)))
        cross = np.einsum("nfp,fcp->nfc", applied @ span, priors).reshape(len(applied), -1)
        own = np.tensordot(applied[..., points:], by_normal, ((1, 2), (2, 1)))
        return np.block([[matrix, cross.T], [cross, own]])

    errors = FunctionErrors.of(priors, *map(bordered, matrices, (observed, floor)))
    white = errors.white(rng, count)
    of_curves, normals = errors.of_functions(white), white[-len(by_normal) :]
    whole = span @ of_curves
    whole[:, points:] += np.tensordot(by_normal, normals, (0, 0)).swapaxes(0, 1)
    return whole, fit.normals + Expansion(fit, fit.hazard).skew() + normals.T
