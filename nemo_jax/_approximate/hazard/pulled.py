"""The curves as a sweep sees them: with a further row for each of the hazard's."""

from dataclasses import replace
from typing import Any

import numpy as np

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.hazard.joint import TrialSites
from nemo_jax._approximate.scores import expect, scores_of
from nemo_jax._families.base import polya_gamma_mean


def pulled(fit: HazardFit, curves: Estimate) -> Estimate:
    """`curves` is the fit's estimate of them, with any sites. The result is for `information`.

    The new rows have the precision that auxiliary variables give them, and the true gradient.
    """
    tie, trials, (weight, value) = fit.tie, fit.subjects.rows, fit.subjects.sites
    joint = fit.subjects.estimate(tie)
    log_odds = expect(joint).moments[-1].mean
    weights = np.vstack([scores_of(joint, chunk).weights for chunk in joint.data.chunks()])
    precision = len(curves.sites) * trials.count * polya_gamma_mean(log_odds)
    outcomes, sites = [], []
    for outcome, old, points in zip(
        curves.data.outcomes, curves.sites, curves.data.point_slices, strict=True
    ):
        reads, bands = tie.by_curves[: trials.grid, points], len(fit.hazard.terms.bands)
        first = (reads != 0).argmax(1).clip(max=outcome.grid - bands)
        stencil = np.take_along_axis(reads, first[:, None] + np.arange(bands), 1)
        now = (reads @ curves.functions[points] @ weights.T)[trials.start, trials.curve]
        order = np.argsort(np.r_[outcome.curve, trials.curve], kind="stable")
        padded = np.pad(outcome.stencil, ((0, bands - len(outcome.stencil)), (0, 0)))
        own = np.r_[old.value, now + weight * (value - log_odds) / precision][order]
        rows = replace(
            outcome,
            curve=np.r_[outcome.curve, trials.curve][order],
            start=np.r_[outcome.start, first[trials.start]][order].astype(np.int32),
            stencil=np.hstack([padded, stencil[trials.start].T])[:, order],
            value=own,
            regressors=np.zeros((0, order.size)),
        )
        outcomes.append(rows)
        sites.append(TrialSites(np.r_[old.weight, precision][order], own))
    with_rows: Any = sites
    return replace(curves, data=replace(curves.data, outcomes=tuple(outcomes)), sites=with_rows)
