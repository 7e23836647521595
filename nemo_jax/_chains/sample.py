"""The loop that drives runs to their end, with a progress bar or a log, checkpoints and Ctrl-C."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np

from nemo_jax._bar import bar, tqdm
from nemo_jax._chains.checkpoint import Checkpoint
from nemo_jax._chains.devices import Placement
from nemo_jax._chains.log import ProgressLog
from nemo_jax._chains.running.engine import Engine, fetch
from nemo_jax._chains.running.run import Run
from nemo_jax._choosing.traits import observations
from nemo_jax._errors import SamplingError

HUGE = 5_000_000  # observations
# How Gloo, NCCL and JAX's coordinator say that a peer has gone. No type of error tells.
_LOST = re.compile(
    r"connection (closed|reset|refused)|broken pipe|socket closed|remote process exited|heartbeat"
    r"|gloo.*timed out|^(unavailable|deadline_exceeded)\b",
    re.IGNORECASE,
)


def sample(
    runs: list[Run],
    placement: Placement,
    *,
    progress: bool,
    width: int = 1,
    checkpoint: Checkpoint | None = None,
) -> bool:
    """Advance the runs until all are finished. False if Ctrl-C came first."""
    # One sweep of huge data fills the cores by itself, and two at once would double the memory.
    threads = 1 if observations(runs[0].data.setups) > HUGE else placement.threads
    x64 = runs[0].data.problem.dtype == np.float64
    with (
        jax.enable_x64(x64),
        ThreadPoolExecutor(threads) as pool,
        bar(progress, desc="Starting", unit=" sweeps") as shown,
    ):
        engine = Engine(placement, pool, width)
        log = ProgressLog() if progress and shown.disable else None
        try:
            while pending := [run for run in runs if not run.finished]:
                if waiting := [run for run in pending if run.progress.states is None]:
                    _begin(shown, waiting)
                    continue
                # Runs that have begun their last stage wait for the rest, to be batched with them.
                pending = [run for run in pending if run.progress.stage == "pilot"] or pending
                _show(shown, runs)
                engine.advance(pending)
                if log is not None:
                    log.update(runs)
                if checkpoint is not None:
                    checkpoint.offer(runs[0])
        except KeyboardInterrupt:
            pool.shutdown(cancel_futures=True)
            for run in runs:
                run.progress = replace(run.progress, states=fetch(run.progress.states))
            if checkpoint is not None and placement.processes == 1:
                checkpoint.write(runs[0])
            return False
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if placement.processes == 1 or not _LOST.search(str(error)):
                raise
            raise SamplingError(
                "Another process was lost. Start all of them again with the same call: with a "
                "checkpoint, they resume."
            ) from error
    return True


def _begin(bar: tqdm, runs: list[Run]) -> None:
    """The approximate fits, which the bar counts in steps."""
    bar.total, bar.unit = None, " steps"
    bar.reset()
    bar.set_description("Choosing a model and a start")
    for run in runs:
        run.begin(bar.update)
    bar.unit = " sweeps"


def _show(bar: tqdm, runs: list[Run]) -> None:
    slowest = min((run.progress for run in runs if not run.finished), key=lambda x: x.sweeps)
    if not slowest.sweeps:
        label = "Compiling"
    elif slowest.stage == "pilot":
        label = f"Choosing among {sum(slowest.factors)} factors"
    else:
        label = "Warming up" if slowest.sweeps < slowest.tune else "Sampling"
    done = sum(run.progress.sweeps for run in runs)
    total = done + sum(run.progress.remaining for run in runs if not run.finished)
    if done < bar.n or bar.total is None:
        bar.reset(total)
    bar.total = total
    bar.set_description(label, refresh=not slowest.sweeps)
    bar.update(done - bar.n)
