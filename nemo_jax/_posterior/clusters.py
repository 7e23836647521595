"""The clusters of subjects who are asked about: those of the fit, or new ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nemo_jax._errors import DataError
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._table import Records, as_labels, owner_labels
from nemo_jax._table.cells.text import fold
from nemo_jax._table.phrases import quote, some


def of_subjects(
    posterior: Posterior, owners: np.ndarray, tables: Sequence[Records]
) -> Int[np.ndarray, " curve"] | None:
    """For curves whose subjects have these labels, as `Subjects` has them.

    A subject whose cluster no table gives has a new one to itself.
    """
    if posterior.records.clusters is None:
        return None
    fitted, stated = _fitted_and_stated(posterior, tables)
    stated = stated[stated["subject"].isin(owners)].drop_duplicates()
    for subject in stated["subject"][stated["subject"].duplicated()][:1]:
        both = stated["cluster"][stated["subject"] == subject].tolist()
        raise DataError(
            f"Subject {quote(subject)} is in two clusters, {some(both)}. Give a new subject an id "
            f"of its own, or correct its {posterior.spec.cluster!r}."
        )
    label = stated.set_index("subject")["cluster"].reindex(owners)
    cluster, named = fitted.get_indexer(label), pd.factorize(label)[0]
    kinds = np.where(named >= 0, named, len(owners) + pd.factorize(owners)[0])
    cluster[cluster < 0] = -1 - pd.factorize(kinds[cluster < 0])[0]
    return cluster


def in_the_same_new_ones(
    posterior: Posterior, owners: np.ndarray, tables: Sequence[Records]
) -> np.ndarray:
    """The subjects who share a new cluster with any of these, and so tell of its curve."""
    if posterior.records.clusters is None:
        return owners[:0]
    fitted, stated = _fitted_and_stated(posterior, tables)
    new = stated[~stated["cluster"].isin(fitted)]
    return new["subject"][new["cluster"].isin(new["cluster"][new["subject"].isin(owners)])].unique()


def _fitted_and_stated(
    posterior: Posterior, tables: Sequence[Records]
) -> tuple[pd.Index, pd.DataFrame]:
    """The fit's clusters, and each subject's cluster as each table gives it. All are text."""
    assert posterior.records.clusters is not None
    fitted = pd.Index(as_labels(posterior.records.clusters.labels))
    return fitted, pd.concat([_stated(posterior, records, fitted) for records in tables])


def _stated(posterior: Posterior, records: Records, fitted: pd.Index) -> pd.DataFrame:
    """A label that differs from a fitted one in case alone is that one."""
    assert records.clusters is not None
    spelt = dict(zip(map(fold, fitted), fitted, strict=True))
    labels = [
        x if x in fitted else spelt.get(fold(x), x) for x in as_labels(records.clusters.labels)
    ]
    known = records.clusters.of_curve >= 0
    return pd.DataFrame(
        {
            "subject": owner_labels(records.subjects[known], posterior.spec._schema),
            "cluster": np.array(labels, object)[records.clusters.of_curve[known]],
        },
        dtype=object,
    )


def with_their_covariates(
    posterior: Posterior, cluster: np.ndarray | None, covariates: Float[np.ndarray, "curve column"]
) -> Float[np.ndarray, "curve column"]:
    """What is fixed for a fitted cluster need not be stated again for a new subject of it."""
    if cluster is None:
        return covariates
    theirs = posterior.records.covariates[posterior.curves_for("cluster")[cluster.clip(0)]]
    is_told = np.outer(cluster >= 0, np.array(posterior.setup.fixed_in_clusters, bool))
    return np.where(is_told & np.isnan(covariates), theirs, covariates)


def stored_deviations(
    posterior: Posterior, cluster: Int[np.ndarray, " some"], most: int | None = None
) -> Float[np.ndarray, "draw factor some"]:
    """Fitted clusters' scores, less what covariates explain. All draws must have scores."""
    assert not posterior.thinned
    curves, pick = posterior.curves_for("cluster")[cluster], posterior.some(most)
    factors = posterior.levels["cluster"]
    scores = pooled(posterior.scores[:, :, curves, factors])[pick].mT
    if not posterior.spec.covariates:
        return scores
    centred = posterior.centred(posterior.records.covariates[curves])
    return scores - pooled(posterior.draws["slopes"])[pick][:, factors] @ centred.T
