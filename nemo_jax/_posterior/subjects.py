"""The subjects whose curves are asked for, and what is known of them. With visits, each is one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._curves.values import modelled, sides
from nemo_jax._errors import DataError, warn_caller
from nemo_jax._posterior import clusters
from nemo_jax._posterior.limits import MOST_TIMES, check_count, check_memory
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._table import (
    Endpoints,
    Records,
    Schema,
    as_labels,
    in_common,
    new_records,
    owner_labels,
)
from nemo_jax._table.phrases import count
from nemo_jax._table.roles.endpoint import at_risk

# A number that is so near a fitted one is the same, as a file has rounded it. It is a share of the
# column's range, or of its usual size if that is less, since skew or a typo widens the range.
ROUNDING = 1e-4


def table_of(
    posterior: Posterior, records: Records, rows: np.ndarray | slice = slice(None)
) -> pd.DataFrame:
    """Rows as subject, standardised time, value, side, and standardised covariates z0, z1, ...

    The records are of this outcome, and values are as the likelihood has them.
    """
    setup, time = posterior.setup, posterior.standard_times(records.time[rows])
    value = modelled(posterior.spec, records, setup)[rows]
    columns = {"subject": records.subject[rows], "time": time, "value": value}
    side = sides(records, setup.bounds)
    columns["side"] = np.zeros(time.size, np.int8) if side is None else side[rows]
    for i, term in enumerate(posterior.spec.terms):
        columns[f"z{i}"] = setup.varying[term.name].standardise(records.varying[term.name][rows])
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Subjects:
    """Subjects numbered from 0: the rows asked for, and what is known of them."""

    rows: pd.DataFrame
    known: pd.DataFrame  # of every outcome, with its number
    covariates: np.ndarray  # (subject, column), in the user's units
    fitted: np.ndarray  # each one's place among the fit's stored scores, or -1
    owner: np.ndarray  # ascending; equal for the visits of one subject
    sibling: np.ndarray  # the place of a visit whose stored scores between subjects it has, or -1
    endpoints: Endpoints  # as far as they are known
    cluster: np.ndarray | None = None  # its place among the fit's; new ones count down from -1
    new_clusters: np.ndarray | None = None  # their (draw, factor, cluster) scores, once drawn

    @property
    def is_anchored(self) -> np.ndarray:
        """Whether each one's outermost scores are stored, and so are about the sample's mean."""
        return self.sibling >= 0 if self.cluster is None else self.cluster >= 0

    @property
    def times(self) -> np.ndarray:
        """The standardised times at which curves are read."""
        return pd.unique(np.r_[self.rows["time"], self.known["time"][self.known["value"].notna()]])

    def seeds(self, purpose: int, independent: bool) -> list[tuple[int, int]]:
        """Of each curve's random numbers, which all share unless they are `independent`."""
        return [(purpose, owner * independent) for owner in self.owner.tolist()]

    def as_new(self) -> "Subjects":
        """To be conditioned on their known rows, whether or not they have stored scores."""
        none = np.full(self.fitted.size, -1)
        return replace(self, fitted=none, sibling=none)

    def batches(self, members: np.ndarray, most_rows: int, grid: int) -> Iterator["Subjects"]:
        """Some of them, renumbered, in bounded batches of whole owners. Rows keep their index."""
        tables = [table.sort_values("subject", kind="stable") for table in (self.rows, self.known)]
        sizes = (
            np.add(*(np.bincount(t["subject"], minlength=len(self.fitted)) for t in tables)) + grid
        )
        lasts = np.flatnonzero(np.diff(self.owner[members], append=-1))
        ends = lasts[:-1][np.diff(np.cumsum(sizes[members])[lasts] // most_rows) > 0] + 1
        for batch in np.split(members, ends) if members.size else ():
            parts = []
            for table in tables:
                part = table.iloc[slice(*table["subject"].searchsorted([batch[0], batch[-1] + 1]))]
                part = part[part["subject"].isin(batch)]
                parts.append(part.assign(subject=np.searchsorted(batch, part["subject"])))
            yield Subjects(
                parts[0],
                parts[1],
                self.covariates[batch],
                self.fitted[batch],
                self.owner[batch],
                self.sibling[batch],
                self.endpoints.take(batch),
                None if self.cluster is None else self.cluster[batch],
                self.new_clusters,
            )

    def whole_clusters(
        self, members: np.ndarray, most_rows: int, grid: int
    ) -> Iterator[tuple[np.ndarray, "Subjects"]]:
        """As `batches`, but none divides a cluster; each with its members."""
        unit = pd.factorize((self.owner if self.cluster is None else self.cluster)[members])[0]
        sizes = np.bincount(self.known["subject"], minlength=self.owner.size)[members] + grid
        lots = (np.bincount(unit, sizes).cumsum() // most_rows)[unit]
        for lot in np.unique(lots):
            yield members[lots == lot], self.only(members[lots == lot])

    def only(self, members: np.ndarray) -> "Subjects":
        """Those, which ascend, in one batch."""
        return next(self.batches(members, np.iinfo(int).max, 0))


def fitted_subjects(posterior: Posterior) -> Subjects:
    """The fit's own subjects, asked for at their observed rows."""
    rows, count = table_of(posterior, posterior.records), len(posterior.records.subjects)
    known = _known(posterior, [outcome.records for outcome in posterior.outcomes], np.arange(count))
    fitted = np.full(count, -1) if posterior.thinned else np.arange(count)
    covariates, rows = posterior.records.covariates, rows.dropna(subset="value")
    endpoints = posterior.records.endpoints or Endpoints.unknown(count)
    cluster = None if posterior.records.clusters is None else posterior.records.clusters.of_curve
    return Subjects(rows, known, covariates, fitted, posterior.owners, fitted, endpoints, cluster)


def asked_rows(posterior: Posterior, data: Any, given: list[Records] | None) -> Records:
    schema, fitted = posterior.spec._schema, posterior.records
    known = [fitted] if given is None else [fitted, given[0]]
    asked = new_records(data, schema, fitted.coding, need_value=False, known=known, by_row=True)
    longest = int(np.bincount(asked.subject, minlength=1).max())
    check_count(f"times of one {schema.unit}", longest, MOST_TIMES)
    check_memory(longest, 2 * posterior.size)  # A curve's rows are predicted together.
    posterior.announce_forecasts(asked.time)
    return asked


def read_given(posterior: Posterior, data: Any, known: Sequence[Records] = ()) -> list[Records]:
    """Each outcome's records. Of several outcomes, some may be absent."""
    names = tuple(part.spec.value for part in posterior.parts)
    data = in_common(data, replace(posterior.spec._schema, values=names))
    read = partial(new_records, data, need_value=not posterior.has_several, known=known)
    given = [read(x.spec._schema, x.records.coding, beside=x.records) for x in posterior.outcomes]
    if posterior.has_several and all(np.isnan(records.value).all() for records in given):
        raise DataError(f"given= has no values of any outcome ({', '.join(map(repr, names))}).")
    for outcome, records in zip(posterior.outcomes, given, strict=True):
        _check_ties(outcome, records)
    return given


def read_followed(posterior: Posterior, schema: Schema, data: Any) -> list[Records]:
    """As `read_given`, with what became of the subjects. `schema` is the whole model's."""
    assert schema.endpoint is not None
    stated, found = schema.endpoint.event, posterior.records.coding.event
    endpoint = schema.endpoint._replace(event=found if stated is None else stated)
    data = in_common(data, schema)
    given = read_given(posterior, data)
    first = replace(posterior.outcomes[0].spec._schema, endpoint=endpoint)
    followed = new_records(data, first, given[0].coding, need_value=False, need_event=True)
    return [replace(records, endpoints=followed.endpoints) for records in given]


def _check_ties(posterior: Posterior, given: Records) -> None:
    """The model has no room for another value at a time when all the fitted ones are equal."""
    setup = posterior.setup
    time, value = posterior.standard_times(given.time), given.value
    for point, tied in zip(setup.tied, setup.tied_values, strict=True):
        expected = setup.stated(np.array(tied))
        rows = (time == setup.points[point]) & ~np.isnan(value)
        if others := int(
            (~np.isclose(value[rows], expected, atol=1e-9 * setup.value.spread)).sum()
        ):
            warn_caller(
                f"At {posterior.spec.time} {posterior.time_label(setup.grid[point])} every fitted "
                f"{posterior.spec.value!r} is {expected:g}, but given= has "
                f"{count(others, 'other value')} there, which cannot be used. Check that they are "
                "on the same scale as the fitted data."
            )


def _known(posterior: Posterior, sources: list[Records], number: np.ndarray) -> pd.DataFrame:
    """Every outcome's rows of the subjects that have a number, under that number."""
    tables = [
        table_of(outcome, records, number[records.subject] >= 0).assign(outcome=i)
        for i, (outcome, records) in enumerate(zip(posterior.outcomes, sources, strict=True))
    ]
    table = pd.concat(tables)
    return table.assign(subject=number[table["subject"]])


def require_subjects(given: Records) -> None:
    if not len(given.subjects):
        raise DataError("given= has no rows. Leave it out to ask about the fitted subjects.")


def given_subjects(posterior: Posterior, given: list[Records]) -> Subjects:
    """As new subjects, whether or not their ids are in the fit."""
    first, count = given[0], len(given[0].subjects)
    require_subjects(first)
    remedy = "Add it to given=, whose rows are all that is read of a subject here."
    known, none = _known(posterior, given, np.arange(count)), np.full(count, -1)
    owners = owner_labels(first.subjects, posterior.spec._schema)
    cluster = clusters.of_subjects(posterior, owners, [first])
    covariates = clusters.with_their_covariates(posterior, cluster, first.covariates)
    covariates = _complete(posterior, covariates, first.subjects, remedy)
    rows, endpoints = table_of(posterior.outcomes[0], first), _survival(posterior, given)
    return Subjects(
        rows, known, covariates, none, pd.factorize(owners)[0], none, endpoints, cluster
    )


def _survival(posterior: Posterior, given: list[Records]) -> Endpoints:
    """Values show that an event had not come yet. An endpoint's own columns are never read."""
    if not posterior.setup.has_event:
        return Endpoints.unknown(len(given[0].subjects))
    seen = np.any([~np.isnan(records.value) for records in given], 0)
    known, fitted = at_risk(given[0], posterior.spec._schema, seen), posterior.records.endpoints
    assert fitted is not None
    if given[0].endpoints is not None:  # as the fit's own records have
        entry = given[0].endpoints.entry
    else:  # Where all the fitted subjects entered at one time, so do others.
        entry = np.where(np.ptp(fitted.known.entry) == 0, fitted.known.entry[0], np.nan)
    entry = np.where(np.isnan(entry + known.entry), known.entry, entry)
    return known._replace(entry=entry, exit=np.maximum(known.exit, entry))


def subjects_of(
    posterior: Posterior, asked: Records, given: list[Records] | None, all_new: bool = False
) -> Subjects:
    """Gather what the fit and `given` know of the subjects in the rows.

    With `all_new`, the fit's values and scores are left out, whatever the subjects' ids.
    """
    sources = [
        [outcome.records for outcome in posterior.outcomes],
        *([] if given is None else [given]),
    ]
    tables = [asked, *(source[0] for source in sources)]
    curves = pd.concat(
        pd.DataFrame(
            {
                "label": as_labels(records.subjects),
                "owner": owner_labels(records.subjects, posterior.spec._schema),
                "source": i,
            }
        )
        for i, records in enumerate(tables)
    )
    owners = curves["owner"][curves["source"] == 0].unique()
    if given is not None and not all_new:
        owners = np.r_[owners, clusters.in_the_same_new_ones(posterior, owners, [asked, given[0]])]
    curves = curves[curves["owner"].isin(owners)]
    if all_new:
        curves = curves[curves["source"] != 1]
    in_fit, in_given = (curves[curves["source"] == i] for i in (1, 2))
    if given is not None and len(owners) and len(given[0].subjects) and in_given.empty:
        raise DataError(
            f"No subject of given= (such as {given[0].subjects[0]}) is in the rows to predict. "
            "Use the same ids."
        )
    news = in_given
    if given is not None and not all_new:
        sources[1] = list(map(_not_fitted, posterior.outcomes, given))
        adding = np.concatenate([records.subject for records in sources[1]])
        news = in_given[in_given.index.isin(adding) | ~in_given["label"].isin(in_fit["label"])]
    # A subject's stored scores serve unless there are none, or it has new rows to learn from.
    anew = owners if posterior.thinned else news["owner"]
    needed = (curves["source"] == 0) | curves["owner"].isin(anew)
    whole = curves[needed].drop_duplicates("label")
    whole = whole.assign(owner_number=pd.factorize(whole["owner"])[0]).sort_values(
        "owner_number", kind="stable"
    )
    labels, stored = pd.Index(whole["label"]), ~whole["owner"].isin(anew).to_numpy()

    numbers, covariates = [], np.full((len(whole), asked.covariates.shape[1]), np.nan)
    for records, listed in zip(tables, (curves[curves["source"] == 0], in_fit, news), strict=False):
        numbers.append(number := np.full(len(records.subjects), -1))
        number[listed.index] = labels.get_indexer(listed["label"])
        values, place = records.covariates[number >= 0], number[number >= 0]
        covariates[place] = np.where(np.isnan(values), covariates[place], values)
    fitted, sibling = np.full(len(whole), -1), in_fit.drop_duplicates("owner")
    fitted[numbers[1][numbers[1] >= 0]] = np.flatnonzero(numbers[1] >= 0)
    if given is not None:  # A fitted curve's values were recorded under its fitted covariates.
        covariates[fitted >= 0] = tables[1].covariates[fitted[fitted >= 0]]
    place = pd.Index(sibling["owner"]).get_indexer(whole["owner"])
    sibling, owner = np.append(sibling.index, -1)[place], whole["owner_number"].to_numpy()
    # Of a curve with no records, the rows are all that is known, and any of them will serve.
    stated = pd.DataFrame(asked.stated_covariates).groupby(numbers[0][asked.subject]).first()
    stated = stated[~whole["label"].iloc[stated.index].isin(news["label"]).to_numpy()]
    covariates = pd.DataFrame(covariates).fillna(stated).to_numpy(copy=True)
    if (fixed := np.flatnonzero(posterior.setup.fixed)).size:  # any of a subject's visits tells
        covariates[np.ix_(sibling >= 0, fixed)] = tables[1].covariates[
            np.ix_(sibling[sibling >= 0], fixed)
        ]
        recorded_first = np.argsort(~whole["label"].isin(news["label"]).to_numpy(), kind="stable")
        first = pd.DataFrame(covariates[recorded_first]).groupby(owner[recorded_first]).first()
        covariates[:, fixed] = first.to_numpy()[np.ix_(owner, fixed)]
    informing = [x for i, x in enumerate(tables) if not (all_new and i == 1)]
    cluster = clusters.of_subjects(posterior, whole["owner"].to_numpy(), informing)
    covariates = clusters.with_their_covariates(posterior, cluster, covariates)
    known = [_known(posterior, *pair) for pair in zip(sources, numbers[1:], strict=True)]
    endpoints = np.array(Endpoints.unknown(len(whole)))
    if given is not None:  # A new visit adds nothing to what is known of a fitted subject's.
        is_new = (numbers[2] >= 0) & (np.append(sibling, 0)[numbers[2]] < 0)
        endpoints[:, numbers[2][is_new]] = _survival(posterior, given).take(is_new)
    if posterior.records.endpoints is not None:
        endpoints[:, fitted >= 0] = posterior.records.endpoints.take(fitted[fitted >= 0])
    rows = table_of(posterior, _without_refused(posterior, asked))
    return Subjects(
        rows.assign(subject=numbers[0][rows["subject"]]),
        pd.concat(known),
        _complete(posterior, covariates, labels.to_numpy(), "Add it to the rows or to given=."),
        np.where(stored, fitted, -1),
        owner,
        np.where(stored, sibling, -1),
        Endpoints(*endpoints),
        cluster,
    )


def _not_fitted(posterior: Posterior, given: Records) -> Records:
    """Without the rows that say nothing, or that the fit has already. Each counts once."""

    def rows(records: Records) -> pd.DataFrame:
        numbers = posterior.standard_times(records.time), records.value, *records.varying.values()
        curves = as_labels(records.subjects)[records.subject]
        return pd.DataFrame(np.column_stack(numbers)).assign(curve=curves)

    def counted(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(repeat=table.groupby(list(table), dropna=False).cumcount())

    fitted, new = posterior.records, rows(given)
    theirs = np.isin(as_labels(fitted.subjects), as_labels(given.subjects))[fitted.subject]
    old = rows(fitted.at_rows(theirs))
    for column, numbers in enumerate([np.array([0, 1]), fitted.value, *fitted.varying.values()]):
        tolerance = ROUNDING * min(
            np.nanmax(numbers) - np.nanmin(numbers), np.nanmedian(abs(numbers))
        )
        new[column] = _unrounded(new[["curve", column]], old[["curve", column]], tolerance)
    is_new = counted(new).merge(counted(old), "left", indicator=True)["_merge"] != "both"
    is_empty = np.isnan([given.value, *given.varying.values()]).all(0)
    return given.at_rows(is_new.to_numpy() & ~is_empty)


def _unrounded(new: pd.DataFrame, old: pd.DataFrame, tolerance: float) -> pd.Series:
    """Of tables of curves and numbers, each new number, or its curve's old one if that is near."""
    new, old = (x.set_axis(["curve", "number"], axis=1).astype({"curve": str}) for x in (new, old))
    left, right = (x.dropna().sort_values("number") for x in (new, old.assign(near=old["number"])))
    found = pd.merge_asof(
        left, right, "number", by="curve", tolerance=tolerance, direction="nearest"
    )
    return found["near"].set_axis(left.index).reindex(new.index).fillna(new["number"])


def _without_refused(posterior: Posterior, asked: Records) -> Records:
    """A row is predicted whatever value it holds, even one that the transform cannot take."""
    taken = posterior.setup.transformation.takes(posterior.setup.bounds.limits(asked.value))
    return replace(asked, value=np.where(taken, asked.value, np.nan))


def _complete(
    posterior: Posterior, covariates: np.ndarray, labels: np.ndarray, remedy: str
) -> np.ndarray:
    for column, values in zip(posterior.records.coding.columns, covariates.T, strict=True):
        if np.isnan(values).any():
            unit = posterior.spec._schema.unit
            raise DataError(
                f"New {unit} {labels[np.isnan(values)][0]} has no {column.covariate!r}. {remedy}"
            )
    return covariates
