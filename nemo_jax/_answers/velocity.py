"""Centiles of the slopes of subjects' curves, from the fitted subjects' own."""

import numpy as np
import pandas as pd

from nemo_jax._answers import members
from nemo_jax._answers.centiles import DRAWS, centile_table
from nemo_jax._answers.cohort import Cohort, cohorts
from nemo_jax._answers.groups import Groups
from nemo_jax._answers.population import TIME_STEP
from nemo_jax._posterior.limits import check_table
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.tables import band_of

MOST_NUMBERS = 20_000_000  # slopes held at once. Each further lot draws the subjects again.


def velocity_centiles(
    posterior: Posterior,
    levels: np.ndarray,
    time: np.ndarray,
    groups: Groups,
    prob: float,
    simultaneous: bool,
) -> pd.DataFrame:
    """On the response's scale, without noise and without time-varying exposure."""
    check_table(time.size * levels.size * len(groups.cells), DRAWS)
    predictor, subjects = members.population_sample(posterior, time, for_spread=True, slopes=True)
    step = TIME_STEP * posterior.setup.time.spread

    def quantiles(cohort: Cohort, time: np.ndarray) -> np.ndarray:
        around = np.r_[time - step, time + step]
        blocks = members.of_subjects(predictor, subjects, around, cohort.curves, cohort.covariates)
        rises = [x[..., time.size :] - x[..., : time.size] for x in blocks]
        return cohort.quantiles(np.concatenate(rises, 1) / (2 * step), levels / 100)

    found = []
    for cohort in cohorts(posterior, groups):
        at_once = max(MOST_NUMBERS // (DRAWS * cohort.curves.size), 1)
        parts = np.split(time, range(at_once, time.size, at_once))
        draws = np.concatenate([quantiles(cohort, part) for part in parts], -1)
        found += [band_of(each, prob, simultaneous) for each in draws]
    return centile_table(posterior, levels, time, groups, np.array(found))
