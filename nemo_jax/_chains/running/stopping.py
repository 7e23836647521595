"""What a run does after a failed verdict: draw more, drop early draws, add a factor or give up."""

from collections.abc import Iterable, Sequence

import numpy as np

from nemo_jax import _paper
from nemo_jax._chains.running.progress import Progress
from nemo_jax._choosing.ceilings import room
from nemo_jax._curves.setup import Setup
from nemo_jax._draws.kept import DRAWS, FIRST_DRAWS
from nemo_jax._draws.verdict import LEAST_ESS, SEPARATE, Verdict
from nemo_jax._spec import Settings, Spec

PATIENCE = 750  # sweeps. Chains that often change modes have met by this time.
LAST_PATIENCE = 3000  # sweeps before a run is given up; more, since the user then has no answer
RESTARTS = 2  # each may compile anew, and moves the fit further from what was chosen


def more_draws(drawn: int, shortfall: float) -> int:
    """After a failed verdict. The shortfall is a noisy guess, so growth is between 20 and 50%."""
    return int(min(drawn * np.clip(np.nan_to_num(shortfall, nan=2) - 1, 0.2, 0.5), DRAWS // 2))


def may_have_drifted(verdict: Verdict, kept: int) -> bool:
    """Whether to judge the later half of the draws too. It must be enough for a verdict."""
    return verdict.rhat > 1.03 and kept >= FIRST_DRAWS


def has_drifted(whole: Verdict, later: Verdict) -> bool:
    """In a stationary run, R-hat - 1 doubles when the draws are halved.

    If it falls instead, the early draws were still drifting.
    """
    return later.rhat - 1 < 0.7 * (whole.rhat - 1)


def are_apart(whole: Verdict, by_chain: Iterable[Verdict], sweeps: int) -> bool:
    """Whether chains have settled in different modes, or change modes too seldom.

    A chain that keeps to one has a larger ESS alone than all have together. A slow chain has a
    quarter. One such chain may be chance, so it counts only late in a run that is far from done.
    """
    is_stalled = sweeps >= 2 * PATIENCE and whole.ess < LEAST_ESS / 2
    if not (is_stalled or whole.rhat > SEPARATE):
        return False
    alone = [verdict.ess for verdict in by_chain]
    return bool((max(alone) if is_stalled else np.median(alone)) > 2 * whole.ess)


def is_futile(verdict: Verdict, progress: Progress, left: int) -> bool:
    """Whether at this rate all the sweeps that are left would not give half of the ESS needed."""
    reachable = verdict.ess * (1 + left / (progress.drawn * progress.thin))
    return progress.spent >= LAST_PATIENCE and reachable < LEAST_ESS / 2


def one_more(
    spec: Spec, settings: Settings, setups: Sequence[Setup], counts: tuple[int, ...]
) -> tuple:
    """Factors at each level for a further run, so that two rivals for the last place both get one.

    A number or a ceiling that the user gave stands, and so does a choice by the paper's rule.
    """
    if _paper.is_followed(spec, settings.sampler):
        return counts
    return tuple(
        min(count + 1, held, spec.prior.max_factors or held) if wanted == "auto" else count
        for wanted, count, held in zip(spec._wanted, counts, room(setups), strict=True)
    )
