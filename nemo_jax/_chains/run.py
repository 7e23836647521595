"""One data set's way from a start to a verdict, as a sequence of tasks for the programs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from nemo_jax._chains import plan, selection
from nemo_jax._chains.program import Draw, Shared
from nemo_jax._chains.progress import Progress
from nemo_jax._chains.verdict import Verdict
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.prepare import Prepared
from nemo_jax._errors import SamplingError
from nemo_jax._spec import Settings, Spec
from nemo_jax.gibbs import Problem, State

_SINGLE_PRECISION_BEYOND = 10**7  # numbers kept of the scores

# (draws, factors) -> verdict
Judge = Callable[[Shared, int], Verdict]


class Task(NamedTuple):
    """Advance by these numbers of sweeps, with a draw after each. No numbers: start."""

    counts: tuple[int, ...] = ()
    tune: bool = False


class Run:
    """With `factors="auto"`, a pilot over-fits and selects, and the main stage refits."""

    def __init__(self, spec: Spec, settings: Settings, data: Prepared, judge: Judge, number: int):
        self.spec, self.settings, self.data, self.number = spec, settings, data, number
        self.error: Exception | None = None
        self.judge, self.lengths = judge, plan.lengths(spec, settings, data.frame)
        if isinstance(spec.factors, str):
            self.progress = self._pilot(plan.first_ceiling(spec, data.frame))
        else:
            factors = min(spec.factors, plan.room(data.frame))
            note = (
                f"The data can hold at most {factors} factors, so {factors} were fitted, not "
                f"{spec.factors}."
            )
            self.progress = self._main(factors, factors, (note,) * (factors < spec.factors))

    @property
    def finished(self) -> bool:
        return self.error is not None or self.progress.stage == "done"

    @property
    def problem(self) -> Problem:
        now, settings = self.progress, self.settings
        needs_support = now.stage == "pilot" and self.spec.prior.selection == "support"
        sampler = "blocked" if needs_support else settings.sampler
        problem = plan.problem_for(
            self.spec, self.data, sampler, settings.shards, now.factors, now.capacity
        )
        if self.spec._family.direct or not isinstance(self.spec.factors, str):
            return problem
        return replace(problem, selecting=cast(Any, np.bool_(needs_support)))

    @property
    def seeds(self) -> np.ndarray:
        """A key for each chain, different in each stage."""
        now = self.progress
        path = (self.number, now.factors if now.stage == "pilot" else 0)
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=path)
        return np.stack([own.generate_state(2) for own in sequence.spawn(self.settings.chains)])

    def task(self) -> Task:
        now, problem = self.progress, self.problem
        if now.states is None:
            return Task()
        sweeps = plan.chunk_sweeps(problem)
        if now.sweeps < now.tune:
            return Task((min(sweeps, now.tune - now.sweeps),), tune=True)
        return Task(
            (now.thin,) * min(plan.slots(problem), max(sweeps // now.thin, 1), now.goal - now.drawn)
        )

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
        main = self._main(factors, factors, ())
        if self.spec.prior.selection == "bands":  # their far tails need a full run
            return replace(main, stage="pilot")
        sweeps = self.lengths.pilot
        return replace(main, stage="pilot", tune=sweeps, goal=sweeps, thin=1)

    def _main(self, factors: int, capacity: int, notes: tuple[str, ...]) -> Progress:
        settings, frame = self.settings, self.data.frame
        most = max(plan.most_sweeps(self.spec, settings, frame) // settings.thin, 4)
        return Progress(
            stage="main",
            factors=factors,
            capacity=capacity,
            tune=self.lengths.tune if settings.tune is None else settings.tune,
            thin=settings.thin,
            goal=settings.draws or min(self.lengths.draws, most),
            stride=plan.score_stride(settings, frame, factors),
            notes=notes,
        )

    def _trim(self, draws: Draw, count: int) -> Draw:
        """Drop unused slots and padding, and put subjects in the records' order."""
        now, data = self.progress, self.data
        shared = jax.tree.map(lambda x: x[:, :count].copy(), draws.shared)
        if now.stage == "pilot":
            return Draw(shared, (), ())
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
        imputed = (
            own[:, kept][..., term.missing].astype(
                np.float32 if term.model.family.direct else np.int8
            )
            for own, term in zip(draws.imputed, data.problem.terms, strict=True)
        )
        return Draw(
            shared, tuple(own.astype(np.float32) if many else own for own in scores), tuple(imputed)
        )

    def _select(self, now: Progress) -> Progress:
        spec, frame, [draws] = self.spec, self.data.frame, now.chunks
        if spec.prior.selection == "support":
            factors = selection.by_support(np.concatenate(draws.shared[0].support))
        else:
            loadings = np.concatenate(draws.shared[0].functions)[:, : len(frame.grid), 1:]
            factors = selection.by_bands(loadings.astype(float), trapezoid(frame.points))
        most = plan.most_factors(spec, frame)
        if factors == now.factors < most:
            return self._pilot(min(2 * factors, most))
        note = (
            f"All {factors} factors tried are active, so there may be more. "
            "Prior(max_factors=...) raises the ceiling."
        )
        notes = (note,) * (factors == most < plan.room(frame))
        factors = max(factors, 1) if spec.covariates else factors
        return self._main(
            factors, plan.refit_capacity(spec, self.data, factors, now.capacity), notes
        )

    def _decide(self, now: Progress) -> Progress:
        """Stop, or go on a while, thinning so as to keep between 1,000 and 2,000 draws."""
        if self.settings.draws is not None or self.settings.chains == 1:
            return replace(now.merged(), stage="done")
        left = (
            plan.most_sweeps(self.spec, self.settings, self.data.frame) - (now.sweeps - now.tune)
        ) // now.thin
        own = jax.tree.map(
            lambda *x: np.concatenate(x, 1), *(chunk.shared[0] for chunk in now.chunks)
        )
        verdict = self.judge(own, now.factors)
        if verdict.converged or left < 2:
            return replace(now.merged(), stage="done", verdict=verdict)
        if now.drawn >= 2 * plan.DRAWS:
            now, left = now.thinned(), left // 2
        return replace(now, goal=now.drawn + min(now.drawn // 2, plan.DRAWS // 2, left))
