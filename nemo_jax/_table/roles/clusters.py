"""The clinics, litters or schools that subjects belong to."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.text import distinct, is_nested
from nemo_jax._table.labels import lookalikes
from nemo_jax._table.phrases import count, quote, some
from nemo_jax._table.records import Clusters, Records, Schema
from nemo_jax._table.roles.endpoint import first_visits
from nemo_jax._table.roles.subjects import subjects
from nemo_jax._table.roles.visits import owner_labels, owners_of
from nemo_jax._table.table import Table

LEAST_CLUSTERS = 4  # With fewer, their variance could be anything.
# Subjects beyond the first of each group. A coin would agree within the groups once in 256 times.
LEAST_AGREEING = 8


def read_clusters(
    table: Table, schema: Schema, curve: np.ndarray, curves: np.ndarray
) -> Clusters | None:
    """Any of a subject's rows may give its cluster."""
    if schema.cluster is None:
        return None
    if schema.cluster not in table.frame:
        return Clusters(schema.cluster, curves[:0], np.full(len(curves), -1))
    codes, labels = subjects(table, schema.cluster)
    rows, owner = np.flatnonzero((codes >= 0) & (curve >= 0)), owners_of(curves, schema)
    of_subject = np.full(len(curves), -1)
    of_subject[owner[curve[rows]]] = codes[rows]
    of_curve = of_subject[owner]
    for row in rows[codes[rows] != of_curve[curve[rows]]][:1]:
        [name] = owner_labels(curves[[curve[row]]], schema)
        raise table.error(
            schema.cluster,
            row,
            f"subject {quote(name)} is in two clusters, "
            f"{some(labels[[codes[row], of_curve[curve[row]]]])}. If ids start anew in each, give "
            f"subject={[schema.cluster, *schema.subject_ids]}. If it moved, give it the first.",
        )
    return Clusters(schema.cluster, labels, of_curve)


def check_clusters(records: Records, schema: Schema) -> list[str]:
    """Of a table to fit: an error, or any notes."""
    assert records.clusters is not None
    name, labels, cluster = records.clusters
    if len(lacking := pd.unique(owner_labels(records.subjects[cluster < 0], schema))):
        raise DataError(
            f"The cluster {name!r} is missing for {count(len(lacking), 'subject')}: "
            f"{some(lacking)}. Fill it in, with a label of its own for a subject who has none."
        )
    seen = np.unique(records.subject[~np.isnan(records.value)])
    size, covariates = np.unique(cluster[seen]).size, records.covariates[seen]
    if size < LEAST_CLUSTERS:
        raise DataError(
            f"{name!r} has {count(size, 'cluster')} with values of {schema.value!r}, and cluster= "
            f"needs at least {LEAST_CLUSTERS} to tell how clusters vary. Make it a covariate."
        )
    if size == np.unique(owners_of(records.subjects, schema)[seen]).size:
        raise DataError(f"No two subjects with values share a {name!r}. Leave out cluster=.")
    fixed = covariates[:, is_constant_within(cluster[seen], covariates)]
    if fixed.size and np.linalg.matrix_rank(fixed - fixed.mean(0)) >= size - 1:
        raise DataError(
            f"The covariates that are constant within {name!r} tell all its {size} clusters apart, "
            "so nothing shows how clusters vary by chance. Remove or group some of them."
        )
    return lookalikes(name, labels)


def cluster_column(records: Records, curves: np.ndarray) -> dict[str, np.ndarray]:
    """The user's, for these fitted curves; or nothing, if there are no clusters."""
    if records.clusters is None or (records.clusters.of_curve < 0).any():
        return {}
    return {records.clusters.name: records.clusters.labels[records.clusters.of_curve[curves]]}


def is_constant_within(group: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each column, whether no group has two values of it."""
    return (columns == columns[_one_of_each(group)[group]]).all(0)


def _one_of_each(group: np.ndarray) -> np.ndarray:
    """For each group's number, the place of a member; or -1 if it has none."""
    places = np.full(group.max(initial=0) + 1, -1)
    places[group] = np.arange(group.size)
    return places


def traits_of(frame: pd.DataFrame, curve: np.ndarray) -> pd.DataFrame:
    """The columns in which no curve has two values, with a row for each curve that has rows."""
    traits = {}
    for name, column in frame.loc[:, ~frame.columns.duplicated(keep=False)].items():
        if name is None or is_nested(column):
            continue
        codes = distinct(column)[0]
        rows = np.flatnonzero(codes >= 0)
        if rows.size and is_constant_within(curve[rows], codes[rows]):
            places = _one_of_each(curve[rows])
            curves = np.flatnonzero(places >= 0)
            traits[name] = column.iloc[rows[places[curves]]].set_axis(curves)
    return pd.DataFrame(traits)


def unclustered(records: Records, schema: Schema) -> Iterator[str]:
    """Notes on the signs of clusters, for a model that has none."""
    if schema.cluster is not None or records.traits is None:
        return
    if len(schema.subject_ids) > 1 and schema.subject_ids[0] not in schema.covariates:
        yield (
            f"subject={list(schema.subject_ids)} only names the subjects, and does not cluster "
            f"them. If those of one {schema.subject_ids[0]!r} may be alike, add "
            f"cluster={schema.subject_ids[0]!r}."
        )
    firsts = first_visits(records, schema)
    names = np.array([column.covariate for column in records.coding.columns], object)
    for name, column in records.traits.items():
        codes = distinct(column.reindex(range(len(records.subjects))))[0]
        known, groups = codes >= 0, codes.max() + 1
        if groups < LEAST_CLUSTERS or known[firsts].sum() - groups < LEAST_AGREEING:
            continue
        is_constant = is_constant_within(codes[known], records.covariates[known])
        found = [
            covariate
            for covariate in dict.fromkeys(names)
            if is_constant[names == covariate].all()
            # A column that only gives its values other names has no more groups than those.
            and 1
            < len(np.unique(records.covariates[known][:, names == covariate], axis=0))
            < groups
        ]
        if found:
            yield (
                f"{some(found)} {'are' if found[1:] else 'is'} constant within each {name!r}. If "
                f"those {groups:,} groups are clusters, such as clinics or litters, the intervals "
                f"are too narrow without cluster={name!r} (--cluster)."
            )
