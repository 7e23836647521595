"""The population's mean on the response's scale: an average over scores and covariates."""

import numpy as np

from nemo_jax._posterior.curves import Curves
from nemo_jax._posterior.posterior import Posterior

# Each group of subjects costs one quadrature. With this many, a skewed covariate whose effect
# spans 4 on the link's scale leaves an error below 0.1% of the mean.
MOST_GROUPS = 32


def mean_response(
    posterior: Posterior, curves: Curves, mean: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """(draw, time) averages, from (draw, point) means of the predictor at average covariates.

    Scores are integrated out, and covariates are the fitted subjects' own. If they take more than
    `MOST_GROUPS` patterns, similar subjects are grouped, and the spread within a group is taken as
    normal.
    """
    link, reader = posterior.link_at(curves.link, time), curves.mesh.reader(time)
    centre, variance = mean @ reader.T, ((reader @ curves.loadings) ** 2).sum(-1)
    covariates = posterior.records.covariates - [x.centre for x in posterior.setup.covariates]
    effects, total = reader @ curves.effects, np.zeros_like(centre)
    for group in _groups(covariates, (curves.effects[:, curves.mesh.on_grid] ** 2).mean((0, 1))):
        average = group.mean(0)
        within = (group - average).T @ (group - average) / len(group)
        location = centre + effects @ average
        sd = np.sqrt(variance + (effects @ within * effects).sum(-1).clip(0))
        total += len(group) / len(covariates) * link.average(location, sd)
    return total


def _groups(covariates: np.ndarray, squared_effects: np.ndarray) -> list[np.ndarray]:
    """Split the subjects, each time at the mean of the covariate that most spreads a group."""

    def spread(group: np.ndarray) -> np.ndarray:
        return np.where(np.ptp(group, 0) > 0, len(group) * group.var(0) * squared_effects, 0)

    groups = [covariates]
    while len(groups) < MOST_GROUPS:
        spreads = np.array([spread(group) for group in groups])
        if not spreads.any():
            break
        widest, column = np.unravel_index(spreads.argmax(), spreads.shape)
        values = groups[widest][:, column]
        low = (values <= values.mean()) & (values < values.max()) | (values == values.min())
        group = groups.pop(widest)
        groups += [group[low], group[~low]]
    return groups
