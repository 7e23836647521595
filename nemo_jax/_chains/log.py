"""Lines on a run's progress through `logging`, for a script whose output goes to a log."""

import logging
import sys
import time
from collections.abc import Sequence

from nemo_jax._chains.running.run import Run

LOGGER = logging.getLogger("nemo_jax")
# Seconds between lines. A fit that is over in half a minute says nothing, and the wait then
# doubles, so that one which takes all night writes six lines an hour.
FIRST_WAIT, LONGEST_WAIT = 30.0, 600.0


class ProgressLog:
    """Says now and then how far the runs have come, and what they still expect."""

    def __init__(self) -> None:
        self._began, self._wait = time.monotonic(), FIRST_WAIT
        self._due = self._began + self._wait
        # The time and the sweeps done at the end of a first task, which includes any compiling.
        self._timed_from: tuple[float, int] | None = None

    def update(self, runs: Sequence[Run]) -> None:
        """To be called after each task."""
        clock, pending = time.monotonic(), [run for run in runs if not run.finished]
        done = sum(run.progress.sweeps for run in runs)
        if self._timed_from is None or done < self._timed_from[1]:  # Chains may start afresh.
            self._timed_from = clock, done
        if clock < self._due or not pending:
            return
        since, before = self._timed_from
        left = sum(run.progress.remaining for run in pending)
        if len(runs) == 1:
            message = _about_one(runs[0])
        else:
            message = f"{len(runs) - len(pending)} of {len(runs)} fits are done."
        message += f" {left:,} more sweeps before the next verdict"
        if done > before:
            message += f", in about {_duration(left * (clock - since) / (done - before))}"
        _write(f"After {_duration(clock - self._began)}: {message}.")
        self._wait = min(2 * self._wait, LONGEST_WAIT)
        self._due = clock + self._wait


def _about_one(run: Run) -> str:
    progress, verdict = run.progress, run.last_verdict
    if progress.sweeps < progress.tune:
        return f"{progress.sweeps:,} of {progress.tune:,} warm-up sweeps a chain are done."
    message = f"each chain has {progress.drawn:,} draws."
    if verdict is not None:
        message += (
            f" The last verdict had ESS {verdict.ess:.0f} and R-hat {verdict.rhat:.3f}, so the "
            f"chains may need to be {verdict.shortfall:.1f} times as long as they were then."
        )
    return message


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _write(message: str) -> None:
    """At level INFO. With no handler that would be dropped, so it then goes to stderr."""
    if LOGGER.hasHandlers():
        LOGGER.info(message)
    elif LOGGER.level <= logging.INFO and sys.stderr is not None:
        print(f"nemo_jax: {message}", file=sys.stderr, flush=True)
