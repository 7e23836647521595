"""What covariates and time-varying terms add to the curve."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np

from nemo_jax._answers.answer import Answer, band_on, curves_answer
from nemo_jax._answers.groups import MOST_VALUES, Groups
from nemo_jax._answers.population import Population
from nemo_jax._answers.window import average, window
from nemo_jax._curves import bases
from nemo_jax._errors import DataError
from nemo_jax._posterior.convert import coefficients_name
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.limits import check_table
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.tables import Column, apart, band_of, tidy
from nemo_jax._spec import Concurrent, Historical, Term
from nemo_jax._table.roles.conditions import under, variables_of

COVARIATE_STEP = 1e-3  # of its sd, for the average slope by central differences

Curves = tuple[np.ndarray, list[Column]]  # (draw, time, group) draws, and the groups' labels


@dataclass(frozen=True, kw_only=True)
class EffectRequest:
    """The arguments of `Fit.effect`."""

    name: str
    time: Any = None
    until: Any = None
    over: Any = None
    reference: Any = None
    derivative: int = 0
    response: bool = False
    prob: float = 0.95
    simultaneous: bool = False


def effect(posterior: Posterior, asked: EffectRequest) -> Answer:
    term = _term(posterior, asked)
    time = posterior.times(asked.time) if asked.over is None else window(posterior, asked.over)
    if isinstance(term, Historical) and asked.until is None and asked.over is None:
        return _surface(posterior, term, time, asked)
    check_table(time.size * max(len(posterior.setup.covariates), 1), posterior.size)
    population = Population(posterior, time, derivative=asked.derivative)
    if term is None:
        curves, groups = _of_covariate(population, asked)
    else:
        curves, groups = _of_term(population, term, asked)
    if asked.over is None:
        return curves_answer(
            posterior, time, curves, asked.prob, asked.simultaneous, groups, asked.response
        )
    means = average(time, curves.mT)
    band = band_on(posterior, asked.response, means, asked.prob, asked.simultaneous)
    return Answer(tidy(groups, band), means)


def can_be_on_response(posterior: Posterior, asked: EffectRequest) -> bool:
    """An interaction and a surface have no one meaning there."""
    is_surface = (
        isinstance(_term(posterior, asked), Historical) and asked.until is asked.over is None
    )
    columns = posterior.records.coding.columns
    return not (is_surface or any(x.parts for x in columns if x.covariate == asked.name))


def _term(posterior: Posterior, asked: EffectRequest) -> Term | None:
    """The one that is asked for, or None for a covariate, once the arguments are known to agree."""
    spec, name = posterior.spec, asked.name
    terms = {term.name: term for term in spec.terms}
    if name not in (known := [*spec.covariates, *terms]):
        hint = get_close_matches(str(name), known, 1) or known
        raise DataError(
            f"{name!r} is not a covariate of this model. It has "
            f"{', '.join(map(repr, hint)) or 'none'}."
        )
    if asked.until is not None and not isinstance(terms.get(name), Historical):
        raise ValueError(f"until= applies to Historical terms, and {name!r} is not one.")
    if asked.reference is not None and name in terms:
        raise ValueError(f"reference= applies to covariates with levels, and {name!r} is a term.")
    if asked.over is not None and asked.time is not None:
        raise ValueError("over= averages over time, so it cannot go with time=.")
    return terms.get(name)


def _of_covariate(population: Population, asked: EffectRequest) -> Curves:
    posterior, name = population.posterior, asked.name
    columns = {i: x for i, x in enumerate(posterior.records.coding.columns) if x.covariate == name}
    first = next(iter(columns.values()))
    response = asked.response and not (first.parts and posterior.is_linear)
    if first.parts and (response or asked.reference is not None):
        raise ValueError(
            f"The interaction {name!r} has one reference, and is on the link's scale. To compare "
            f"its groups in other ways, use mean(by={name!r}, scale='response', draws=True)."
        )
    per_unit = first.level is None and asked.reference is None
    if response and not per_unit:
        return _contrasts(population, asked)
    if response and not (posterior.is_linear and _acts_alone(posterior, name)):
        return _average_slope(population, name)
    reader = population.curves.mesh.reader(population.time, asked.derivative)
    effects = population.functions.effects
    if asked.reference is None:
        labels = [] if per_unit else [("level", _levels([x.level for x in columns.values()]))]
        return reader @ effects[..., list(columns)], labels
    groups, own = (
        Groups.of(posterior.records, name),
        np.isin(posterior.setup.sources, list(columns)),
    )
    rows = posterior.centred(np.array([covariates[0] for covariates in groups.covariates()]))
    compared, base = groups.pairs(asked.reference)
    curves = reader @ effects[..., own] @ (rows[compared] - rows[base])[:, own].T
    return curves, [("level", _levels(groups.labels(name, groups.by[name])[compared]))]


def _acts_alone(posterior: Posterior, name: str) -> bool:
    """Whether no interaction has it, and no bounds can cut the mean."""
    is_part = any(name in dict(column.parts) for column in posterior.records.coding.columns)
    return not (is_part or posterior.setup.bounds.exist)


def _levels(labels: Any) -> np.ndarray:
    return np.array(list(labels), object)


def _contrasts(population: Population, asked: EffectRequest) -> Curves:
    """The population's mean with everyone at a level, less that with everyone at the reference."""
    groups = Groups.of(population.posterior.records, asked.name)
    compared, base = groups.pairs(asked.reference)
    means = np.stack([population.mean_response(x) for x in groups.covariates()], -1)
    [(_, labels)] = groups.columns
    return means[..., compared] - means[..., base], [("level", _levels(labels[compared]))]


