"""The fitted subjects as a sample of a group's population.

Their own curves have whatever shapes real ones do. Curves simulated from the model would have
normal scores, and some would be of shapes that nobody has.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import ndtri

from nemo_jax._answers.groups import Groups
from nemo_jax._posterior.population.evidence import ranks
from nemo_jax._posterior.posterior import Posterior

MOST_SUBJECTS = 2000  # of a group. With more, its interval is that of a random so many.
# Subjects, or clusters. A group with fewer is stood for by everyone, moved by the effects.
LEAST_UNITS = 3


class Cohort(NamedTuple):
    curves: Int[np.ndarray, " member"]  # ascending
    covariates: Float[np.ndarray, "member column"]  # that they are to have
    rank: Int[np.ndarray, " member"]  # of each one's subject
    outermost: Int[np.ndarray, " member"]  # likewise; or of its cluster, if there are any

    def summary(
        self, values: Float[np.ndarray, "draw member quantity"], is_sd: bool
    ) -> Float[np.ndarray, "draw quantity"]:
        """The population's mean or sd, over the members that have a value.

        It is the Bayesian bootstrap (Rubin 1981) over subjects, or their clusters. That is too sure
        with few, so its errors are widened to those of Student's t.
        """
        weights, (df, wider) = self._weights(len(values)), self._widening(len(values))
        plain, weighted = (_moment(x, values, is_sd) for x in (np.ones((1, 1)), weights))
        if not is_sd:
            return plain + wider * (weighted - plain)
        ratio = np.divide(weighted, plain, out=np.ones_like(plain), where=plain > 0)
        # The bootstrap's variance is (n - 1)/(n + 1) of the unbiased one on average.
        return plain * ratio**wider * np.sqrt((df + 2) / df)

    def shares(self, draws: int) -> Float[np.ndarray, "draw member"]:
        """With which a sum of values is their mean in `summary`."""
        weights, plain = self._weights(draws), 1 / self.curves.size
        return plain + self._widening(draws)[1] * (weights / weights.sum(1, keepdims=True) - plain)

    def _widening(self, draws: int) -> tuple[int, Float[np.ndarray, "draw 1"]]:
        """The degrees of freedom, and what the bootstrap's errors are multiplied by."""
        units = np.unique(self.outermost)
        df = max(units.size - 1, 1)
        return df, np.sqrt((df + 2) / _generator(0, units[0], df).chisquare(df, (draws, 1)))

    def quantiles(
        self, values: Float[np.ndarray, "draw member quantity"], shares: np.ndarray
    ) -> Float[np.ndarray, "share draw quantity"]:
        """The population's. The bootstrap's weights say what share of it lies below each member.

        With one more weight for what lies beyond them all, those shares are distributed as they
        truly are (Hutson 1999). Between members and beyond them, the population is taken as normal.
        """
        draws, members = values.shape[:2]
        order, weights = values.argsort(1), self._weights(draws)[..., None]
        ordered, below = (np.take_along_axis(x, order, 1) for x in (values, weights))
        beyond = _generator(0).exponential(members / np.unique(self.rank).size, (draws, 1, 1))
        below = below.cumsum(1) / (weights.sum(1, keepdims=True) + beyond)
        sd, found = values.std(1, keepdims=True), []
        for share in shares:
            place = (below < share).sum(1, keepdims=True)
            pair = np.hstack([place - 1, place]).clip(0, members - 1)
            ends, scores = (
                np.take_along_axis(ordered, pair, 1),
                ndtri(np.take_along_axis(below, pair, 1)),
            )
            step = np.diff(scores, axis=1)
            slope = np.divide(np.diff(ends, axis=1), step, out=sd.copy(), where=step > 0)
            found.append(ends[:, 0] + slope[:, 0] * (ndtri(share) - scores[:, 0]))
        return np.array(found)

    def _weights(self, draws: int) -> Float[np.ndarray, "draw member"]:
        """A subject has the same ones in every group, so a contrast of conditions is paired."""
        units, unit = np.unique(self.outermost, return_inverse=True)
        return np.array([_generator(x + 1).exponential(size=draws) for x in units]).T[:, unit]


def _generator(*seed: int) -> np.random.Generator:
    return np.random.default_rng([int(x) for x in seed])


def _moment(weights: np.ndarray, values: np.ndarray, is_sd: bool) -> np.ndarray:
    weights = weights[..., None] * ~np.isnan(values)
    weights = weights / np.where(weights.any(1), weights.sum(1), np.nan)[:, None]
    mean = (weights * np.nan_to_num(values)).sum(1)
    return np.sqrt((weights * np.nan_to_num(values - mean[:, None]) ** 2).sum(1)) if is_sd else mean


def cohorts(posterior: Posterior, groups: Groups, most: int = MOST_SUBJECTS) -> Iterator[Cohort]:
    """For each group, those who have its categories, with everyone's other covariates."""
    rank = outermost = ranks(posterior.outcomes[0])
    if (clusters := posterior.records.clusters) is not None:
        outermost = pd.Series(rank).groupby(clusters.of_curve).transform("min").to_numpy()
    for wanted, is_member in zip(groups.covariates(), groups.have_categories(), strict=True):
        if np.unique(outermost[is_member]).size < LEAST_UNITS:
            is_member = np.ones_like(is_member)
        last = np.unique(rank[is_member])[:most][-1]
        curves = np.flatnonzero(is_member & (rank <= last))
        yield Cohort(curves, _spread_like(wanted, curves, rank), rank[curves], outermost[curves])


def _spread_like(wanted: np.ndarray, curves: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Evenly spaced rows, given out in the order of these curves' own, so that few move far."""
    if not wanted.size:
        return wanted[curves]
    order, chosen = np.lexsort([rank, *wanted.T]), np.empty((curves.size, wanted.shape[1]))
    places = ((np.arange(curves.size) + 0.5) * len(wanted) / curves.size).astype(int)
    chosen[order.argsort()[curves].argsort()] = wanted[order[places]]
    return chosen + wanted.mean(0) - chosen.mean(0)
