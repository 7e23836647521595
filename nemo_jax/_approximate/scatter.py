"""Starting points for chains: around the estimate, and more widely spread than its posterior.

They need no more than a rough width, so each function is scattered by itself. That is cheap at any
size, where the joint information of the approximate draws is not.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg

from nemo_jax._approximate.draws import principal_axes
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.functions import bases
from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.scores import scores_of
from nemo_jax._approximate.seeding import gradient_moments

SPREAD = 2.5  # times the posterior's sd, in the directions that the data determine
MOST_MIXING = 0.25  # of one loading into another, so that with few subjects none changes its sign

Functions = Float[np.ndarray, "point function"]


class Scatter:
    def __init__(self, estimate: Estimate):
        self.estimate, data = estimate, estimate.data
        information = gradient_moments(estimate)[0] / SPREAD**2
        weights = np.r_[(data.design**2).mean(0), np.ones(estimate.factors)]
        priors = [bases(estimate, number) for number in range(len(data.outcomes))]
        self.roots = []
        for weight, pieces in zip(weights, zip(*priors, strict=True), strict=True):
            basis = linalg.block_diag(*pieces)
            precision = weight * basis @ information @ basis.T + np.eye(len(basis))
            lower = linalg.cholesky(precision, lower=True, check_finite=False)
            self.roots.append(linalg.solve_triangular(lower, basis, lower=True))

    def functions(self, rng: np.random.Generator) -> Functions:
        """Each loading leaves the estimate's span, and they are then turned to principal axes."""
        estimate, data, fixed = self.estimate, self.estimate.data, self.estimate.fixed
        errors = np.transpose([rng.standard_normal(len(root)) @ root for root in self.roots])
        functions = estimate.functions + errors
        for level, units in zip(estimate.levels, data.units[:, -1] + 1, strict=True):
            mixing = rng.standard_normal((level.stop - level.start,) * 2)
            size = min(SPREAD / np.sqrt(units), MOST_MIXING)
            functions[:, level] += size * functions[:, level] @ np.tril(mixing)
        if not data.free_effects:
            slopes = rng.normal(estimate.slopes, SPREAD / np.sqrt(data.curves))
            functions[:, 1:fixed] = functions[:, fixed:] @ slopes
        functions[:, fixed:] = functions[:, fixed:] @ principal_axes(estimate, functions[None])[0]
        return functions


def hazard_normals(fit: HazardFit, rng: np.random.Generator) -> Any:
    root = linalg.cholesky(fit.precision)
    return fit.normals + SPREAD * linalg.solve_triangular(root, rng.standard_normal(len(root)))


def deviations_given(
    estimate: Estimate, functions: Functions, rng: np.random.Generator
) -> Float[np.ndarray, "factor curve"]:
    """A draw of the scores, less what covariates explain, were these the functions."""
    given, pieces = replace(estimate, functions=functions), []
    for chunk in estimate.data.chunks():
        scores = scores_of(given, chunk, averaged=False)
        pieces.append(scores.weights[:, estimate.fixed :] + scores.scatter(rng, 1)[..., 0])
    return np.concatenate(pieces).T
