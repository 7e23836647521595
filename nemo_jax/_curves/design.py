"""The layout of a study: its levels, and its covariates' scales."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nemo_jax._curves.scales import scale_of
from nemo_jax._curves.setup import Gather, Scale, Setup, snap
from nemo_jax._errors import DataError
from nemo_jax._spec import Spec
from nemo_jax._table import Records, as_labels, owners_of
from nemo_jax._table.roles.clusters import is_constant_within


def covariate_scales(records: Records, gather: Gather) -> tuple[Scale, ...]:
    """An indicator is only centred."""
    pairs = zip(records.coding.columns, records.covariates.T, strict=True)
    scales = ((column, scale_of(column.covariate, values, gather)) for column, values in pairs)
    return tuple(Scale(scale.centre) if column.indicator else scale for column, scale in scales)


def with_levels(setup: Setup, spec: Spec, records: Records, gather: Gather) -> Setup:
    """With the units of each level above the curves, and the covariates that are fixed in them."""

    def above(units: np.ndarray) -> tuple[tuple[int, ...], tuple[bool, ...]]:
        count = int(np.sum(gather(np.array([units.max() + 1]))))
        is_fixed = np.all(gather(1 * is_constant_within(units, records.covariates)), 0)
        return (count, *setup.units), tuple(is_fixed.tolist())

    if spec.visit is not None:
        units, fixed = above(owners_of(records.subjects, spec._schema))
        setup = replace(setup, units=units, fixed=fixed)
    if records.clusters is not None:
        _refuse_divided(records.clusters.labels, gather)
        units, fixed = above(records.clusters.of_curve)
        setup = replace(setup, units=units, has_clusters=True, fixed_in_clusters=fixed)
    return setup


def _refuse_divided(clusters: np.ndarray, gather: Gather) -> None:
    hashes = np.concatenate(gather(pd.util.hash_array(as_labels(clusters)).view(np.int64)))
    if np.unique(hashes).size < hashes.size:
        raise DataError("A cluster has subjects in two processes. Give each one whole clusters.")


def with_mixing(setup: Setup, records: Records, gather: Gather) -> Setup:
    """Rid each interaction of what the columns of lower order explain.

    A raw product is nearly one of its parts, and independent priors would shrink the two wrongly.
    """
    columns = records.coding.columns
    orders = np.array([max(len(column.parts), 1) for column in columns])
    if not (orders > 1).any():
        return setup
    design = setup.design(records.covariates)
    gram = np.sum(gather((design.T @ design).ravel()), 0).reshape(orders.size, -1)
    mixing = np.eye(orders.size)
    for j in np.flatnonzero(orders > 1):
        lower = orders < orders[j]
        weights = np.eye(orders.size)[j]
        weights[lower] = -np.linalg.lstsq(gram[np.ix_(lower, lower)], gram[lower, j])[0]
        if (left := weights @ gram @ weights / gram[j, j]) > 1e-9:  # else the others explain it all
            mixing[:, j] = weights if columns[j].indicator else weights / np.sqrt(left)
    return replace(setup, mixing=tuple(map(tuple, snap(mixing).tolist())))
