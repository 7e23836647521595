"""What a run does after a failed verdict: draw more, drop early draws or give up."""

import numpy as np

from nemo_jax._chains.running.progress import Progress
from nemo_jax._draws.kept import DRAWS, FIRST_DRAWS
from nemo_jax._draws.verdict import LEAST_ESS, Verdict

PATIENCE = 3000  # sweeps before a run may be given up, since the user then has no answer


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


def is_futile(verdict: Verdict, progress: Progress, left: int) -> bool:
    """Whether at this rate all the sweeps that are left would not give half of the ESS needed."""
    reachable = verdict.ess * (1 + left / (progress.drawn * progress.thin))
    return progress.spent >= PATIENCE and reachable < LEAST_ESS / 2
