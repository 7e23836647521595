"""Whether the residuals grow with the fitted values, which is the sign that a transform is due."""

import numpy as np

from nemo_jax._posterior.checks import sampled_predictions
from nemo_jax._posterior.posterior import Posterior

DRAWS_A_CHAIN = 10  # for fitted values whose error is small beside the noise
GROUPS, LEAST_IN_A_GROUP = 10, 8  # of the rows, by their fitted values
LEAST_RANGE = 2.5  # of the level. Over less, any transform is nearly a straight line.
# The least power of the level that the noise must follow, by so many standard errors. A square root
# suits 1/2 and a log 1.
LEAST_POWER, LEAST_ERRORS, LOG_POWER = 0.3, 2.0, 0.7


def called_for(posterior: Posterior) -> tuple[str, float] | None:
    """A transform, and the power of the level that the noise follows (Box and Cox 1964)."""
    value = posterior.records.value[~np.isnan(posterior.records.value)]
    if not posterior.family.is_gaussian or posterior.spec.transform or value.min() < 0:
        return None
    low, high = np.quantile(value, [0.05, 0.95])
    if high < LEAST_RANGE * low:
        return None
    few = posterior.scored(DRAWS_A_CHAIN)
    parts = []
    for predictor, batch in sampled_predictions(few, np.random.default_rng(0), None):
        fitted = predictor.latent(batch)[1][0].mean(0)
        usable = (batch.rows["side"] == 0) & (fitted > 0)
        parts.append(np.stack([fitted, abs(batch.rows["value"] - fitted)])[:, usable])
    fitted, residual = np.hstack(parts)
    if fitted.size < GROUPS * LEAST_IN_A_GROUP:
        return None
    groups = np.array_split(np.argsort(fitted), GROUPS)
    level, size = (
        np.log([np.median(x[rows]) + 1e-300 for rows in groups]) for x in (fitted, residual)
    )
    if np.ptp(level) < np.log(LEAST_RANGE):
        return None
    (power, _), covariance = np.polyfit(level, size, 1, cov=True)
    if power - LEAST_ERRORS * np.sqrt(covariance[0, 0]) < LEAST_POWER:
        return None
    return "log" if power > LOG_POWER and value.min() > 0 else "sqrt", float(power)
