"""Quantities that sum up a curve: for each curve, and averaged over the population of a group."""

from collections.abc import Sequence
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._answers import members
from nemo_jax._answers.answer import Answer
from nemo_jax._answers.cohort import Cohort, cohorts
from nemo_jax._answers.contrast import Contrast
from nemo_jax._answers.groups import Groups
from nemo_jax._answers.population import Population
from nemo_jax._answers.quantities import Crossing, Quantity
from nemo_jax._draws import bands
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import Predictor
from nemo_jax._posterior.subjects import fitted_subjects, given_subjects, read_given
from nemo_jax._posterior.tables import Column, frame_of
from nemo_jax._spec import Concurrent
from nemo_jax._table import Coding, id_columns
from nemo_jax._table.cells.times import from_days


def for_curves(
    posterior: Posterior,
    asked: Sequence[Quantity],
    time: np.ndarray,
    given: Any,
    prob: float,
    keep_draws: bool,
) -> Answer:
    """A row for each quantity of each curve: the fitted ones, or those of `given`."""
    _require_smooth(posterior, asked)
    if given is None:
        posterior = posterior.with_scores(members.FEWEST_STORED_DRAWS)
        records, subjects = posterior.records, fitted_subjects(posterior)
    else:
        posterior = posterior.with_scores()
        sources = read_given(posterior, given, [posterior.records])
        records, subjects = sources[0], given_subjects(posterior, sources)
    stored = bool((subjects.fitted >= 0).all())
    times = np.r_[subjects.times, posterior.standard_times(time)]
    predictor = Predictor(posterior, stored, times, independent=keep_draws)
    summaries, kept = [], []
    for block in members.of_subjects(predictor, subjects, time):
        draws = _reduced(asked, time, block).reshape(len(block), -1)
        band = bands.where_defined(draws, prob, predictor.curves.link.estimate)
        summaries.append(np.stack([*band, (~np.isnan(draws)).mean(0)]))
        kept += [draws] if keep_draws else []
    order = np.repeat(np.arange(len(records.subjects)), len(asked))
    index = list(id_columns(records, posterior.spec._schema, order).items())
    *ends, probability = np.hstack(summaries)
    table = _table(index, asked, bands.Band(*ends), probability, probability < 1)
    numbers = posterior.draw_numbers(predictor.most)
    return Answer(table, np.hstack(kept) if keep_draws else None, numbers)


def for_groups(
    posterior: Posterior,
    asked: Sequence[Quantity],
    time: np.ndarray,
    groups: Groups,
    contrast: Contrast | None,
    is_sd: bool,
    prob: float,
) -> Answer:
    """A row for each quantity of each group, or of each group against the reference."""
    if is_sd and not (posterior.factors or posterior.has_processes):
        raise ValueError(
            "This fit found no differences between subjects' curves, so they have no sd. To "
            "estimate a small one, fit again with factors=1."
        )
    # An area or an average of curves is that of the mean curve. All else needs the curves.
    linear = np.array([quantity.linear and not is_sd for quantity in asked])
    sample = None if linear.all() else members.population_sample(posterior, time, is_sd)
    posterior, most = (sample[0].posterior, sample[0].most) if sample else (posterior, None)
    population = Population(posterior, time, most_draws=most)

    def summed_up(covariates: np.ndarray, cohort: Cohort | None) -> Averages:
        draws, shares = np.empty((len(population.curves.mean), len(asked))), np.ones(len(asked))
        of_mean = np.full(len(asked), np.nan)
        if sums := list(compress(asked, linear)):
            mean = population.mean_response(covariates)
            draws[:, linear] = _reduced(sums, time, mean)
            of_mean[linear] = _reduced(sums, time, population.curves.link.estimate(mean))
        if sample and cohort:
            others = list(compress(asked, ~linear))
            blocks = members.of_subjects(*sample, time, cohort.curves, cohort.covariates)
            values = np.concatenate([_reduced(others, time, block) for block in blocks], 1)
            draws[:, ~linear] = cohort.summary(values, is_sd)
            shares[~linear] = (~np.isnan(values)).mean((0, 1))
        if not is_sd:
            moments = [quantity.is_time for quantity in asked]
            draws[:, moments] = draws[:, moments].clip(time[0], time[-1])
        return Averages(draws, of_mean, shares)

    averages = map(
        summed_up, groups.covariates(), cohorts(posterior, groups) if sample else repeat(None)
    )
    draws, estimates, shares = (np.stack(x, -2) for x in zip(*averages, strict=True))
    columns, lacking = groups.columns, shares < 1
    if contrast:
        draws, estimates = contrast.between(draws, 1), contrast.between(estimates, 0)
        shares, columns = shares[contrast.compared] - shares[contrast.base], contrast.columns
    draws, estimates = draws.reshape(len(draws), -1), estimates.ravel()
    band = bands.where_defined(draws, prob, population.curves.link.estimate)
    if population.curves.link.is_skewed:
        inside = estimates.clip(band.lower, band.upper)
        band = band._replace(estimate=np.where(np.isnan(estimates), band.estimate, inside))
    index = [(name, np.repeat(labels, len(asked))) for name, labels in columns]
    table = _table(index, asked, band, shares.ravel(), lacking)
    return Answer(table, draws, posterior.draw_numbers(most))


class Averages(NamedTuple):
    """Over the members of a population that have a value."""

    draws: Float[np.ndarray, "draw quantity"]
    # An area or an average is also that of the estimated mean curve. The others have NaN.
    of_mean_curve: Float[np.ndarray, " quantity"]
    shares: Float[np.ndarray, " quantity"]  # of the members, that have a value


def _reduced(asked: Sequence[Quantity], time: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """With an axis of quantities in place of time."""
    return np.stack([quantity.reduce(time, curves) for quantity in asked], -1)


def _table(
    index: list[Column],
    asked: Sequence[Quantity],
    band: bands.Band,
    probability: np.ndarray,
    lacking: np.ndarray,
) -> pd.DataFrame:
    names = np.array([quantity.name for quantity in asked], object)
    columns = [*index, ("quantity", np.resize(names, probability.size)), *band._asdict().items()]
    if lacking.any() or any(isinstance(quantity.reduce, Crossing) for quantity in asked):
        columns.append(("probability", probability))
    return frame_of(columns)


def with_dates(
    table: pd.DataFrame, asked: Sequence[Quantity], coding: Coding, differences: bool
) -> pd.DataFrame:
    """If times are dates or durations, the rows that hold a time get such, in place of days."""
    rows = table["quantity"].isin([quantity.name for quantity in asked if quantity.is_time])
    if coding.time_kind == "number" or not rows.any():
        return table
    kind, zone = ("duration", None) if differences else (coding.time_kind, coding.time_zone)
    for name in bands.Band._fields:
        times = pd.Series(from_days(table[name].where(rows).to_numpy(), kind, zone), table.index)
        table[name] = times if rows.all() else times.astype(object).where(rows, table[name])
    return table


def _require_smooth(posterior: Posterior, asked: Sequence[Quantity]) -> None:
    jumps = [term.name for term in posterior.spec.terms if isinstance(term, Concurrent)]
    if jumps and (shapes := [quantity.name for quantity in asked if quantity.of_shape]):
        raise ValueError(
            f"A subject's curve jumps with the concurrent term {jumps[0]!r}, which is known only "
            f"where it was recorded, so it has no {shapes[0]!r}. Use 'auc', 'average' or TimeIn; "
            "or at={} for the population's curves without exposure."
        )
