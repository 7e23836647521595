"""Joint draws of single curves on the response's scale, a bounded block of curves at a time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._answers.centiles import DRAWS
from nemo_jax._families.base import Link
from nemo_jax._posterior.curves import FunctionDraws
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import Predictor
from nemo_jax._posterior.subjects import Subjects, fitted_subjects

NUMBERS_IN_A_BLOCK = 1_000_000  # 8 MB. Larger blocks leave the processor's cache, and are slower.
# Where scores were kept for fewer draws, the ends of an interval would be too rough, and each
# subject's scores are drawn anew.
FEWEST_STORED_DRAWS = 100
# Of a subject. With more, or with a serial process, the population has little say in its curve,
# and drawing that anew takes twenty times as long as reading it.
FEW_VALUES = 15

Block = Float[np.ndarray, "draw curve time"]


def population_sample(
    posterior: Posterior, time: np.ndarray, for_spread: bool, slopes: bool = False
) -> tuple[Predictor, Subjects]:
    """The fitted subjects, and what draws their curves at these times.

    Stored scores are pulled towards one normal population, which evens out the groups' spreads. So
    `for_spread` they are drawn anew, if the population is another and its pull counts.
    """
    setup = posterior.setup
    is_pulled = setup.observations <= FEW_VALUES * setup.subjects and not posterior.has_processes
    is_anew = for_spread and is_pulled and posterior.learnt.scores is not None
    posterior = posterior.with_scores(np.inf if is_anew else FEWEST_STORED_DRAWS)
    subjects, stored = fitted_subjects(posterior), not (is_anew or posterior.thinned)
    times = np.r_[subjects.times, posterior.standard_times(time)]
    most = DRAWS if is_anew or slopes else None
    predictor = Predictor(posterior, stored, times, most, slopes, independent=True)
    return predictor, subjects if stored else subjects.as_new()


def of_subjects(
    predictor: Predictor,
    subjects: Subjects,
    time: np.ndarray,
    members: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
) -> Iterator[Block]:
    """The subjects' expected values, as `predict` has them, in the subjects' order.

    With `covariates`, a row for each of the `members`, they are those subjects under those
    conditions, and without time-varying exposure.
    """
    posterior, curves = predictor.posterior, predictor.curves
    functions, link = curves.at(time), posterior.link_at(curves.link, time, typical=True)
    reader, done = curves.mesh.reader(time), 0
    members = np.arange(subjects.owner.size) if members is None else members
    for batch in predictor.batches(subjects, members):
        drawn, count = predictor.scores(batch), batch.owner.size
        own = batch.covariates if covariates is None else covariates[done : done + count]
        centred, done = posterior.centred(own), done + count
        for block in _blocks(count, functions):
            stored = batch.is_anchored[block]
            latent = functions.of_subjects(drawn.deviations[..., block], centred[block], stored).mT
            if drawn.paths is not None:
                latent = latent + drawn.paths[..., block].mT @ reader.T
            if posterior.spec.terms and covariates is None:
                latent = latent + _terms(predictor, batch, block, time)
            yield _means(link.scaled(drawn.scales[:, block].T[..., None]), latent)


def _means(link: Link, latent: Block) -> Block:
    """A link takes the draws as its last axis but one."""
    return link.mean(latent.swapaxes(0, 1)).swapaxes(0, 1)


def _blocks(curves: int, functions: FunctionDraws) -> Iterator[slice]:
    size = max(NUMBERS_IN_A_BLOCK // functions.mean.size, 1)
    return (slice(first, min(first + size, curves)) for first in range(0, curves, size))


def _terms(predictor: Predictor, batch: Subjects, block: slice, time: np.ndarray) -> Block:
    """What the time-varying terms add."""
    part = batch.only(np.arange(block.start, block.stop))
    count, standard = part.owner.size, predictor.setup.standard_time(time)
    subject = np.repeat(np.arange(count), time.size)
    rows = pd.DataFrame({"subject": subject, "time": np.tile(standard, count)})
    return predictor.terms.offset(part, rows, part.known).reshape(-1, count, time.size)
