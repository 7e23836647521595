"""One short fit with visits and one with three outcomes. Tests share their programs."""

from dataclasses import replace
from functools import cache

import numpy as np
import quick

import nemo_jax as nemo

VISITS, VISIT_TRUTH = nemo.simulate.visits(subjects=16, visits=(1, 4), times=12, missing=0.25)
VISIT_MODEL = nemo.Model(
    visit="visit", factors=(2, 2), covariates=["arm", "dose"], noise="constant"
)

NAMES = ["weight", "length", "ill"]  # not in the sampler's order, which is alphabetical
OUTCOMES, OUTCOME_TRUTH = nemo.simulate.outcomes(subjects=40, times=12, missing=0.5)
OUTCOMES["arm"] = OUTCOMES["id"] % 2
OUTCOMES.loc[OUTCOMES["id"] == 0, "weight"] = float("nan")  # a subject who lacks an outcome
OUTCOME_MODEL = nemo.Model(
    value=NAMES, family={"ill": "probit"}, factors=2, covariates=["arm"], noise="constant"
)


@cache
def visit_fit():
    return quick.fit(VISITS, VISIT_MODEL)


@cache
def outcome_fit():
    return quick.fit(OUTCOMES, OUTCOME_MODEL)


def one_level(fit, level):
    """A fit with visits, as it would be had the other level no factors."""
    return nemo.Fit(replace(fit._result, posterior=fit._posterior.level(level)))


def band(table):
    return table[["estimate", "lower", "upper"]].to_numpy()


def stacked(fit, name):
    """(draw, ...) with the chains joined."""
    return np.concatenate(quick.draws(fit, name))


def assert_normal_mixture(table, means, variances):
    """The table is of one draw from each of some (draw, row) normals, within Monte Carlo error.

    A 2.5% quantile of n normal draws has an error of 2.7 sd / √n, so a width's is 0.96 / √n of it.
    """
    count, sd = len(means), np.sqrt(means.var(0) + variances.mean(0))
    error = np.sqrt(variances.mean(0) / count)
    assert (abs(table["estimate"] - means.mean(0)) < 4 * error).all()
    assert (abs((table["upper"] - table["lower"]) / (3.92 * sd) - 1) < 4 / np.sqrt(count)).all()


def conditional(mean, root, seen, value, noise):
    """Of (draw, row) normals with covariance root rootᵀ: the other rows, given noisy first ones."""
    covariance = root @ root.mT
    gain = np.linalg.solve(
        covariance[:, :seen, :seen] + noise[..., None] ** 2 * np.eye(seen),
        covariance[:, :seen, seen:],
    )
    means = mean[:, seen:] + (gain * (value - mean[:, :seen])[..., None]).sum(1)
    rest = covariance[:, seen:, seen:] - gain.mT @ covariance[:, :seen, seen:]
    return means, np.diagonal(rest, 0, 1, 2)
