"""Which of the hazard's options the data call for: effects that change with time, and records."""

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.hazard.joint import average_chance
from nemo_jax._approximate.iterate import Tick
from nemo_jax._approximate.scores import expect, scores_of
from nemo_jax._core.hazard import ALWAYS, Hazard

DRIFTS = (0.15, 0.3, 0.6, 1.2)  # the sds on offer for a change in the log hazard ratio of one sd
LEAST_EVIDENCE = 1.5  # the log of a Bayes factor


def fit_hazard(
    curves: Estimate, offer: Hazard, sizes: tuple[float, ...] | None, tick: Tick
) -> HazardFit:
    """With the options at these sizes; or at those that the fit without any suggests."""
    fit = HazardFit(curves, offer, sizes or ())
    fit.iterate(tick)
    if sizes is not None or not any(chosen := _choose(fit, offer)):
        return fit
    wider = HazardFit(curves, offer, chosen)
    wider.normals[offer.option[offer.in_use(chosen) > 0] == ALWAYS] = fit.normals
    wider.restart_sites()
    wider.iterate(tick)
    return wider


def _choose(fit: HazardFit, offer: Hazard) -> tuple[float, ...]:
    """Each by its Bayes factor, in a normal approximation about the fit without any."""
    gradient, information = _score(fit, offer)
    always = offer.option == ALWAYS
    kept = information[np.ix_(always, always)] + np.eye(always.sum())
    information -= information[:, always] @ np.linalg.solve(kept, information[always])
    sizes = []
    for own in (offer.option == number for number in range(offer.options)):
        is_record = offer.root[own][..., offer.terms.of_curves.stop :].any()
        offered = np.array((1.0,) if is_record else DRIFTS)
        precisions, axes = np.linalg.eigh(information[np.ix_(own, own)])
        growth = 1 + offered[:, None] ** 2 * precisions.clip(0)
        evidence = ((offered[:, None] * (gradient[own] @ axes)) ** 2 / growth - np.log(growth)).sum(1) / 2
        sizes.append(float(offered[evidence.argmax()] * (evidence.max() > LEAST_EVIDENCE)))
    return tuple(sizes)


def _score(
    fit: HazardFit, offer: Hazard
) -> tuple[Float[np.ndarray, " normal"], Float[np.ndarray, "normal normal"]]:
    """The gradient in the options' normals and the information in all, from the time since entry.

    The curves' terms are taken at their means, which is what can be known of them.
    """
    tie, rows = fit.tie, fit.subjects.rows
    estimate = fit.subjects.estimate(tie)
    moments, (chance, change) = expect(estimate).moments[-1], np.zeros((2, *fit.hazard.trials.shape))
    chance[rows.place], change[rows.place] = average_chance(moments.mean, moments.variance)
    weights = np.vstack([scores_of(estimate, x).weights for x in estimate.data.chunks()])
    counts, values = offer.trials + offer.events, tie.regressors @ weights.T
    if offer.has_late_entry:
        counts = counts - (offer.before - np.arange(counts.shape[1])[:, None, None]).clip(0, 1)
    slopes = offer.events - counts * chance
    on_terms = np.einsum("cjn,tjn->cjt", slopes.sum(1), values)
    on_records = np.einsum("cpjn,opjn->cjo", slopes, offer.records)
    gradient = offer.on_normals(np.concatenate([on_terms, on_records], -1))
    return gradient, offer.information(counts * change, values)
