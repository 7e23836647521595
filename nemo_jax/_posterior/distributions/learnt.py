"""What the population step has found, and its form at any draws of the functions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._families.base import Link, NoiseClasses
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.distributions.mixture import Mixture, take
from nemo_jax._posterior.distributions.partition import Partition

if TYPE_CHECKING:
    from nemo_jax._posterior.posterior import Posterior

RIDGE = 1e-10  # of the loadings' mean square, for a factor that has shrunk to nothing


def draw_places(count: int, posterior: "Posterior", most: int | None) -> np.ndarray:
    """Among so many draws of the step's. A draw of the functions always goes with the same one."""
    chains = posterior.draws.sizes["chain"]
    numbers = posterior.draw_numbers(most) + count // chains * np.arange(chains)[:, None]
    return numbers.ravel() % count


def _at_draws(draws: Mixture, posterior: "Posterior", most: int | None) -> Mixture:
    return take(draws, draw_places(len(draws.shares), posterior, most))


class NoiseShape(NamedTuple):
    """Of one outcome, in units of the fit's scale. Arrays begin (draw, group, class)."""

    partition: Partition
    draws: Mixture

    def on(
        self, link: Link, posterior: "Posterior", most: int | None, covariates: np.ndarray
    ) -> Link:
        """For rows with these covariates. One row of them may stand for all."""
        shares, means, roots = _at_draws(self.draws, posterior, most)
        groups = self.partition.groups(covariates)
        groups = groups[:1] if (groups == groups[0]).all() else groups
        arrays = shares, means[..., 0], roots[..., 0, 0]
        return link.shaped(NoiseClasses(*(np.moveaxis(x[:, groups], -1, 0) for x in arrays)))


class ScoreShape(NamedTuple):
    """Of the subjects' scores on one set of functions. Arrays begin (draw, group, class)."""

    partition: Partition
    draws: Mixture
    loadings: Float[np.ndarray, "point factor"]  # as `_weighted` gives them
    curves: Float[np.ndarray, "point group"]  # likewise, with scores of zero

    @classmethod
    def of(cls, typical: "Posterior", partition: Partition, leading: Mixture) -> "ScoreShape":
        [loadings], [curves] = _weighted(typical, None, partition)
        known, factors = leading.means.shape[-1], loadings.shape[1]
        means = np.zeros((*leading.shares.shape, factors))
        roots = np.tile(np.eye(factors), (*leading.shares.shape, 1, 1))
        means[..., :known], roots[..., :known, :known] = leading.means, leading.roots
        return cls(partition, Mixture(leading.shares, means, roots), loadings, curves)

    def at(self, posterior: "Posterior", most: int | None) -> Mixture:
        """Of the scores on each draw's loadings."""
        change, shift = self.frames(posterior, most)
        shares, means, roots = _at_draws(self.draws, posterior, most)
        means = shift[:, :, None] + means @ change[:, None].mT
        return Mixture(shares, means, change[:, None, None] @ roots)

    def frames(
        self, posterior: "Posterior", most: int | None
    ) -> tuple[Float[np.ndarray, "draw factor factor"], Float[np.ndarray, "draw group factor"]]:
        """The matrix that takes these scores to each draw's, and what is then added to them.

        The mixture's draws have the doubt about the scores' sizes and about the groups' means along
        the loadings. The functions' draws have it too, so there it is taken out. With clusters only
        they have all of the doubt about the means, which therefore stay theirs.
        """
        loadings, curves = _weighted(posterior, most, self.partition)
        (axes, root), (own_axes, own_root) = map(_orthonormal, (loadings, self.loadings))
        left, _, right = np.linalg.svd(axes.mT @ own_axes)
        shift = np.linalg.solve(root, axes.mT @ (self.curves - curves)).mT
        change = np.linalg.solve(root, left @ right @ own_root)
        return change, 0 * shift if posterior.setup.has_clusters else shift


def _orthonormal(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and R, for loadings Q R."""
    gram = loadings.mT @ loadings
    ridge = RIDGE * gram.max((-1, -2), keepdims=True) * np.eye(gram.shape[-1])
    root = np.linalg.cholesky(gram + ridge).mT
    return loadings @ np.linalg.inv(root), root


def _weighted(
    posterior: "Posterior", most: int | None, partition: Partition
) -> tuple[Float[np.ndarray, "draw point factor"], Float[np.ndarray, "draw point group"]]:
    """The subjects' loadings, and the groups' mean curves at their own average covariates.

    The outcomes lie end to end, and each grid point counts by its rows.
    """
    covariates, pick = posterior.records.covariates, posterior.some(most)
    members = partition.groups(covariates) == np.arange(len(partition.patterns))[:, None]
    centres = (members @ posterior.centred(covariates)).T / members.sum(1)
    loadings, curves = [], []
    for part in posterior.parts:
        weights, draws = np.sqrt(part.setup.counts)[:, None] / part.setup.value.spread, part.draws
        effects = pooled(draws["effects"])[pick] @ centres if "effects" in draws else 0
        curves.append(weights * (pooled(draws["population_mean"])[pick][..., None] + effects))
        loadings.append(weights * pooled(draws["loadings"])[pick][..., part.levels["subject"]])
    return np.concatenate(loadings, 1), np.concatenate(curves, 1)


class Learnt(NamedTuple):
    """None stands for the fit's own normal scores, or its own noise."""

    scores: ScoreShape | None = None
    # One normal for each group, where their spreads differ. It gives the means their doubt, and
    # leaves them the values' own, as a mixture with the wrong classes would not.
    spreads: ScoreShape | None = None
    noise: Mapping[int, NoiseShape] = {}  # by outcome
