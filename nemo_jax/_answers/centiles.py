"""Centiles of a new subject's value, and the centile on which a value lies."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from nemo_jax._answers.groups import Groups
from nemo_jax._answers.population import Population, Stratum, expected
from nemo_jax._draws import bands
from nemo_jax._errors import DataError
from nemo_jax._posterior.limits import MOST_CENTILES, check_count, check_table
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.subjects import Subjects, asked_rows, read_given, subjects_of
from nemo_jax._posterior.tables import like_rows, tidy, time_table
from nemo_jax._table import Endpoints, Records, id_columns

DRAWS = 400  # The ends of a band are then within a seventh of a posterior sd.
STRATA = 8  # Within each, covariates add a normal spread, and that is seldom far off.
ROWS_AT_ONCE, COPIED_ROWS = 2000, 500_000
# A search ends when its bracket is this narrow in normal scores, where interpolation leaves an
# error below 1e-3 of them.
NARROW, MOST_STEPS = 0.15, 60

Cdf = Callable[[np.ndarray], np.ndarray]


def check_centiles(centiles: Any) -> np.ndarray:
    values = np.atleast_1d(centiles)
    check_count("centiles", values.size, MOST_CENTILES)
    numbers = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not numbers or not ((values > 0) & (values < 100)).all():
        raise ValueError(
            f"centiles must be numbers between 0 and 100, such as [3, 50, 97], not {centiles!r}."
        )
    if values.size > 1 and values.max() < 1:
        raise ValueError(f"centiles are in percent. Give {(100 * values).round(6).tolist()}.")
    return values


def centiles(
    posterior: Posterior,
    levels: np.ndarray,
    time: np.ndarray,
    groups: Groups,
    prob: float,
    simultaneous: bool,
) -> pd.DataFrame:
    """The estimate is the centile of the predictive distribution, and the band is each draw's."""
    check_table(time.size * levels.size * len(groups.cells), DRAWS)
    population, discrete = Population(posterior, time, most_draws=DRAWS), _is_discrete(posterior)
    parts = []
    for covariates in groups.covariates():
        strata = population.strata(covariates, STRATA, 0)
        mixture = list(population.mixture(covariates, strata, time, typical=True))
        for level in levels:
            estimate, draws = _quantiles(population, mixture, level / 100)
            if simultaneous:
                _, lower, upper = bands.simultaneous(draws, prob)
            else:
                _, lower, upper = bands.pointwise(draws, prob, discrete)
            parts.append([estimate, lower, upper])
    stated = population.curves.link.stated(np.array(parts))
    return centile_table(posterior, levels, time, groups, stated)


def centile_table(
    posterior: Posterior,
    levels: np.ndarray,
    time: np.ndarray,
    groups: Groups,
    curves: Float[np.ndarray, "curve band time"],
) -> pd.DataFrame:
    """The curves run over each group's centiles in turn."""
    columns = [(name, np.repeat(labels, levels.size)) for name, labels in groups.columns]
    columns.append(("centile", np.resize(levels, len(curves))))
    return time_table(posterior, time, bands.Band(*curves.transpose(1, 2, 0)), *columns)


def _is_discrete(posterior: Posterior) -> bool:
    return not posterior.family.is_gaussian


def _quantiles(
    population: Population, mixture: list[Stratum], share: float
) -> tuple[np.ndarray, np.ndarray]:
    """At each time, of all draws together and of each: (time,) and (draw, time)."""
    posterior, time = population.posterior, population.time

    def cdf(value: np.ndarray) -> np.ndarray:
        return expected(mixture, lambda x: x.link.cdf(value, x.centre, x.sd))

    centre = expected(mixture, lambda x: x.centre)
    variance = expected(mixture, lambda x: x.sd**2 + (x.centre - centre) ** 2)
    guess, step = mixture[0].link.rough_quantile(share, centre, np.sqrt(variance))
    draws = _solve(cdf, share, guess, step, _is_discrete(posterior))
    middle, spread = np.median(draws, 0), np.median(step, 0)
    estimate = _solve(lambda x: cdf(x).mean(0), share, middle, spread, _is_discrete(posterior))
    tied = posterior.setup.is_tied(posterior.setup.standard_time(time))
    return np.where(tied, np.mean(centre, 0), estimate), np.where(tied, centre, draws)


