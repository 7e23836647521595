"""The subjects of all processes in one block, or a sample of them if they are very many."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nemo_jax._curves.problem import Block, split
from nemo_jax._curves.setup import Gather, Setup, alone
from nemo_jax._curves.signatures import signatures
from nemo_jax._spec import Spec
from nemo_jax._table import Endpoints, Records, owners_of

MOST_ROWS = 1_000_000  # that every process holds a copy of; ample for a choice and a start


def pooled(
    spec: Spec, records: Sequence[Records], setups: Sequence[Setup], gather: Gather
) -> Block:
    """Every process gets the same block."""
    if gather is alone:
        return split(spec, records, setups)[0]
    sample, subject = pooled_records(spec, records, MOST_ROWS / setups[0].observations, gather)
    return split(spec, sample, setups, subject=subject)[0]


def pooled_records(
    spec: Spec, outcomes: Sequence[Records], share: float, gather: Gather
) -> tuple[list[Records], np.ndarray]:
    """A share of all subjects, picked by a hash of their data, and each curve's subject."""
    records = outcomes[0]  # All outcomes have the same rows and curves.
    owner = owners_of(records.subjects, spec._schema)
    table = pd.DataFrame({"time": records.time, "value": records.value}, copy=False)
    hashes = signatures(owner[records.subject], table, owner.max() + 1)
    curves = (hashes <= share * 2.0**64)[owner]
    rows = curves[records.subject]

    def joined(values: np.ndarray) -> np.ndarray:
        return np.concatenate(gather(values))

    def renumbered(numbers: np.ndarray) -> np.ndarray:
        """From 0 and in the same order, with each process's after those of the one before."""
        parts = gather(numbers)
        distinct = [part + (process << 40) for process, part in enumerate(parts)]
        return np.unique(np.concatenate(distinct), return_inverse=True)[1]

    subject, owner = renumbered(records.subject[rows].astype(int)), renumbered(owner[curves])
    covariates = [joined(column) for column in records.covariates[curves].T]
    endpoints = records.endpoints and Endpoints(*map(joined, records.endpoints.take(curves)))
    clusters = records.clusters
    if clusters is not None:
        numbers = renumbered(clusters.of_curve[curves])
        clusters = clusters._replace(labels=np.unique(numbers), of_curve=numbers)
    sample = [
        replace(
            outcome,
            subjects=np.arange(owner.size),
            subject=subject,
            time=joined(outcome.time[rows]),
            value=joined(outcome.value[rows]),
            covariates=np.reshape(covariates, (len(covariates), owner.size)).T,
            varying={name: joined(z[rows]) for name, z in outcome.varying.items()},
            censored=None if outcome.censored is None else joined(outcome.censored[rows]),
            endpoints=endpoints,
            clusters=clusters,
        )
        for outcome in outcomes
    ]
    return sample, owner
