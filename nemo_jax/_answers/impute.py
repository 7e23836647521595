"""Multiple imputation from the posterior predictive distribution, with a shift after dropout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._answers.groups import Groups
from nemo_jax._curves.setup import nearest
from nemo_jax._posterior.limits import check_memory
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.rows import observations
from nemo_jax._posterior.subjects import fitted_subjects, table_of
from nemo_jax._posterior.tables import Column, frame_of
from nemo_jax._table import Records, cluster_column, id_columns

NUMBERS_A_ROW = 8  # of a completed table, with its labels
SINGLE_ROUND_OFF = float(np.finfo(np.float32).eps)


def impute(
    outcomes: Sequence[Posterior], time: np.ndarray, count: int, delta: Any, seed: int
) -> pd.DataFrame:
    """`count` copies of the fitted rows and of those that curves lack at these times, completed."""
    first = outcomes[0]
    if count > first.size:
        raise ValueError(
            f"m = {count} needs as many draws, and the fit has {first.size}. Lower m, or draw more "
            "with fit.extend()."
        )
    check_memory(len(first.records.subjects) * time.size, count * NUMBERS_A_ROW)
    shifts = [_shifts(outcome, delta) for outcome in outcomes]
    subject, times, source = _rows(first, time)
    values: list[Column] = []
    missing: list[Column] = []
    for outcome, shift in zip(outcomes, shifts, strict=True):
        records = _extended(outcome.records, subject, times, source)
        completed = _completed(outcome.with_scores(count), records, count, shift, seed)
        values.append((outcome.spec.value, _labels(records.coding.levels, completed.ravel())))
        if records.censored is not None:
            name = f"censored_{outcome.spec.value}" if outcomes[1:] else "censored"
            values.append((outcome.spec.censored or name, np.tile(records.censored, count)))
        missing.append((f"imputed_{outcome.spec.value}", np.isnan(records.value)))
    groups = Groups.of(records)
    ids = id_columns(records, first.spec._schema, subject) | cluster_column(records, subject)
    covariates = {name: x for name, (x, _) in groups.variables.items() if name not in ids}
    before = [
        *ids.items(),
        *((name, groups.labels(name, x)[subject]) for name, x in covariates.items()),
        (first.spec.time, records.coding.decode_time(times)),
        *((x, _labels(records.coding.varying_levels[x], z)) for x, z in records.varying.items()),
    ]
    after = [("imputed", np.any([rows for _, rows in missing], 0)), *missing * bool(outcomes[1:])]
    table = frame_of(
        [
            *((name, np.tile(column, count)) for name, column in before),
            *values,
            ("imputation", np.repeat(np.arange(1, count + 1), subject.size)),
            *((name, np.tile(column, count)) for name, column in after),
        ]
    )
    return table[["imputation", *table.columns.drop("imputation")]]


def _rows(posterior: Posterior, time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By curve and time: each row's curve, its time, and its place in the records or -1."""
    records, standard = posterior.records, posterior.setup.time.standardise
    time = time[np.unique(standard(time), return_index=True)[1]]
    lacking = np.ones((len(records.subjects), time.size), bool)
    place = pd.Index(standard(time)).get_indexer(standard(records.time))
    if records.coding.time_kind == "number":  # Either may have been rounded to single precision.
        closest = nearest(time, records.time)
        slack = np.minimum(SINGLE_ROUND_OFF * abs(records.time), 1e-4 * np.ptp(records.time))
        place = np.where(abs(time[closest] - records.time) <= slack, closest, place)
    lacking[records.subject[place >= 0], place[place >= 0]] = False
    curve, column = np.nonzero(lacking)
    subject, times = np.r_[records.subject, curve], np.r_[records.time, time[column]]
    source = np.r_[np.arange(records.time.size), np.full(curve.size, -1)]
    order = np.lexsort([times, subject])
    return subject[order], times[order], source[order]


def _extended(
    records: Records, subject: np.ndarray, time: np.ndarray, source: np.ndarray
) -> Records:
    """With these rows, of which the new ones are empty."""
    return replace(
        records,
        subject=subject,
        time=time,
        value=np.append(records.value, np.nan)[source],
        censored=None if records.censored is None else np.append(records.censored, 0)[source],
        varying={name: np.append(x, np.nan)[source] for name, x in records.varying.items()},
    )


def _completed(
    posterior: Posterior, records: Records, count: int, shifts: np.ndarray, seed: int
) -> np.ndarray:
    """(imputation, row) values. Each imputation has a draw of the posterior to itself."""
    missing = np.isnan(records.value)
    last = np.full(len(records.subjects), -np.inf)
    np.maximum.at(last, records.subject[~missing], records.time[~missing])
    shifts = shifts[records.subject] * (records.time > last[records.subject])

    subjects = replace(fitted_subjects(posterior), rows=table_of(posterior, records)[missing])
    if posterior.learnt.scores is not None:  # The stored scores had a normal prior.
        subjects = subjects.as_new()
    chains, rng = posterior.draws.sizes["chain"], np.random.default_rng([seed, posterior.selected])
    completed, draws = np.tile(records.value, (count, 1)), chains * -(-count // chains)
    for predictor, batch in predictions(posterior, subjects, draws, independent=True):
        place = batch.rows.index.to_numpy()
        link, [latent] = predictor.latent(batch)
        if posterior.family.is_gaussian:
            drawn = observations(rng, predictor.shaped(link, batch), latent) + shifts[place]
            drawn = drawn.clip(posterior.setup.bounds.low, posterior.setup.bounds.high)
        else:  # A category or a count cannot be shifted, so its predictor is.
            drawn = link.simulate(rng, latent + shifts[place], rng.normal(size=latent.shape))
        completed[:, place] = drawn[:count]
    return completed


def _shifts(posterior: Posterior, delta: Any) -> np.ndarray:
    """Each curve's delta, from a number, {covariate: {level: number}}, or {outcome: either}."""
    records, shifts = posterior.records, np.zeros(len(posterior.records.subjects))
    if not isinstance(delta, Mapping):
        return shifts if delta is None else shifts + _amount(delta)
    for name, amounts in delta.items():
        if name in [part.spec.value for part in posterior.parts]:
            shifts += _shifts(posterior, amounts) if name == posterior.spec.value else 0
        elif not isinstance(amounts, Mapping):
            raise _wrong_delta(delta)
        else:
            groups = Groups.of(records, at={name: list(amounts)})
            for (level, amount), subjects in zip(amounts.items(), groups.subjects(), strict=True):
                if not subjects.size:
                    raise ValueError(f"No subject has {name} = {level!r}. Remove it from delta.")
                shifts[subjects] += _amount(amount)
    return shifts


def _amount(delta: Any) -> float:
    if isinstance(delta, bool) or not isinstance(delta, Real) or not np.isfinite(float(delta)):
        raise _wrong_delta(delta)
    return float(delta)


def _wrong_delta(delta: Any) -> ValueError:
    return ValueError(
        "delta must be a number, or give one for each level that has a shift, as "
        f"{{'arm': {{'drug': 5}}}}. It cannot be {delta!r}."
    )


def _labels(levels: Sequence[Any] | None, values: np.ndarray) -> Any:
    """The user's own, for binary and ordinal values."""
    if not levels:
        return values
    return pd.Series(levels).reindex(np.nan_to_num(values, nan=-1).astype(int)).to_numpy()
