"""How well the risks of new subjects foretell what became of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from nemo_jax._answers import survival
from nemo_jax._answers.risk import risks
from nemo_jax._draws import bands
from nemo_jax._errors import DataError, warn_caller
from nemo_jax._posterior.follow_up import Fates
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.result import Result
from nemo_jax._posterior.subjects import read_followed
from nemo_jax._posterior.tables import apart, frame_of
from nemo_jax._table import Endpoints, Records, as_labels
from nemo_jax._table.phrases import count
from nemo_jax._table.roles.endpoint import first_visits

MEASURES = ("auc", "brier")
RESAMPLES = 1000  # which place the ends of a 95% interval to a tenth of a standard error
# A calibration plot has tenths of risk, or fewer groups if those would have under ten events each.
FEWEST_GROUPS, MOST_GROUPS, EVENTS_EACH = 3, 10, 10


class Forecasts(NamedTuple):
    """For the subjects who were at risk at `since`, of the event by `time`."""

    since: float
    time: float
    risk: np.ndarray
    known: Endpoints
    unit: np.ndarray  # the subjects that are resampled together share one
    causes: list[int]  # that count as the event

    def fates(self, members: Any = slice(None)) -> Fates:
        return Fates(self.known.take(members), self.time, self.causes)


def forecasts(result: Result, table: Any, since: Any, time: Any, cause: Any) -> Iterator[Forecasts]:
    posterior = result.posterior
    horizons, causes = _horizons(posterior, since, time), survival.cause_numbers(posterior, cause)
    given = read_followed(posterior, result.model._schema, table)
    _warn_of_fitted(posterior, given[0])
    firsts, clusters = first_visits(given[0], posterior.spec._schema), given[0].clusters
    assert given[0].endpoints is not None
    known, alone = given[0].endpoints.take(firsts), -1 - np.arange(firsts.size)
    cluster = alone if clusters is None else clusters.of_curve[firsts]
    if unknown := int(np.isnan(known.value).sum()):
        warn_caller(f"The event is unknown for {count(unknown, 'subject')}, who cannot be judged.")
    for start, end in horizons:
        at_risk = (known.entry <= start) & (known.exit > start)
        fates = Fates(known.take(at_risk), end, causes)
        if not (fates.happened.any() and fates.free.any()):
            raise DataError(
                f"Of {count(int(at_risk.sum()), 'subject')} at risk at {posterior.spec.time} "
                f"{posterior.time_label(start)}, {fates.happened.sum()} had the event by "
                f"{posterior.time_label(end)}, and {fates.free.sum()} stayed free of it until "
                "then. Both kinds are needed. Choose other times, or give more subjects."
            )
        risk = risks(posterior, given, np.array([end]), start, causes, 0.5).table["estimate"]
        unit = pd.factorize(np.where(cluster < 0, alone, cluster)[at_risk])[0]
        yield Forecasts(start, end, risk.to_numpy()[at_risk], known.take(at_risk), unit, causes)


def _horizons(posterior: Posterior, since: Any, time: Any) -> list[tuple[float, float]]:
    if since is None or time is None:
        raise ValueError("Say from when and until when the risks are, as since=2, time=5.")
    starts = survival.follow_up_times(posterior, since, "since")
    ends = survival.follow_up_times(posterior, time)
    if 1 not in (starts.size, ends.size) and starts.size != ends.size:
        raise ValueError(
            f"since has {starts.size} times and time has {ends.size}. Give as many of each, or one."
        )
    if (ends <= starts).any():
        raise ValueError("Each time must be later than its since, on the same clock.")
    return list(zip(*np.broadcast_arrays(starts, ends), strict=True))


def _warn_of_fitted(posterior: Posterior, given: Records) -> None:
    """Ids alone may recur in another study, so a subject must have the same rows too."""

    def rows(records: Records) -> pd.DataFrame:
        labels = as_labels(records.subjects)[records.subject]
        return pd.DataFrame(
            {"curve": labels, "time": records.time, "value": records.value}
        ).dropna()

    own = rows(given)
    is_fitted = own.merge(
        rows(posterior.outcomes[0].records).drop_duplicates(), "left", indicator=True
    )
    repeated = is_fitted["_merge"].eq("both").groupby(is_fitted["curve"]).all()
    if repeated.size and repeated.mean() > 0.5:
        warn_caller(
            "Most of these subjects are in the fit, so their risks will look better than those of "
            "new ones. Validate on subjects that were held out."
        )


def accuracy(posterior: Posterior, asked: Sequence[Forecasts], prob: float) -> pd.DataFrame:
    """The intervals are a weighted bootstrap's, for the doubt that comes of few new subjects."""
    parts, counts = [], []
    for own in asked:
        fates, rng = own.fates(), np.random.default_rng(0)
        rank, units = np.unique(own.risk, return_inverse=True)[1], own.unit.max() + 1
        resampled = [
            _measures(own.risk, rank, fates, rng.exponential(size=units)[own.unit])
            for _ in range(RESAMPLES)
        ]
        estimate = _measures(own.risk, rank, fates, np.ones(rank.size))
        parts.append(bands.pointwise(np.array(resampled), prob)._replace(estimate=estimate))
        counts.append((rank.size, fates.happened.sum()))
    decode, each = posterior.records.coding.decode_time, len(MEASURES)
    subjects, events = np.repeat(counts, each, 0).T
    columns = [
        ("since", decode(np.repeat([own.since for own in asked], each))),
        (apart(posterior.spec.time, ["since"]), decode(np.repeat([x.time for x in asked], each))),
        ("subjects", subjects),
        ("events", events),
        ("measure", np.tile(np.array(MEASURES, object), len(asked))),
    ]
    return frame_of([*columns, *zip(bands.Band._fields, np.concatenate(parts, -1), strict=True)])


def _measures(risk: np.ndarray, rank: np.ndarray, fates: Fates, own: np.ndarray) -> np.ndarray:
    """The cumulative AUC of Uno et al. (2007), and the Brier score of Graf et al. (1999)."""
    weights = fates.weights(own)
    cases, controls = (np.bincount(rank, weights * x) for x in (fates.happened, fates.free))
    auc = cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum())
    return np.array([auc, weights @ (fates.happened - risk) ** 2])


def calibration(own: Forecasts, prob: float) -> tuple[np.ndarray, bands.Band]:
    """In groups of like risk: the average risk, and the Kaplan-Meier share that had the event.

    Its interval is Jeffreys's, for the number of subjects that the weights are worth. A group of
    whom none was followed to the end has no such share, unless the last had the event.
    """
    events = own.fates().happened.sum()
    groups = np.clip(events // EVENTS_EACH, FEWEST_GROUPS, MOST_GROUPS)
    group = np.searchsorted(np.quantile(own.risk, np.arange(1, groups) / groups), own.risk)
    found = []
    for members in (group == each for each in np.unique(group)):
        fates = own.fates(members)
        weights = fates.weights(np.ones(members.sum()))
        if np.isclose(weights.sum(), 1):
            share, worth = min(weights @ fates.happened, 1), 1 / (weights @ weights)
            tails = (1 - prob) / 2, (1 + prob) / 2
            lower, upper = betaincinv(worth * share + 0.5, worth * (1 - share) + 0.5, tails)
            found.append((own.risk[members].mean(), share, min(lower, share), max(upper, share)))
    predicted, *observed = np.reshape(found, (-1, 4)).T
    return predicted, bands.Band(*observed)
