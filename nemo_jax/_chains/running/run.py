"""One data set's way from a start to a verdict, as a sequence of tasks for the programs."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from nemo_jax._approximate.iterate import Tick
from nemo_jax._chains.draws import Draw, Shared
from nemo_jax._chains.planning import ceilings, lengths, moves
from nemo_jax._chains.progress import Progress, Size
from nemo_jax._chains.running import selection, stopping
from nemo_jax._chains.starting.start import Starter
from nemo_jax._chains.verdict import Verdict
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._errors import SamplingError
from nemo_jax._spec import Settings
from nemo_jax.gibbs import Problem, State

_RUN_AGAIN = (
    "With fewer factors the chains settled in different modes, so they were run again with more."
)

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
        self.lengths = lengths.default_lengths(self.spec, settings, self.data.frame)
        self.progress = Progress(stage="choosing", factors=0, capacity=0, tune=0, thin=1, goal=0)

    @property
    def finished(self) -> bool:
        return self.error is not None or self.progress.stage == "done"

    @property
    def problem(self) -> Problem:
        return self._problem(self.progress)

    def _problem(self, size: Size) -> Problem:
        settings = self.settings
        return moves.problem_for(self.spec, self.data, settings.sampler, settings.shards, size)

    @property
    def seeds(self) -> np.ndarray:
        """A key for each chain, different in each stage."""
        now = self.progress
        path = (self.number, sum(now.counts) + 1 if now.stage == "pilot" else 0)
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=path)
        return np.stack([own.generate_state(2) for own in sequence.spawn(self.settings.chains)])

    def begin(self, tick: Tick) -> None:
        """Give a stage its first states. `tick` is called after each step towards them."""
        now = self.progress
        try:
            if now.stage == "choosing":
                by_bands = self.spec.prior.selection == "bands" and "auto" in self.spec._wanted
                counts = ceilings.pilot_counts(self.spec, self.data.frame) if by_bands else None
                fitted, size = self.starter.choose(counts, tick)
                now = self._stage("pilot" if by_bands else "main", size.counts, size.noise)
            else:
                fitted = self.starter.fit(now, tick)
            states = self.starter.states(fitted, self._problem(now), self.seeds, tick)
        except SamplingError as error:
            self.error = error
        else:
            self.progress = replace(now, states=states)

    def task(self, after: int = 0) -> Task:
        """The next one, or the one that follows so many more sweeps, before any decision."""
        now, problem = self.progress, self.problem
        sweeps = lengths.chunk_sweeps(problem)
        if now.sweeps + after < now.tune:
            return Task((min(sweeps, now.tune - now.sweeps - after),), tune=True)
        left = (now.remaining - after) // now.thin
        return Task((now.thin,) * min(lengths.slots(problem), max(sweeps // now.thin, 1), left))

    def receive(self, task: Task, states: State, draws: Draw | None) -> None:
        # Only values common to all shards are checked, so that all processes agree.
        common = [*states.outcomes, *states.between, *(z.model for z in states.imputed)]
        if not all(
            np.isfinite(own.functions).all() and np.isfinite(own.sigma).all() for own in common
        ):
            self.error = SamplingError(
                f"A chain met a value that is not finite by sweep {states.sweeps[0]}. Try "
                "precision='float64', fewer factors, or a larger Prior(nugget=..., noise_rate=...)."
            )
            return
        now = replace(self.progress, states=states)
        if draws is not None and not task.tune:
            now = replace(now, chunks=(*now.chunks, self._trim(draws, len(task.counts))))
        if not now.remaining:
            now = self._select(now) if now.stage == "pilot" else self._decide(now)
        self.progress = now

    def _stage(self, stage: str, counts: tuple[int, ...], noise: tuple[bool, ...]) -> Progress:
        settings, frame = self.settings, self.data.frame
        most = max(lengths.most_sweeps(self.spec, settings, frame) // settings.thin, 4)
        return Progress(
            stage=stage,
            **asdict(ceilings.size_for(frame, counts, noise)),
            tune=self.lengths.tune if settings.tune is None else settings.tune,
            thin=settings.thin,
            goal=settings.draws or min(self.lengths.draws, most),
            stride=lengths.score_stride(settings, frame, sum(counts)),
            notes=tuple(ceilings.notes_on_factors(self.spec, frame, counts)),
        )

    def _trim(self, draws: Draw, count: int) -> Draw:
        """Drop unused slots and padding, and put subjects in the records' order."""
        now, data = self.progress, self.data
        shared = jax.tree.map(lambda x: x[:, :count].copy(), draws.shared)
        if now.stage == "pilot":
            return Draw(shared, (), (), ())
        kept = slice(-now.drawn % now.stride, count, now.stride)
        many = (
            self.settings.chains * lengths.DRAWS * data.positions.size * now.used.size
            > lengths.SINGLE_PRECISION_BEYOND
        )
        columns = (now.used, *(slice(None) for _ in data.problem.terms))
        scores = (
            own[:, kept][:, :, used][..., data.positions]
            for own, used in zip(draws.scores, columns, strict=True)
        )
        scales = tuple(
            own[:, kept][..., data.positions[: None if now.parts(i).by_subject else 0]]
            for i, own in enumerate(draws.scales)
        )
        imputed = (
            own[:, kept][..., term.missing].astype(
                np.float32 if term.model.family.direct else np.int8
            )
            for own, term in zip(draws.imputed, data.problem.terms, strict=True)
        )
        return Draw(
            shared,
            tuple(own.astype(np.float32) if many else own for own in scores),
            tuple(imputed),
            scales,
        )

    def _select(self, now: Progress) -> Progress:
        """By the paper's rule. If it keeps every factor, the pilot is run again with more."""
        spec, frame = self.spec, self.data.frame
        loadings = np.concatenate(now.shared[0].functions)[:, : len(frame.grid), 1:]
        count = selection.by_bands(loadings.astype(float), trapezoid(frame.points))
        higher = ceilings.pilot_counts(spec, frame, 2 * count)
        if count == now.factors and higher != now.counts:
            return self._stage("pilot", higher, now.noise)
        if spec.covariates and not frame.free_effects:  # The effects need a factor to act through.
            count = max(count, 1)
        return self._stage("main", (count,), now.noise)

    def _decide(self, now: Progress) -> Progress:
        """Stop, start again with more factors, or go on a while, thinning beyond 2,000 draws."""
        spec, settings, frame = self.spec, self.settings, self.data.frame
        if settings.draws is not None or settings.chains == 1:
            return replace(now.merged(), stage="done")
        left = lengths.most_sweeps(spec, settings, frame) - now.spent - sum(now.abandoned)
        now, verdict = self._settled(now)
        counts = stopping.one_more(spec, settings, frame, now.counts)
        may_rise = counts != now.counts and len(now.abandoned) < stopping.RESTARTS
        due = may_rise and stopping.PATIENCE <= now.spent < left
        if due and stopping.are_apart(verdict, self._each_chain(now)):
            return self._again(now, counts, left)
        futile = settings.max_sweeps is None and stopping.is_futile(verdict, now, left)
        if verdict.converged or futile or left < 2 * now.thin:
            return replace(now.merged(), stage="done", verdict=verdict)
        now = now.thinned() if now.drawn >= 2 * lengths.DRAWS else now
        more = stopping.more_draws(now.drawn, verdict.shortfall)
        return replace(now, goal=now.drawn + min(more, left // now.thin))

    def _again(self, now: Progress, counts: tuple[int, ...], left: int) -> Progress:
        """From new starts, so that the chains must still find one another."""
        main = self._stage("main", counts, now.noise)
        return replace(
            main,
            goal=min(main.goal, left // main.thin),
            abandoned=(*now.abandoned, now.spent),
            notes=(*main.notes, _RUN_AGAIN),
        )

    def _each_chain(self, now: Progress) -> Iterator[Verdict]:
        shared = now.shared
        for chain in range(self.settings.chains):
            yield self.judge(jax.tree.map(itemgetter([chain]), shared), now)

    def _settled(self, now: Progress) -> tuple[Progress, Verdict]:
        """The draws and their verdict; or the later half's, if chains met only after warm-up."""
        own = now.shared
        verdict, half = self.judge(own, now), now.drawn // (2 * now.stride) * now.stride
        if self.settings.tune is None and stopping.may_have_drifted(verdict, now.drawn - half):
            later = self.judge(jax.tree.map(lambda x: x[:, half:], own), now)
            if stopping.has_drifted(verdict, later):
                return now.without(half), later
        return now, verdict
