"""A subject's scores given its rows, under many draws of a model that are all the same."""

import numpy as np

from nemo_jax._posterior.conditioning import Known, condition


def rows(link, value, design, draws, expected=0.0, side=0, visit=0):
    """One outcome's. Their predictor is `expected` + `design` × the scores of their visit."""
    size, eye = len(value), np.eye(len(value))
    visit, side = (np.broadcast_to(x, size).astype(int) for x in (visit, side))
    expected, design = np.broadcast_to(expected, (draws, size)), np.tile(design, (draws, 1, 1))
    return Known(link, visit, np.asarray(value, float), side, expected, eye, design, eye)


def conditioned(*outcomes, counts=None, units=((0,),), seed=0, effort=1):
    """`units` has each visit's unit at each level."""
    counts, units = counts or (outcomes[0].loadings.shape[-1],), np.array(units)
    return condition(outcomes, units, counts, [(seed,)] * units.shape[1], effort)
