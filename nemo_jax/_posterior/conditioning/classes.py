"""Conditioning when the subjects' scores come from a mixture of normals."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from nemo_jax._core.predictor import Functions
from nemo_jax._posterior.conditioning.draws import Conditioned
from nemo_jax._posterior.conditioning.target import Known
from nemo_jax._posterior.distributions.mixture import Mixture

# From the known rows of some curves, and those curves.
UnderNormal = Callable[[Sequence[Known], np.ndarray], Conditioned]


def under_mixture(
    under_normal: UnderNormal,
    known: Sequence[Known],
    mixture: Mixture,
    groups: Int[np.ndarray, " curve"],
    gumbels: Float[np.ndarray, "class curve draw"],
) -> Conditioned:
    """Each class is a change of the loadings, and one is chosen by its marginal likelihood.

    The mixture's arrays begin (draw, group, class). An owner's curves share their `gumbels`.
    """
    members, parts = [np.flatnonzero(groups == group) for group in np.unique(groups)], []
    for curves in members:
        shares, means, roots = (x[:, groups[curves[0]]].swapaxes(0, 1) for x in mixture)
        own = [x.of_curves(curves) for x in known]
        found = [
            _restored(under_normal([_whitened(x, *pair) for x in own], curves), *pair)
            for pair in zip(means, roots, strict=True)
        ]
        stacked = Conditioned(*map(np.array, zip(*found, strict=True)))
        log_weights = stacked.log_marginal + np.log(shares + 1e-300)[:, None]
        chosen = (log_weights + gumbels[:, curves]).argmax(0)
        picked = (np.take_along_axis(x, chosen[(None,) * (x.ndim - 2)], 0)[0] for x in stacked)
        parts.append(Conditioned(*picked)._replace(log_marginal=logsumexp(log_weights, 0)))
    order = np.concatenate(members).argsort()
    return Conditioned(*(np.concatenate(x, -2)[..., order, :] for x in zip(*parts, strict=True)))


def _whitened(known: Known, mean: np.ndarray, root: np.ndarray) -> Known:
    """For the standard normals behind one class's scores."""
    none = known.loadings[..., :0]
    functions = Functions(none.sum(-1), known.loadings, none)
    shift, loadings, _ = functions.with_scores(slice(0, mean.shape[-1]), mean, root)
    return known._replace(expected=known.expected + shift @ known.reader.T, loadings=loadings)


def _restored(found: Conditioned, mean: np.ndarray, root: np.ndarray) -> Conditioned:
    """From those normals to the scores."""
    own = slice(mean.shape[-1])
    for scores in (found.deviations, found.mode):
        scores[own] = mean.T[:, None] + np.einsum("dkl,lcd->kcd", root, scores[own])
    for covariance in (found.covariance, found.covariance.swapaxes(0, 1)):
        covariance[own] = np.einsum("dkl,lmcd->kmcd", root, covariance[own])
    return found
