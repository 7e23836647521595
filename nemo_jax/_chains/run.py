"""One data set's way from a start to a verdict, as a sequence of tasks for the programs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from nemo_jax._chains import plan, selection
from nemo_jax._chains.carry import carry_over
from nemo_jax._chains.program import Draw, Shared
from nemo_jax._chains.progress import Progress
from nemo_jax._chains.verdict import Verdict
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.prepare import Prepared
from nemo_jax._errors import SamplingError
from nemo_jax._spec import Settings, Spec
from nemo_jax.gibbs import Problem, State

_SINGLE_PRECISION_BEYOND = 10**7  # numbers kept of the scores

Judge = Callable[[Shared, Progress], Verdict]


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
        self.choosing = isinstance(spec.factors, str)
        factors = (plan.first_ceiling if self.choosing else plan.most_factors)(spec, data.frame)
        stage = self._pilot if self.choosing or "auto" in data.frame.noise else self._main
        self.progress = stage(factors)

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
        problem = plan.problem_for(
            self.spec, self.data, sampler, settings.shards, now.factors, now.capacity, now.noise
        )
        if self.spec._family.direct or not self.choosing:
            return problem
        return replace(problem, selecting=cast(Any, np.bool_(needs_support)))

    @property
    def seeds(self) -> np.ndarray:
        """A key for each chain, different in each stage."""
        now = self.progress
        path = (self.number, now.factors + 1 if now.stage == "pilot" else 0)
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
        common = [states, *(z.model for z in states.imputed)]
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

    def _pilot(self, factors: int) -> Progress:
        main = replace(self._main(factors), stage="pilot")
        if self.spec.prior.selection == "bands":  # their far tails need a full run
            return main
        return replace(main, tune=self.lengths.pilot_tune, goal=self.lengths.pilot_draws, thin=1)

    def _main(self, factors: int) -> Progress:
        settings, frame = self.settings, self.data.frame
        most = max(plan.most_sweeps(self.spec, settings, frame) // settings.thin, 4)
        return Progress(
            stage="main",
            factors=factors,
            capacity=factors,
            tune=self.lengths.tune if settings.tune is None else settings.tune,
            thin=settings.thin,
            goal=settings.draws or min(self.lengths.draws, most),
            stride=plan.score_stride(settings, frame, factors),
            noise=tuple(map(bool, frame.noise)) * any(frame.noise),
            notes=self._notes(factors),
        )

    def _notes(self, factors: int) -> tuple[str, ...]:
        spec, frame = self.spec, self.data.frame
        if not isinstance(spec.factors, str) and factors < spec.factors:
            return (
                f"The data can hold at most {factors} factors, so {factors} were fitted, not "
                f"{spec.factors}.",
            )
        if self.choosing and factors == plan.most_factors(spec, frame) < plan.room(frame):
            return (
                f"All {factors} factors tried are active, so there may be more. "
                "Prior(max_factors=...) raises the ceiling.",
            )
        return ()

    def _trim(self, draws: Draw, count: int) -> Draw:
        """Drop unused slots and padding, and put subjects in the records' order."""
        now, data = self.progress, self.data
        shared = jax.tree.map(lambda x: x[:, :count].copy(), draws.shared)
        if now.stage == "pilot":
            return Draw(shared, (), (), ())
        kept = slice(-now.drawn % now.stride, count, now.stride)
        many = (
            self.settings.chains * plan.DRAWS * data.positions.size * now.factors
            > _SINGLE_PRECISION_BEYOND
        )
        sizes = (now.factors, *(term.model.factors for term in data.problem.terms))
        scores = (
            own[:, kept, :size][..., data.positions]
            for own, size in zip(draws.scores, sizes, strict=True)
        )
        scales = (draws.scales[0][:, kept][..., data.positions],) if any(now.noise[2:]) else ()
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
        spec, frame, draws = self.spec, self.data.frame, now.chunks[0].shared[0]
        factors = self._count(draws) if self.choosing else now.factors
        if factors == now.factors < plan.most_factors(spec, frame):
            return self._pilot(plan.ceiling(spec, frame, 2 * factors))
        if spec.covariates and not frame.free_effects:
            factors = max(factors, 1)
        main = self._main(factors)
        if (uneven := self.data.problem.uneven) is not None:
            shown = zip(frame.noise, selection.noise_parts(draws, uneven), strict=True)
            main = replace(main, noise=tuple(own is True or seen for own, seen in shown))
        if plan.keeps_program(spec, self.data, factors, now.capacity, any(main.noise)):
            main = replace(main, capacity=now.capacity)
        elif not any(main.noise):
            main = replace(main, noise=())
        if self.settings.sampler == "paper" or spec.prior.selection == "bands":
            return main  # the paper refits from the start
        tune = self.lengths.retune if self.settings.tune is None else self.settings.tune
        return replace(main, tune=tune, states=carry_over(now.states, self._problem(main)))

    def _count(self, draws: Shared) -> int:
        if self.spec.prior.selection == "support":
            return selection.by_support(np.concatenate(draws.support))
        frame = self.data.frame
        loadings = np.concatenate(draws.functions)[:, : len(frame.grid), 1:]
        return selection.by_bands(loadings.astype(float), trapezoid(frame.points))

    def _decide(self, now: Progress) -> Progress:
        """Stop, or go on a while, thinning so as to keep at most 2,000 draws."""
        if self.settings.draws is not None or self.settings.chains == 1:
            return replace(now.merged(), stage="done")
        left = (
            plan.most_sweeps(self.spec, self.settings, self.data.frame) - (now.sweeps - now.tune)
        ) // now.thin
        own = jax.tree.map(
            lambda *x: np.concatenate(x, 1), *(chunk.shared[0] for chunk in now.chunks)
        )
        verdict = self.judge(own, now)
        if verdict.converged or left < 2:
            return replace(now.merged(), stage="done", verdict=verdict)
        if now.drawn >= 2 * plan.DRAWS:
            now, left = now.thinned(), left // 2
        return replace(
            now, goal=now.drawn + min(plan.more_draws(now.drawn, verdict.shortfall), left)
        )
