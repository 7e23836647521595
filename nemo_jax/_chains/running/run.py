"""One data set's way from a start to a verdict, as a sequence of tasks for the programs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from nemo_jax import _paper
from nemo_jax._approximate.fit import Approximation
from nemo_jax._approximate.iterate import Tick, no_tick
from nemo_jax._chains.padding import resize
from nemo_jax._chains.planning import lengths, moves
from nemo_jax._chains.prepare import sharded
from nemo_jax._chains.running import stopping
from nemo_jax._chains.running.progress import Progress
from nemo_jax._chains.starting.start import Starter
from nemo_jax._choosing import ceilings
from nemo_jax._choosing.size import Size
from nemo_jax._core.preconditioner import Preconditioner
from nemo_jax._curves.events import notes_on_event
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._draws.kept import (
    DRAWS,
    SINGLE_PRECISION_BEYOND,
    Draw,
    Shared,
    numbers_a_curve,
    score_stride,
)
from nemo_jax._draws.verdict import Verdict
from nemo_jax._errors import SamplingError
from nemo_jax._spec import Settings
from nemo_jax.gibbs import Problem, State

Judge = Callable[[tuple[Shared, ...], Progress], Verdict]


class Task(NamedTuple):
    """Advance by these numbers of sweeps, with a draw after each."""

    counts: tuple[int, ...]
    tune: bool = False


class Run:
    """The approximate fit chooses whatever is "auto", and the chains start around it."""

    def __init__(self, starter: Starter, settings: Settings, judge: Judge, number: int):
        self.spec, self.data, self.starter = starter.spec, starter.data, starter
        self.settings, self.judge, self.number = settings, judge, number
        self.error: Exception | None = None
        self.preconditioner: Preconditioner | None = None  # of this stage's trajectory
        self.last_verdict: Verdict | None = None  # of these chains, if they then went on
        self.lengths = lengths.default_lengths(self.spec, settings, self.data.setups)
        self.progress = Progress(stage="choosing", factors=(), noise=(), tune=0, thin=1, goal=0)

    @property
    def finished(self) -> bool:
        return self.error is not None or self.progress.stage == "done"

    @property
    def problem(self) -> Problem:
        return self._problem(self.progress)

    def _problem(self, size: Size) -> Problem:
        settings = self.settings
        return moves.problem_for(
            self.spec, self.data, settings.sampler, settings.shards, size, self.preconditioner
        )

    @property
    def seeds(self) -> np.ndarray:
        """A key for each chain, different in each stage."""
        progress = self.progress
        path = (self.number, sum(progress.factors) + 1 if progress.stage == "pilot" else 0)
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=path)
        return np.stack([child.generate_state(2) for child in sequence.spawn(self.settings.chains)])

    def begin(self, tick: Tick) -> None:
        """Give a stage its first states. `tick` is called after each step towards them."""
        progress = self.progress
        try:
            if progress.stage == "choosing":
                fitted, size = self._choose(tick)
                progress = self._stage(self._first_stage, size)
            else:
                fitted = self.starter.fit(progress, tick)
            is_needed = self._needs_preconditioner(progress)
            self.preconditioner = self.starter.preconditioner(fitted) if is_needed else None
            states = self.starter.states(fitted, self._problem(progress), self.seeds, tick)
        except SamplingError as error:
            self.error = error
        else:
            self.progress = replace(progress, states=states)

    def resume(self, progress: Progress) -> None:
        """Go on from saved progress. No file holds a preconditioner, so it is made as before."""
        self.progress = progress
        if progress.states is None:
            return
        if progress.stage != "done" and self._needs_preconditioner(progress):
            with suppress(SamplingError):  # Saved chains can go on under another schedule.
                self.preconditioner = self.starter.preconditioner(self._refit(progress))
        states = resize(progress.states, sharded(self.problem, None))
        self.progress = replace(progress, states=states)

    def _refit(self, progress: Progress) -> Approximation:
        """The fit that `begin` made for this stage."""
        fitted, size = self._choose(no_tick)
        is_first = (self._first_stage, size.choices) == (progress.stage, progress.choices)
        return fitted if is_first else self.starter.fit(progress)

    @property
    def _first_stage(self) -> str:
        return "pilot" if _paper.needs_pilot(self.spec) else "main"

    def _choose(self, tick: Tick) -> tuple[Approximation, Size]:
        if self._first_stage == "pilot":
            return self.starter.choose(_paper.pilot_counts(self.spec, self.data.setups), tick)
        return self.starter.choose(None, tick)

    def _needs_preconditioner(self, size: Size) -> bool:
        return moves.uses_marginal_hmc(self.spec, self.data.setups, self.settings.sampler, size)

    def task(self, after: int = 0) -> Task:
        """The next one, or the one that follows so many more sweeps, before any decision."""
        progress, problem = self.progress, self.problem
        sweeps = lengths.chunk_sweeps(problem)
        if progress.sweeps + after < progress.tune:
            return Task((min(sweeps, progress.tune - progress.sweeps - after),), tune=True)
        left = (progress.remaining - after) // progress.thin
        return Task(
            (progress.thin,) * min(lengths.slots(problem), max(sweeps // progress.thin, 1), left)
        )

    def receive(self, task: Task, states: State, draws: Draw | None) -> None:
        # Only values common to all shards are checked, so that all processes agree.
        models = [states.position, *(imputed.model for imputed in states.position.imputed)]
        common = [(x.functions, x.noise.sigma) for model in models for x in model.outcomes]
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(common)):
            self.error = SamplingError(
                f"A chain met a value that is not finite by sweep {states.sweeps[0]}. Try "
                "precision='float64', fewer factors, or a larger Prior(nugget=..., noise_rate=...)."
            )
            return
        progress = replace(self.progress, states=states)
        if draws is not None and not task.tune:
            progress = replace(
                progress, chunks=(*progress.chunks, self._trim(draws, len(task.counts)))
            )
        if not progress.remaining:
            progress = (
                self._select(progress) if progress.stage == "pilot" else self._decide(progress)
            )
        self.progress = progress

    def _stage(self, stage: str, size: Size) -> Progress:
        settings, setups = self.settings, self.data.setups
        most = max(lengths.most_sweeps(self.spec, settings, setups) // settings.thin, 4)
        return Progress(
            stage=stage,
            **size.choices,
            tune=self.lengths.tune if settings.tune is None else settings.tune,
            thin=settings.thin,
            goal=settings.draws or min(self.lengths.draws, most),
            stride=score_stride(
                settings, setups[0], numbers_a_curve(setups[0], size.factors, size.noise)
            ),
            notes=(
                *ceilings.notes_on_factors(self.spec, setups, size),
                *notes_on_event(self.spec, setups[0]),
            ),
        )

    def _trim(self, draws: Draw, count: int) -> Draw:
        """Drop unused slots and padding, and put curves in the records' order."""
        progress, positions = self.progress, self.data.positions
        shared, divergences = jax.tree.map(
            lambda x: x[:, :count].copy(), (draws.shared, draws.divergences)
        )
        if progress.stage == "pilot":
            return Draw(shared, divergences)
        kept = slice(-progress.drawn % progress.stride, count, progress.stride)
        scores = [array[:, kept] for array in draws.scores]
        numbers = self.settings.chains * DRAWS * positions.size * sum(progress.factors)
        if numbers > SINGLE_PRECISION_BEYOND:
            scores = [array.astype(np.float32) for array in scores]
        scores = [array.take(positions, -1) for array in scores]
        imputed = []
        for cells, covariate in zip(draws.imputed, self.data.problem.varying, strict=True):
            dtype = np.float32 if covariate.model.outcomes[0].family.is_gaussian else np.int8
            imputed.append(cells[:, kept][..., covariate.missing].astype(dtype))
        scales = [x[:, kept].take(positions, -1) if x.size else x[:, kept] for x in draws.scales]
        paths = [x[:, kept].take(positions, -1) for x in draws.paths]
        return Draw(shared, divergences, *map(tuple, (scores, imputed, scales, paths)))

    def _select(self, progress: Progress) -> Progress:
        """By the paper's rule. If it keeps every factor, the pilot is run again with more."""
        spec, setups = self.spec, self.data.setups
        loadings = np.concatenate(progress.shared[0].functions)[:, : len(setups[0].grid), 1:]
        count = _paper.by_bands(loadings.astype(float), trapezoid(setups[0].points))
        higher = _paper.pilot_counts(spec, setups, 2 * count)
        if (count,) == progress.factors and higher != progress.factors:
            return self._stage("pilot", Size(factors=higher, noise=progress.noise))
        if spec.covariates and not setups[0].free_effects:
            count = max(count, 1)  # The effects need a factor to act through.
        return self._stage("main", Size(factors=(count,), noise=progress.noise))

    def _decide(self, progress: Progress) -> Progress:
        """Stop, or go on a while, thinning beyond 2,000 draws."""
        spec, settings, setups = self.spec, self.settings, self.data.setups
        if settings.draws is not None or settings.chains == 1:
            return replace(progress.merged(), stage="done")
        left = lengths.most_sweeps(spec, settings, setups) - progress.spent
        progress, verdict = self._settled(progress)
        futile = settings.max_sweeps is None and stopping.is_futile(verdict, progress, left)
        if verdict.converged or futile or left < 2 * progress.thin:
            return replace(progress.merged(), stage="done", verdict=verdict)
        progress = progress.thinned() if progress.drawn >= 2 * DRAWS else progress
        self.last_verdict = verdict
        more = stopping.more_draws(progress.drawn, verdict.shortfall)
        return replace(progress, goal=progress.drawn + min(more, left // progress.thin))

    def _settled(self, progress: Progress) -> tuple[Progress, Verdict]:
        """The draws and their verdict; or the later half's, if chains met only after warm-up."""
        shared = progress.shared
        verdict = self.judge(shared, progress)
        half = progress.drawn // (2 * progress.stride) * progress.stride
        if self.settings.tune is None and stopping.may_have_drifted(verdict, progress.drawn - half):
            later = self.judge(jax.tree.map(lambda x: x[:, half:], shared), progress)
            if stopping.has_drifted(verdict, later):
                return progress.without(half), later
        return progress, verdict
