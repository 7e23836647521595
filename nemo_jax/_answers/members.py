"""Joint draws of single curves on the response's scale, a bounded block of curves at a time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from nemo_jax._families.base import Link
from nemo_jax._posterior.curves import FunctionDraws
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import Predictor
from nemo_jax._posterior.subjects import Subjects

NUMBERS_IN_A_BLOCK = 1_000_000  # 8 MB. Larger blocks leave the processor's cache, and are slower.
# The simulated members of a population. Their error is then a small part of the posterior's, which
# falls with the number of subjects.
FEWEST_MEMBERS, MOST_MEMBERS = 128, 4096

Block = Float[np.ndarray, "draw curve time"]


def of_subjects(predictor: Predictor, subjects: Subjects, time: np.ndarray) -> Iterator[Block]:
    """The subjects' expected values, as `predict` has them, in the subjects' order."""
    posterior, curves = predictor.posterior, predictor.curves
    functions, link = curves.at(time), posterior.link_at(curves.link, time, typical=True)
    reader = curves.mesh.reader(time)
    for batch in predictor.batches(subjects, np.arange(subjects.owner.size)):
        drawn, centred = predictor.scores(batch), posterior.centred(batch.covariates)
        for block in _blocks(batch.owner.size, functions):
            stored = batch.sibling[block] >= 0
            latent = functions.of_subjects(drawn.deviations[..., block], centred[block], stored).mT
            if drawn.paths is not None:
                latent = latent + drawn.paths[..., block].mT @ reader.T
            if posterior.spec.terms:
                latent = latent + _terms(predictor, batch, block, time)
            yield _means(link.scaled(drawn.scales[:, block].T[..., None]), latent)


def of_population(
    posterior: Posterior, covariates: np.ndarray, time: np.ndarray
) -> Iterator[Block]:
    """Simulated subjects who stand for the population, with covariates like those of this matrix.

    They are the same in every draw and for every group, so their error cancels in a contrast.
    Scores come from a Sobol sequence, in opposite pairs, with exactly the right variance. A serial
    process has too many dimensions for that. Its paths differ by draw, so their error averages out.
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

    functions, link = curves.at(time), posterior.link_at(curves.link, time)
    rng, reader = np.random.default_rng(0), curves.mesh.reader(time)
    for block in _blocks(pairs, functions):
        expected = functions.about().expected(chosen[block].T).mT
        deviation = scores[:, block].T @ functions.loadings.mT
        if curves.serial:
            normals = rng.standard_normal((reader.shape[1], *deviation.shape[1::-1]))
            deviation += curves.serial.paths(normals).T @ reader.T
        yield from (_means(link, expected + sign * deviation) for sign in (1, -1))


def _means(link: Link, latent: Block) -> Block:
    """A link takes the draws as its last axis but one."""
    return link.mean(latent.swapaxes(0, 1)).swapaxes(0, 1)


def _blocks(curves: int, functions: FunctionDraws) -> Iterator[slice]:
    size = max(NUMBERS_IN_A_BLOCK // functions.mean.size, 1)
    return (slice(first, min(first + size, curves)) for first in range(0, curves, size))


def _terms(predictor: Predictor, batch: Subjects, block: slice, time: np.ndarray) -> Block:
    """What the time-varying terms add."""
    [part] = batch.batches(np.arange(block.start, block.stop), np.iinfo(int).max, 0)
    count, standard = part.owner.size, predictor.setup.standard_time(time)
    subject = np.repeat(np.arange(count), time.size)
    rows = pd.DataFrame({"subject": subject, "time": np.tile(standard, count)})
    return predictor.offset(part, rows, part.known).reshape(-1, count, time.size)
