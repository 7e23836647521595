"""What predicts a subject's class: a multinomial logistic regression on classes that are unseen.

The classes are held at each of their draws, and each subject brings its likelihood for every one
(Bakk and Kuha 2018). The likeliest class in their place would pull the odds ratios towards 1.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import softmax

from nemo_jax._answers.groups import Groups
from nemo_jax._posterior.convert import column_labels
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._table import cluster_column, id_columns
from nemo_jax._table.phrases import quote
from nemo_jax._table.traits import subject_covariates

# Of the prior on a log odds ratio, for one sd of a term. It only keeps terms that are alike apart.
PRIOR_SD = 10.0
MOST_STEPS, SETTLED, LONGEST_STEP = 60, 5e-3, 2.0


class Design(NamedTuple):
    values: Float[np.ndarray, "subject term"]  # NaN for a subject who lacks any
    terms: list[str]
    against: list[str]  # what each column's odds ratios compare, in words

    @classmethod
    def of(cls, posterior: Posterior, names: Any, data: Any) -> "Design":
        asked = (names,) if isinstance(names, str) else tuple(names)
        if not asked or not all(isinstance(name, str) for name in asked):
            raise ValueError(f"names must be a list of columns, such as ['sex'], not {names!r}.")
        table = _fitted_table(posterior) if data is None else data
        values, coding = subject_covariates(table, posterior.spec._schema, posterior.records, asked)
        against = (
            f"{x.covariate} is " + (f"against {quote(x.reference)}" if x.indicator else "per unit")
            for x in coding.columns
        )
        return cls(values, column_labels(coding), list(dict.fromkeys(against)))

    @property
    def is_known(self) -> Bool[np.ndarray, " subject"]:
        return ~np.isnan(self.values).any(1)


def _fitted_table(posterior: Posterior) -> pd.DataFrame:
    """With a row for each curve, and the columns that are fixed for one."""
    records, groups = posterior.records, Groups.of(posterior.records)
    curves = np.arange(len(records.subjects))
    columns = {} if records.traits is None else dict(records.traits.reindex(curves).items())
    for name, (values, levels) in groups.variables.items():
        labels = groups.labels(name, values)
        columns[name] = labels if levels is None else pd.Categorical(labels, levels)
    ids = id_columns(records, posterior.spec._schema, curves)
    return pd.DataFrame(columns | cluster_column(records, curves) | ids)


def log_odds_ratios(
    likelihoods: Float[np.ndarray, "draw class subject"],
    values: Float[np.ndarray, "subject term"],
    cluster: np.ndarray,
) -> Float[np.ndarray, "draw class-1 term"]:
    """For one unit of each term, from the log likelihoods of the classes.

    Each draw is the mode under random weights for the clusters: the weighted likelihood bootstrap
    (Newton and Raftery 1994). As in Firth's (1993) method, each subject also counts in every class
    for half of its leverage. That keeps a ratio finite where a level has no member of a class.
    """
    rng, (draws, classes, _) = np.random.default_rng(0), likelihoods.shape
    units = np.where(np.ptp(values, 0) > 0, values.std(0), 1)
    x = np.c_[np.ones(len(values)), (values - values.mean(0)) / units]
    weights = rng.exponential(size=(draws, 1, cluster.max() + 1))[..., cluster]
    added = rng.gamma((x * np.linalg.pinv(x).T).sum(1) / 2, size=likelihoods.shape)
    totals, size = weights + added.sum(1, keepdims=True), (classes - 1) * x.shape[1]
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    coefficients, moving = np.zeros((draws, classes - 1, x.shape[1])), np.arange(draws)
    for _ in range(MOST_STEPS):  # EM, with one step of Newton's method in each
        own, total = coefficients[moving], totals[moving]
        predictor = np.pad(own @ x.T, ((0, 0), (1, 0), (0, 0)))
        shares = softmax(predictor, 1)[:, 1:]
        members = weights[moving] * softmax(predictor + likelihoods[moving], 1) + added[moving]
        gradient = ((members[:, 1:] - total * shares) @ x - own / PRIOR_SD**2).reshape(-1, size)
        variance = (total * shares)[:, None] * (np.eye(classes - 1)[..., None] - shares[:, :, None])
        precision = (variance @ pairs).reshape(*variance.shape[:3], x.shape[1], -1).swapaxes(2, 3)
        precision = precision.reshape(-1, size, size) + np.eye(size) / PRIOR_SD**2
        step = np.linalg.solve(precision, gradient[..., None]).reshape(own.shape)
        length = abs(step).max((1, 2), keepdims=True)
        coefficients[moving] += step / np.maximum(length / LONGEST_STEP, 1)
        if not (moving := moving[length.ravel() > SETTLED]).size:
            break
    # The bootstrap is too sure with few clusters, so its errors are widened to Student's t's.
    count, centre = cluster.max() + 1, np.median(coefficients, 0)
    wider = np.sqrt((count + 1) / rng.chisquare(max(count - x.shape[1], 1), (draws, 1, 1)))
    return (centre + wider * (coefficients - centre))[..., 1:] / units