def _average_slope(population: Population, name: str) -> Curves:
    """Per unit of a number: between its values if it has two, or else at the subjects' own.

    Where it bends, slopes at single doses are little known. So it is that of the least-squares line
    through the means at the subjects' values, as it is on the link's scale.
    """
    records = population.posterior.records
    variables = variables_of(records)
    values = variables[name][0]
    if name in population.posterior.bending:
        points, shares = _summarised(values)
        means = [population.mean_response(under(records, variables, {name: x})) for x in points]
        weights = shares * (points - shares @ points)
        return (np.stack(means, -1) @ weights / (weights @ points))[..., None], []
    if np.unique(values).size == 2:
        low, high, distance = values.min(), values.max(), np.ptp(values)
        strata = None
    else:
        distance = 2 * COVARIATE_STEP * values.std()
        low, high = values - distance / 2, values + distance / 2
        strata = population.strata(records.covariates)  # the same for both, so that errors cancel
    below, above = (
        population.mean_response(under(records, variables, {name: x}), strata=strata)
        for x in (low, high)
    )
    return ((above - below) / distance)[..., None], []


def _summarised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones, or if they are many the means of equal parts of them; and their shares."""
    points, counts = np.unique(values, return_counts=True)
    if points.size > MOST_VALUES:
        parts = np.array_split(np.sort(values), MOST_VALUES)
        points, counts = np.transpose([(part.mean(), part.size) for part in parts])
    return points, counts / values.size


def _of_term(population: Population, term: Term, asked: EffectRequest) -> Curves:
    """Of one unit of exposure. A historical one lasts from the first time `until` another."""
    posterior, setup = population.posterior, population.posterior.setup
    coefficients, groups = _coefficients(posterior, term), []
    if isinstance(term, Concurrent):

        def spline(time: np.ndarray, derivative: int = 0) -> np.ndarray:
            basis = bases.splines(term.splines, setup.time.standardise(time), derivative)
            return coefficients @ basis.T / setup.time.spread**derivative

        shifts = [partial(spline)]
    else:
        assert isinstance(term, Historical)

        def exposure(on_grid: np.ndarray, time: np.ndarray, derivative: int = 0) -> np.ndarray:
            return on_grid @ setup.reader(time, derivative).T

        ends = np.array(setup.grid[-1:]) if asked.until is None else posterior.times(asked.until)
        histories = [
            bases.history(term.nodes, setup.points, end).sum(0) * setup.time.spread
            for end in setup.time.standardise(ends)
        ]
        shifts = [partial(exposure, coefficients @ history.T) for history in histories]
        groups = [("until", posterior.records.coding.decode_time(ends))]
    if posterior.is_linear or not asked.response:
        return np.stack([shift(population.time, asked.derivative) for shift in shifts], -1), groups
    mean = partial(population.mean_response, posterior.records.covariates)
    return np.stack([mean(shift) for shift in shifts], -1) - mean()[..., None], groups


def _coefficients(posterior: Posterior, term: Term) -> np.ndarray:
    return pooled(posterior.draws[coefficients_name(posterior.spec.terms.index(term))])


def _surface(
    posterior: Posterior, term: Historical, time: np.ndarray, asked: EffectRequest
) -> Answer:
    if asked.derivative or (asked.response and not posterior.is_linear):
        raise ValueError(
            f"The surface of {term.name!r} has no slope, and is on the link's scale. Add until= "
            "for the effect of exposure up to a time."
        )
    check_table(time.size**2 // 2, posterior.size)
    past, present = np.nonzero(time[:, None] <= time)
    standard = posterior.setup.time.standardise(time)
    labels = posterior.records.coding.decode_time(time)
    tents = bases.tents(term.nodes, standard[past], standard[present])
    surface = _coefficients(posterior, term) @ tents.T
    index = [
        ("exposure_time", labels[past]),
        (apart(posterior.spec.time, ["exposure_time"]), labels[present]),
    ]
    return Answer(tidy(index, band_of(surface, asked.prob, asked.simultaneous)), surface)
