"""Which of the hazard's options the data call for: effects that change with time, and records."""

import numpy as np

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.hazard.expansion import Expansion
from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.iterate import Tick
from nemo_jax._core.hazard import ALWAYS, Hazard

DRIFTS = (0.15, 0.3, 0.6, 1.2)  # the sds on offer for a change in the log hazard ratio of one sd
# Shares of the records' prior at which they are tested. A strong effect looks far weaker from the
# fit without it, so any that passes gets the whole prior.
RECORDS = (0.05, 0.2, 1.0)
LEAST_EVIDENCE = 1.5  # the log of a Bayes factor
# Standard errors of the recorded value's own coefficient, were the curves known. With less, the
# rows of real markers, which no few factors quite follow, often pass for a stopping rule.
CLEAR_RECORD = 4.0


def fit_hazard(
    curves: Estimate, offer: Hazard, sizes: tuple[float, ...] | None, tick: Tick
) -> HazardFit:
    """With the options at these sizes; or at those that the fit without any suggests."""
    fit = HazardFit(curves, offer, sizes or ())
    fit.iterate(tick)
    if sizes is not None or not any(chosen := _choose(fit, offer)):
        return fit
    fit = _changed(fit, offer, chosen, tick)
    confirmed = _confirmed(fit, offer)
    return fit if confirmed == chosen else _changed(fit, offer, confirmed, tick)


def _changed(old: HazardFit, offer: Hazard, sizes: tuple[float, ...], tick: Tick) -> HazardFit:
    """The fit with other options. If there are more, it starts from the old one."""
    fit = HazardFit(old.curves, offer, sizes)
    before, after = offer.in_use(old.sizes), offer.in_use(sizes)
    if (after >= before).all():
        fit.normals[before[after > 0] > 0] = old.normals
        fit.restart_sites()
    fit.iterate(tick)
    return fit


def _is_record(offer: Hazard, option: int) -> bool:
    return bool(offer.root[offer.option == option][..., offer.terms.of_curves.stop :].any())


def _confirmed(fit: HazardFit, offer: Hazard) -> tuple[float, ...]:
    """Without records of which only the freshness matters, as where people leave at a visit."""
    information = Expansion(fit, fit.hazard).information
    variances = np.linalg.inv(information + np.eye(len(information))).diagonal()
    is_clear = fit.normals**2 > CLEAR_RECORD**2 * variances
    options = offer.option[offer.in_use(fit.sizes) > 0]
    return tuple(
        size * bool(not _is_record(offer, number) or is_clear[np.argmax(options == number)])
        for number, size in enumerate(fit.sizes)
    )


def _choose(fit: HazardFit, offer: Hazard) -> tuple[float, ...]:
    """Each by its Bayes factor, in a normal approximation about the fit without any."""
    expansion = Expansion(fit, offer)
    gradient, information = expansion.gradient(), expansion.information
    always = offer.option == ALWAYS
    kept = information[np.ix_(always, always)] + np.eye(always.sum())
    information -= information[:, always] @ np.linalg.solve(kept, information[always])
    sizes = []
    for number in range(offer.options):
        own, is_record = offer.option == number, _is_record(offer, number)
        offered = np.array(RECORDS if is_record else DRIFTS)
        precisions, axes = np.linalg.eigh(information[np.ix_(own, own)])
        growth = 1 + offered[:, None] ** 2 * precisions.clip(0)
        explained = (offered[:, None] * (gradient[own] @ axes)) ** 2 / growth
        evidence = (explained - np.log(growth)).sum(1) / 2
        size = 1.0 if is_record else float(offered[evidence.argmax()])
        sizes.append(size * bool(evidence.max() > LEAST_EVIDENCE))
    return tuple(sizes)
