"""One data set's way from a start to a verdict, as a sequence of tasks for the programs."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from operator import itemgetter
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from nemo_jax._chains import plan, selection, stopping
from nemo_jax._chains.carry import carry_over
from nemo_jax._chains.draws import Draw, Shared
from nemo_jax._chains.progress import Progress
from nemo_jax._chains.verdict import Verdict
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.prepare import Prepared
from nemo_jax._errors import SamplingError
from nemo_jax._spec import Settings, Spec
from nemo_jax.gibbs import Problem, State

_SINGLE_PRECISION_BEYOND = 10**7  # numbers kept of the scores
_RUN_AGAIN = (
    "With fewer factors the chains settled in different modes, so they were run again with more."
)

Judge = Callable[[tuple[Shared, ...], Progress], Verdict]


class Task(NamedTuple):
    """Advance by these numbers of sweeps, with a draw after each. No numbers: start."""

    counts: tuple[int, ...] = ()
    tune: bool = False


class Run:
    """A pilot over-fits whatever is "auto" and selects, and the main stage goes on from there."""

    def __init__(self, spec: Spec, settings: Settings, data: Prepared, judge: Judge, number: int):
        self.spec, self.settings, self.data, self.number = spec, settings, data, number
        self.error: Exception | None = None
        self.judge, self.lengths = judge, plan.lengths(spec, settings, data.frame)
        self.choosing = "auto" in spec._wanted
        piloted = self.choosing or any("auto" in each.noise for each in data.frame.outcomes)
        stage = self._pilot if piloted else self._main
        self.progress = stage(plan.first_ceilings(spec, data.frame))

    @property
    def finished(self) -> bool:
        return self.error is not None or self.progress.stage == "done"

    @property
    def problem(self) -> Problem:
        return self._problem(self.progress)

    def _problem(self, now: Progress) -> Problem:
        settings = self.settings
        needs_support = now.stage == "pilot" and self.spec.prior.selection == "support"
        sampler = "blocked" if needs_support else settings.sampler
        problem = plan.problem_for(self.spec, self.data, sampler, settings.shards, now)
        if plan.is_plain(self.spec, self.data.frame) or not self.choosing:
            return problem
        return replace(problem, selecting=cast(Any, np.bool_(needs_support)))

    @property
    def seeds(self) -> np.ndarray:
        """A key for each chain, different in each stage."""
        now = self.progress
        path = (self.number, sum(now.counts) + 1 if now.stage == "pilot" else 0)
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=path)
        return np.stack([own.generate_state(2) for own in sequence.spawn(self.settings.chains)])

    def task(self, after: int = 0) -> Task:
        """The next one, or the one that follows so many more sweeps, before any decision."""
        now, problem = self.progress, self.problem
        if now.states is None:
            return Task()
        sweeps = plan.chunk_sweeps(problem)
        if now.sweeps + after < now.tune:
            return Task((min(sweeps, now.tune - now.sweeps - after),), tune=True)
        left = (now.remaining - after) // now.thin
        return Task((now.thin,) * min(plan.slots(problem), max(sweeps // now.thin, 1), left))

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
            now = self._select(now.merged()) if now.stage == "pilot" else self._decide(now)
        self.progress = now

    def _pilot(self, counts: tuple[int, ...]) -> Progress:
        main = replace(self._main(counts), stage="pilot")
        if self.spec.prior.selection == "bands":  # their far tails need a full run
            return main
        return replace(main, tune=self.lengths.pilot_tune, goal=self.lengths.pilot_draws, thin=1)

    def _main(self, counts: tuple[int, ...]) -> Progress:
        settings, frame = self.settings, self.data.frame
        most = max(plan.most_sweeps(self.spec, settings, frame) // settings.thin, 4)
        return Progress(
            stage="main",
            **asdict(plan.full_size(frame, counts)),
            tune=self.lengths.tune if settings.tune is None else settings.tune,
            thin=settings.thin,
            goal=settings.draws or min(self.lengths.draws, most),
            stride=plan.score_stride(settings, frame, sum(counts)),
            notes=tuple(self._notes(counts)),
        )

    def _notes(self, counts: tuple[int, ...]) -> Iterator[str]:
        spec, frame = self.spec, self.data.frame
        names = (
            ("factors between visits", "factors between subjects") if frame.owners else ("factors",)
        )
        limits = zip(plan.most_factors(spec, frame), plan.room(frame), strict=True)
        for name, wanted, count, (most, room) in zip(
            names, spec._wanted, counts, limits, strict=True
        ):
            if not isinstance(wanted, str) and count < wanted:
                yield (
                    f"The data can hold at most {count} {name}, so {count} were fitted, "
                    f"not {wanted}."
                )
            elif isinstance(wanted, str) and most <= count < room:
                yield (
                    f"All {count} {name} tried are active, so there may be more. "
                    "Prior(max_factors=...) raises the ceiling."
                )

    def _trim(self, draws: Draw, count: int) -> Draw:
        """Drop unused slots and padding, and put subjects in the records' order."""
        now, data = self.progress, self.data
        shared = jax.tree.map(lambda x: x[:, :count].copy(), draws.shared)
        if now.stage == "pilot":
            return Draw(shared, (), (), ())
        kept = slice(-now.drawn % now.stride, count, now.stride)
        many = (
            self.settings.chains * plan.DRAWS * data.positions.size * now.used.size
            > _SINGLE_PRECISION_BEYOND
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
        spec, frame, shared = self.spec, self.data.frame, now.chunks[0].shared
        counts = tuple(
            self._count(shared[0], columns) if wanted == "auto" else columns.size
            for wanted, columns in zip(spec._wanted, now.columns, strict=False)
        )
        doubled = [
            tried * (1 + (own == tried)) for own, tried in zip(counts, now.counts, strict=True)
        ]
        higher = plan.ceilings(spec, frame, doubled)
        if higher != now.counts and plan.worth_rising(spec, now, np.asarray(shared[0].sigma)):
            return self._pilot(higher)
        if spec.covariates and not frame.free_effects:
            counts = (max(counts[0], 1),)
        main = self._main(counts)
        outcomes = zip(frame.outcomes, self.data.problem.outcomes, shared, strict=False)
        noise = tuple(
            part
            for own, problem, draws in outcomes
            for part in selection.noise_parts(own.noise, draws, problem.uneven)
        )
        main = replace(main, noise=noise * any(noise))
        if plan.keeps_program(spec, self.data, now, main):
            capacities: dict[str, Any] = {
                "capacity": now.capacity,
                "between_capacity": now.between_capacity,
            }
            main = replace(main, noise=noise * bool(now.noise), **capacities)
        if self.settings.sampler == "paper" or spec.prior.selection == "bands":
            return main  # the paper refits from the start
        tune = self.lengths.retune if self.settings.tune is None else self.settings.tune
        return replace(main, tune=tune, states=carry_over(now.states, self._problem(main)))

    def _count(self, draws: Shared, columns: np.ndarray) -> int:
        if self.spec.prior.selection == "support":
            return selection.by_support(np.concatenate(draws.support)[:, columns])
        frame = self.data.frame
        loadings = np.concatenate(draws.functions)[:, : len(frame.grid), 1:]
        return selection.by_bands(loadings.astype(float), trapezoid(frame.points))

    def _decide(self, now: Progress) -> Progress:
        """Stop, start again with more factors, or go on a while, thinning beyond 2,000 draws."""
        spec, settings, frame = self.spec, self.settings, self.data.frame
        if settings.draws is not None or settings.chains == 1:
            return replace(now.merged(), stage="done")
        left = plan.most_sweeps(spec, settings, frame) - now.spent - sum(now.abandoned)
        now, verdict = self._settled(now)
        counts = stopping.one_more(spec, settings, frame, now.counts)
        may_rise = counts != now.counts and len(now.abandoned) < stopping.RESTARTS
        due = may_rise and stopping.PATIENCE <= now.spent < left
        if due and stopping.are_apart(verdict, self._each_chain(now)):
            return self._again(now, counts, left)
        futile = settings.max_sweeps is None and stopping.is_futile(verdict, now, left)
        if verdict.converged or futile or left < 2 * now.thin:
            return replace(now.merged(), stage="done", verdict=verdict)
        now = now.thinned() if now.drawn >= 2 * plan.DRAWS else now
        more = stopping.more_draws(now.drawn, verdict.shortfall)
        return replace(now, goal=now.drawn + min(more, left // now.thin))

    def _again(self, now: Progress, counts: tuple[int, ...], left: int) -> Progress:
        """From new starts, so that the chains must still find one another."""
        main = self._main(counts)
        return replace(
            main,
            noise=now.noise,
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
