"""The groups that one covariate makes of the subjects."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._curves.setup import Setup
from nemo_jax._table import Coding

# With more groups, or without two of this size, they say too little of how their spreads differ.
MOST_GROUPS, LEAST_SIZE = 8, 3


class Partition(NamedTuple):
    name: str | None  # of the covariate. None makes one group of all.
    columns: list[int]
    patterns: Float[np.ndarray, "group column"]  # each group's values in those columns

    def groups(self, covariates: Float[np.ndarray, "subject all"]) -> Int[np.ndarray, " subject"]:
        """A number between a covariate's two values goes with the nearer."""
        return abs(covariates[:, None, self.columns] - self.patterns).sum(-1).argmin(1)

    def design(self, setup: Setup) -> Float[np.ndarray, "group function"]:
        """What takes changes in the mean and in these columns' effects to those in the groups."""
        centred = self.patterns - [setup.covariates[i].centre for i in self.columns]
        return np.c_[np.ones(len(centred)), centred]


WHOLE = Partition(None, [], np.zeros((1, 0)))


def all_partitions(
    coding: Coding, covariates: Float[np.ndarray, "subject all"], eligible: np.ndarray
) -> Iterator[Partition]:
    """By each covariate that has categories or two values, and whose columns are `eligible`."""
    own = [(i, x) for i, x in enumerate(coding.columns) if eligible[i] and not x.parts]
    for name in dict.fromkeys(column.covariate for _, column in own):
        columns = [i for i, column in own if column.covariate == name]
        patterns = np.unique(covariates[:, columns], axis=0)
        if len(patterns) == len(columns) + 1:
            yield Partition(name, columns, patterns)


def partitions(
    coding: Coding, covariates: Float[np.ndarray, "subject all"], eligible: np.ndarray
) -> Iterator[Partition]:
    """Those whose groups can each have a spread of their own."""
    for partition in all_partitions(coding, covariates, eligible):
        is_few = len(partition.patterns) <= MOST_GROUPS
        if is_few and np.sort(np.bincount(partition.groups(covariates)))[-2] >= LEAST_SIZE:
            yield partition