def _solve(
    cdf: Cdf, share: float, guess: np.ndarray, step: np.ndarray, discrete: bool
) -> np.ndarray:
    """The least value at which a distribution function reaches a share, by bisection."""
    if discrete:
        guess, step = np.round(guess), np.ceil(step)
    low, high = guess - step, guess + step
    below, above = cdf(low), cdf(high)
    for _ in range(MOST_STEPS):
        # A bracket that misses the value moves past its own end, and triples its width.
        too_high, too_low = below >= share, above < share
        if discrete:
            wide = high - low > 1
        else:
            wide = (_score(above) - _score(below) > NARROW) & (high - low > 1e-3 * step)
        if not (too_high | too_low | wide).any():
            break
        middle = np.floor((low + high) / 2) if discrete else (low + high) / 2
        new = np.select([too_high, too_low], [4 * low - 3 * high, 4 * high - 3 * low], middle)
        there = cdf(new)
        raises_low = too_low | (~too_high & (there < share))
        low, high, below, above = (
            np.where(too_low, high, np.where(raises_low | too_high, new, low)),
            np.where(too_high, low, np.where(raises_low & ~too_low, high, new)),
            np.where(too_low, above, np.where(raises_low | too_high, there, below)),
            np.where(too_high, below, np.where(raises_low & ~too_low, above, there)),
        )
    if discrete:
        return high
    way = (ndtri(share) - _score(below)) / (_score(above) - _score(below))
    return low + way * (high - low)


def _score(share: np.ndarray) -> np.ndarray:
    return ndtri(share.clip(1e-15, 1 - 1e-15))


def centile_of(posterior: Posterior, rows: Any, given: Any, prob: float) -> pd.DataFrame:
    """A row for each of the rows. One without a value has NaN."""
    spec, schema = posterior.spec, posterior.spec._schema
    sources = None if given is None else read_given(posterior, given, [posterior.records])
    unnamed = sources is None and _lacks_ids(rows, schema.ids)
    table = rows
    if unnamed:  # In the population, it does not matter whose a value is.
        table = pd.DataFrame(rows)
        labels = [f"row {i}" for i in range(len(table))]
        table = table.assign(**dict.fromkeys(schema.ids, labels))
    asked = asked_rows(posterior, table, sources)
    if np.isnan(asked.value).all() and not posterior.has_several:
        raise DataError(f"The rows have no values of {spec.value!r} to place. Add that column.")
    if sources is None:
        band = _in_population(posterior, asked, prob)
    else:
        band = _given_earlier(posterior, asked, sources, prob)
    band[:, np.isnan(asked.value)] = np.nan
    ids = {} if unnamed else id_columns(asked, schema, asked.subject)
    index = [*ids.items(), (spec.time, asked.stated_time)]
    return like_rows(tidy(index, bands.Band(*100 * band)), rows)


def _lacks_ids(rows: Any, ids: tuple[str, ...]) -> bool:
    return isinstance(rows, pd.DataFrame | Mapping) and not any(name in rows for name in ids)


def _share_below(posterior: Posterior, cdf: Cdf, value: np.ndarray) -> np.ndarray:
    """Of values in the user's units. Those that are equal count half."""
    value, transform = np.nan_to_num(value), posterior.setup.transformation
    if _is_discrete(posterior):
        return (cdf(value) + cdf(value - 1)) / 2
    side, value = posterior.setup.bounds.sides(value), posterior.setup.bounds.limits(value)
    taken = transform.takes(value)  # Any other lies below all that the model can give.
    below = np.where(taken, cdf(transform.forward(np.where(taken, value, 1))), 0)
    return np.where(side == 0, below, (below + (side > 0)) / 2)


