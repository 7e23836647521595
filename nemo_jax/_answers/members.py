"""Joint draws of single curves on the response's scale, a bounded block of curves at a time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from nemo_jax._posterior.curves import Curves
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import Predictor
from nemo_jax._posterior.subjects import Subjects

NUMBERS_IN_A_BLOCK = 1_000_000  # 8 MB. Larger blocks leave the processor's cache, and are slower.
# The simulated members of a population. Their error is then a small part of the posterior's, which
# falls with the number of subjects.
FEWEST_MEMBERS, MOST_MEMBERS = 128, 4096

Block = Float[np.ndarray, "curve draw time"]


def of_subjects(predictor: Predictor, subjects: Subjects, time: np.ndarray) -> Iterator[Block]:
    """The subjects' expected values, as `predict` has them, in the subjects' order."""
    posterior, curves = predictor.posterior, predictor.curves
    basis, link = _basis(curves, time), posterior.link_at(curves.link, time, typical=True)
    for batch in predictor.batches(subjects, np.arange(subjects.owner.size)):
        deviations, scales = predictor.deviations(batch)
        weights = _weights(deviations, posterior.centred(batch.covariates), batch.sibling >= 0)
        for block in _blocks(batch.owner.size, basis):
            latent = _combine(weights[:, block], basis)
            if posterior.spec.terms:
                latent = latent + _terms(predictor, batch, block, time)
            yield link.scaled(scales[:, block].T[..., None]).mean(latent)


def of_population(
    posterior: Posterior, covariates: np.ndarray, time: np.ndarray
) -> Iterator[Block]:
    """Simulated subjects who stand for the population, with covariates like those of this matrix.

    They are the same in every draw and for every group, so their error cancels in a contrast.
    Scores come from a Sobol sequence, in opposite pairs, with exactly the right variance.
    """
    from scipy.stats import qmc  # slow to import

    curves, factors = posterior.curves(time=time), posterior.factors
    wanted = max(FEWEST_MEMBERS, min(len(covariates), MOST_MEMBERS), 8 * factors)
    pairs = 2 ** int(np.ceil(np.log2(wanted / 2)))
    scores = ndtri(qmc.Sobol(factors + 1, seed=0).random(pairs))
    order, scores = scores[:, 0].argsort(), scores[:, 1:]
    scores = np.linalg.solve(np.linalg.cholesky(scores.T @ scores / pairs), scores[order].T)

    centred = posterior.centred(covariates)
    ranked = centred[np.lexsort(centred.T)] if centred.size else centred
    chosen = ranked[((np.arange(pairs) + 0.5) * len(ranked) / pairs).astype(int)]
    chosen += centred.mean(0) - chosen.mean(0)

    basis, link = _basis(curves, time), posterior.link_at(curves.link, time)
    weights = _weights(np.hstack([scores, -scores])[None], np.tile(chosen, (2, 1)), False)
    for block in _blocks(2 * pairs, basis):
        yield link.mean(_combine(weights[:, block], basis))


def _basis(curves: Curves, time: np.ndarray) -> Float[np.ndarray, "draw function time"]:
    """The two means, the loadings and the effects. Every curve is a weighted sum of them."""
    functions = np.dstack([curves.mean, curves.population, curves.loadings, curves.effects])
    return functions.mT @ curves.mesh.reader(time).T


def _weights(
    deviations: Float[np.ndarray, "draw factor curve"],
    covariates: Float[np.ndarray, "curve column"],
    about_the_sample: np.ndarray | bool,
) -> Float[np.ndarray, "draw curve function"]:
    """Stored scores are about the fitted subjects' mean, and all others about the population's."""
    draws, _, count = deviations.shape
    sample = np.broadcast_to(about_the_sample, (draws, count))
    covariates = np.broadcast_to(covariates, (draws, *covariates.shape))
    return np.dstack([sample, ~sample, deviations.mT, covariates])


def _combine(weights: np.ndarray, basis: np.ndarray) -> Block:
    """Written in the block's own order, or else each search for a peak would copy it first."""
    block = np.empty((weights.shape[1], len(basis), basis.shape[-1]))
    np.matmul(weights, basis, out=block.swapaxes(0, 1))
    return block


def _blocks(curves: int, basis: np.ndarray) -> Iterator[slice]:
    size = max(NUMBERS_IN_A_BLOCK // basis[:, 0].size, 1)
    return (slice(first, min(first + size, curves)) for first in range(0, curves, size))


def _terms(predictor: Predictor, batch: Subjects, block: slice, time: np.ndarray) -> Block:
    """What the time-varying terms add."""
    [part] = batch.batches(np.arange(block.start, block.stop), np.iinfo(int).max, 0)
    count, standard = part.owner.size, predictor.setup.standard_time(time)
    subject = np.repeat(np.arange(count), time.size)
    rows = pd.DataFrame({"subject": subject, "time": np.tile(standard, count)})
    return predictor.offset(part, rows, part.known).reshape(-1, count, time.size).swapaxes(0, 1)
