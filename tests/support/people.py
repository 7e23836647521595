"""Two-arm trials of people who are not normal, and their fits."""

from functools import cache

import numpy as np
from fits import approximate

import nemo_jax as nemo

TIME = np.arange(6.0)


def lines(rng, count, spread=1.0, slopes=0.0):
    own = rng.normal(size=(count, 1)) + (rng.normal(size=(count, 1)) * 0.3 + slopes) * TIME
    return 20 + np.sqrt(TIME) + np.reshape(spread, (-1, 1)) * own


def normal(rng, arm):
    return rng.normal(lines(rng, arm.size), 0.5)


def unequal(rng, arm):
    return rng.normal(lines(rng, arm.size, 1 + 2 * arm), 0.5)


def two_kinds(rng, arm):
    return rng.normal(lines(rng, arm.size, slopes=-2.5 * (rng.random((arm.size, 1)) < 0.3)), 0.5)


def flares(rng, arm):
    return normal(rng, arm) + 7 * (rng.random((arm.size, 6)) < np.where(arm, 0.05, 0.2)[:, None])


def scale_of_points(rng, arm):
    return np.round(2 * normal(rng, arm) - 18).clip(max=30)


def table_of(design, sizes=(150, 150)):
    arm = np.repeat([0, 1], sizes)
    table = nemo.from_matrix(design(np.random.default_rng(1), arm), TIME, np.arange(arm.size))
    return table.assign(arm=np.where(arm[table["id"]], "b", "a"))


@cache
def fitted(design, sizes=(150, 150)):
    return approximate(table_of(design, sizes), covariates=["arm"])


def last_values(design, arm):
    return design(np.random.default_rng(0), np.full(200_000, arm))[:, -1]


def as_modelled(fit):
    """Without the step."""
    other = approximate(table_of(normal, (20, 20)))
    object.__setattr__(other._result, "posterior", fit._posterior.as_modelled)
    return other


def is_near(band, truth):
    """Within 3.5 posterior sds, by the band's width on the truth's side."""
    lower, upper = (
        band["estimate"] + 3.5 / 1.96 * (band[x] - band["estimate"]) for x in ("lower", "upper")
    )
    return bool(((lower <= truth) & (truth <= upper)).all())
