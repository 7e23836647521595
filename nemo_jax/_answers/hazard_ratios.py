"""What a unit of each term multiplies an event's hazard by."""

from collections.abc import Iterator, Mapping
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._answers.answer import Answer
from nemo_jax._answers.endpoint import factor_terms, interval_weights
from nemo_jax._curves import intervals
from nemo_jax._curves.hazard import slope_window, terms_of
from nemo_jax._draws import bands
from nemo_jax._posterior.convert import column_labels
from nemo_jax._posterior.curves import on_grid, pooled
from nemo_jax._posterior.endpoint import edges_of
from nemo_jax._posterior.hazard import KINDS, coefficients_of, recorded_outcomes
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.tables import Column, apart, band_of, tidy
from nemo_jax._table.phrases import some

RESIDUAL = "last residual"
# Where subjects differ by less than this, as slopes per day do, a unit's ratio would overflow.
LEAST_SD = 0.01


class Term(NamedTuple):
    name: str
    outcome: str | None
    log_ratios: Float[np.ndarray, "draw cause interval"]  # for one unit
    sd: float = 1.0  # between subjects

    @property
    def keys(self) -> list[Any]:
        """What `per` may call it, the most particular first."""
        return [self.name] if self.outcome is None else [(self.outcome, self.name), self.name]

    @property
    def changes(self) -> bool:
        return bool(np.ptp(self.log_ratios, axis=-1).max() > 1e-6 * abs(self.log_ratios).max())


def terms(posterior: Posterior, order: list[str]) -> Iterator[Term]:
    """`order` is the user's, of the outcomes."""
    if not posterior.setup.has_hazard:
        names, draws = factor_terms(posterior)
        intervals = edges_of(posterior).size - 1
        for name, own in zip(names, np.moveaxis(draws, -1, 0), strict=True):
            yield Term(name, None, own[..., None].repeat(intervals, -1))
        return
    names, read = (
        [x.spec.value for x in posterior.parts],
        terms_of([x.setup for x in posterior.parts]),
    )
    coefficients = np.moveaxis(coefficients_of(posterior.draws), -1, 0)
    of_curves = coefficients[read.of_curves].reshape(len(names), -1, *coefficients.shape[1:])
    records = {
        number: pooled(posterior.draws["endpoint_record"])[..., [number]] + 0 * coefficients[0]
        for number in recorded_outcomes(posterior)
    }
    for number in map(names.index, order):
        of_curves[number, 0] += records.get(number, 0)  # A higher curve raises its records too.
        loadings = on_grid(posterior.parts[number].draws).loadings
        for kind, own, reader in zip(KINDS, of_curves[number], read.readers[number], strict=False):
            sd = np.sqrt(((reader @ loadings) ** 2).sum(-1).mean())
            yield Term(kind, names[number], own, sd or 1.0)
    labels, scales = column_labels(posterior.records.coding), posterior.setup.covariates
    for label, scale, own in zip(labels, scales, coefficients[1:], strict=False):
        yield Term(label, None, own, scale.spread)
    for number, own in records.items():
        yield Term(
            RESIDUAL, names[number], own, float(posterior.parts[number].draws["sigma"].mean())
        )


def hazard_ratios(
    posterior: Posterior,
    found: list[Term],
    time: np.ndarray | None,
    per: Any,
    lists_outcomes: bool,
    prob: float,
    simultaneous: bool,
) -> Answer:
    """Without times, each term's average over the events."""
    amounts, edges = _amounts(found, per), edges_of(posterior)
    causes = len(posterior.records.coding.causes)
    draws: Any = np.zeros((posterior.size, causes, len(found), edges.size - 1))
    for number, (own, amount) in enumerate(zip(found, amounts, strict=True)):
        draws[:, :, number] = amount * own.log_ratios
    if time is None:
        draws = (draws * interval_weights(posterior)[:, None]).sum(-1, keepdims=True)
    else:
        draws = draws[..., intervals.containing(edges, time)]
    cause, term, place = np.nonzero(draws.any(0))  # A cause may have no records.
    coding = posterior.records.coding
    index: list[Column] = [("cause", np.array(coding.causes, object)[cause])][
        : len(coding.causes) - 1
    ]
    index.append(("term", np.array([x.name for x in found], object)[term]))
    index += [("outcome", np.array([x.outcome for x in found], object)[term])] * lists_outcomes
    index.append(("per", amounts[term]))
    if time is not None:
        name = apart(posterior.spec.time, [name for name, _ in index])
        index.append((name, coding.decode_time(time)[place]))
    draws = draws[:, cause, term, place]
    with np.errstate(over="ignore"):
        band = bands.Band(*np.exp(band_of(draws, prob, simultaneous)))
        return Answer(tidy(index, band), np.exp(draws))


def _amounts(found: list[Term], per: Any) -> np.ndarray:
    """The change in each term that its ratio is for."""
    per, keys = {} if per is None else per, [term.keys for term in found]
    known = list(dict.fromkeys(key for own in keys for key in own))
    if not isinstance(per, Mapping) or not per.keys() <= set(known):
        raise ValueError(f"per must be a dict whose keys are among {known}; got {per!r}.")
    if not all(isinstance(x, Real) and isfinite(x) and x != 0 for x in per.values()):
        raise ValueError(f"per must give each term a number other than zero; got {per!r}.")
    usual = (1.0 if x.sd >= LEAST_SD else 10 ** np.round(np.log10(x.sd)) for x in found)
    stated = ([per[key] for key in own if key in per] for own in keys)
    return np.array([own[0] if own else x for own, x in zip(stated, usual, strict=True)], float)


def caveats(posterior: Posterior, found: list[Term], is_averaged: bool) -> list[str]:
    """What a reader must know of these ratios, in sentences."""
    sentences = []
    if any(term.name == "slope" and term.outcome for term in found):
        is_number = posterior.records.coding.time_kind == "number"
        unit = f"unit of {posterior.spec.time}" if is_number else "day"
        window = slope_window([part.setup for part in posterior.parts])
        sentences.append(
            f"A slope is the change per {unit}, averaged over a window of {window:,.4g}."
        )
    for part in posterior.parts if posterior.setup.has_hazard else ():
        if scale := part.setup.scale_title or part.setup.family(part.spec).scale:
            sentences.append(f"The curves of {part.spec.value} are read on the {scale} scale.")
    if any(term.name == RESIDUAL and term.outcome for term in found):
        sentences.append(
            f"The {RESIDUAL} is the last recorded value less the curve. Under a strict limit, its "
            "ratio and the value's have no bound."
        )
    if is_averaged and (changing := [term.name for term in found if term.changes]):
        sentences.append(f"For {some(changing)} it changes with time, and this is its average.")
    if posterior.setup.has_clusters:
        sentences.append(
            "Clusters differ in risk only through their curves. If they differ beyond that, the "
            "interval of a covariate that is fixed for a cluster is too narrow."
        )
    return sentences