def _in_population(posterior: Posterior, asked: Records, prob: float) -> np.ndarray:
    """Among subjects with a row's covariates, and with the fitted ones' where it has none."""
    assert asked.stated_covariates is not None
    band, stated = np.empty((3, asked.time.size)), asked.stated_covariates
    population = Population(posterior, asked.time, most_draws=DRAWS)
    traits = np.c_[np.isnan(stated), population.kinds(np.nan_to_num(stated))]
    _, firsts, pattern = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    for number, first in enumerate(stated[firsts]):
        covariates = np.where(np.isnan(first), posterior.records.covariates, first)
        strata, rows = population.strata(covariates, STRATA, 0), np.flatnonzero(pattern == number)
        for part in np.array_split(rows, -(-rows.size // ROWS_AT_ONCE)):
            time = asked.time[part]
            effects = population.curves.mesh.reader(time) @ population.curves.effects
            change = posterior.centred(stated[part]) - posterior.centred(first[None])
            shift = (effects * np.nan_to_num(change)).sum(-1)
            shares = sum(
                x.share
                * _share_below(
                    posterior,
                    partial(x.link.cdf, centre=x.centre + shift, sd=x.sd),
                    asked.value[part],
                )
                for x in population.mixture(covariates, strata, time, typical=True)
            )
            band[:, part] = bands.pointwise(np.asarray(shares), prob)
    return band


def _given_earlier(
    posterior: Posterior, asked: Records, given: list[Records], prob: float
) -> np.ndarray:
    """Each row is predicted from its curve's earlier values in `given`, and from other visits'.

    The estimate averages over draws of the model and of the scores. The interval is for the doubt
    about the model alone, so there the scores are integrated out, by Laplace's method.
    """
    assert asked.stated_covariates is not None
    band, posterior = np.empty((3, asked.time.size)), posterior.with_scores()
    subjects = subjects_of(posterior, asked, given, all_new=True)
    for part in _with_earlier_values(subjects):
        for predictor, batch in predictions(posterior, part, DRAWS):
            place = batch.rows.index.to_numpy()
            stated, found = asked.stated_covariates[place], predictor.conditioned(batch)
            link, [latent] = predictor.latent(batch, (0,), stated, predictor.scores(batch, found))
            link = predictor.shaped(link, batch)
            share = partial(_share_below, posterior, value=asked.value[place])
            estimate = share(partial(link.cdf, centre=latent, sd=np.zeros(()))).mean(0)
            centre, sd = predictor.at_mode(batch, found)
            link = posterior.link_at(predictor.curves.link, asked.time[place], typical=True)
            link = predictor.shaped(link, batch)
            by_model = bands.pointwise(share(partial(link.cdf, centre=centre, sd=sd)), prob)
            band[:, place] = _moved_to(estimate, by_model)
    return band


def _moved_to(estimate: np.ndarray, band: bands.Band) -> bands.Band:
    """A band of shares about a better estimate, as wide as it was in normal scores."""
    lower, upper = ndtr(_score(np.array(band[1:])) + _score(estimate) - _score(band.estimate))
    return bands.Band(estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))


def _with_earlier_values(subjects: Subjects) -> Iterator[Subjects]:
    """A copy of an owner for each set of a curve's rows that share their earlier values.

    The copy has that curve's values until then, and all of its other visits'.
    """
    rows, known = subjects.rows, subjects.known
    earlier = pd.merge_asof(
        rows[["subject", "time"]].astype({"subject": int}).reset_index().sort_values("time"),
        known[["subject", "time"]]
        .astype({"subject": int})
        .assign(last=known["time"])
        .sort_values("time"),
        on="time",
        by="subject",
        allow_exact_matches=False,
    )
    last = earlier.set_index("index")["last"].reindex(rows.index).fillna(-np.inf)
    cases = pd.DataFrame({"asked": rows["subject"], "last": last})
    cases["case"] = cases.groupby(["asked", "last"]).ngroup()
    cases["owner"] = subjects.owner[cases["asked"]]
    curves = pd.DataFrame({"owner": subjects.owner}).rename_axis("curve").reset_index()
    distinct = cases.drop_duplicates("case").sort_values("case")
    sizes = np.bincount(subjects.owner[known["subject"]], minlength=subjects.owner[-1] + 1)
    for _, some in distinct.groupby(np.cumsum(sizes[distinct["owner"]]) // COPIED_ROWS):
        copies = some.merge(curves).sort_values(["case", "curve"], ignore_index=True)
        copied = known.rename(columns={"subject": "curve"}).merge(
            copies.reset_index(names="subject")
        )
        copied = copied[(copied["curve"] != copied["asked"]) | (copied["time"] <= copied["last"])]
        is_asked, case = (copies["curve"] == copies["asked"]).to_numpy(), copies["case"].to_numpy()
        number = cases["case"].map(pd.Series(np.flatnonzero(is_asked), case[is_asked])).dropna()
        none, cluster = np.full(case.size, -1), subjects.cluster
        if cluster is not None:  # Copies in one new cluster would tell of each other's values.
            cluster = np.where(
                cluster[copies["curve"]] < 0, case[0] - case - 1, cluster[copies["curve"]]
            )
        yield Subjects(
            rows.loc[number.index].assign(subject=number.astype(int)),
            copied[known.columns],
            subjects.covariates[copies["curve"]],
            none,
            case,
            none,
            Endpoints.unknown(case.size),  # Survival would tell of the later values.
            cluster,
        )
