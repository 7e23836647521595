"""What a kernel is, and a schedule of them.

As in BlackJAX (Cabezas et al. 2024), three things are kept apart: the position, which a kernel
moves; its tuning parameters, which change in warm-up only; and a report of what happened.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nemo_jax.gibbs._model.position import Parameters, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._numerics.randomness import Randomness

Tuning = dict[str, Array]
"""A kernel's parameters. Those with a last axis over curves have names that end in "_by_curve"."""

# Over-relaxation (Adler 1981): a normal draw's mean overshoots by this share of the way to it.
# Where scores pin the loadings, this speeds them by as much. More would slow their roughness.
OVERSHOOT = 0.6
FRESH_SHARE = (1 - OVERSHOOT**2) ** 0.5  # of the usual sd, that such a draw then has
FEW_NORMALS = 256  # which are made together, in each round of `Repeated`
_RECENCY = 8  # A running mean weights sweep t by t⁷, so that early warm-up is soon forgotten.


class Phase(NamedTuple):
    """Where a sweep lies in its chain."""

    sweeps: Int[Array, ""]  # before this one
    tuned: Float[Array, ""]  # how many of those were warm-up
    tune: Bool[Array, ""]  # whether this one is

    @property
    def gain(self) -> Float[Array, ""]:
        """The step of a Robbins-Monro (1951) recursion; zero after warm-up."""
        return jnp.where(self.tune, 2 * (self.tuned + 10) ** -0.6, 0)

    @property
    def weight(self) -> Float[Array, ""]:
        """Of this sweep in a running mean."""
        return _RECENCY / (self.tuned + _RECENCY)


class Info(NamedTuple):
    """What happened in one use of a kernel. A state holds the sums of these since warm-up."""

    # The mean acceptance probability, for each step size if there are several; NaN if unused.
    acceptance: Float[Array, "*step"]
    # Proposals that were refused because they could not be computed, or that diverged.
    failures: Float[Array, ""]
    seen: Any = None  # whatever else the kernel adapts to. No state keeps it.

    @classmethod
    def of(cls, log_ratios: Float[Array, "attempt *step"]) -> "Info":
        failures = jnp.isnan(log_ratios).sum(dtype=log_ratios.dtype)
        return cls(acceptance(log_ratios).mean(0), failures)


Step = tuple[Position, Info | None]


@dataclass(frozen=True)
class Kernel(ABC):
    """A move that leaves the posterior invariant. Its docstring's first line is for printing."""

    # Identifies its tuning and its reports in a `State`, and so in saved files. A kernel without a
    # label has neither.
    label: ClassVar[str | None] = None
    target_acceptance: ClassVar[float] = 0.4
    largest_log_step: ClassVar[float] = jnp.inf

    @property
    def name(self) -> str | None:
        """The label, and which level or outcome it is for if a schedule may have several."""
        return self.label

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        """NumPy arrays."""
        return {}

    @abstractmethod
    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        """The next position and, if the kernel has a label, a report."""

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """In warm-up, move `log_step` towards the target acceptance rate."""
        change = phase.gain * jnp.nan_to_num(info.acceptance - self.target_acceptance)
        return tuning | {
            "log_step": jnp.minimum(tuning["log_step"] + change, self.largest_log_step)
        }


@dataclass(frozen=True)
class LevelKernel(Kernel):
    """A kernel for the factors of one level."""

    level: int

    @property
    def name(self) -> str | None:
        return self.label and f"{self.label}_{self.level}"


@dataclass(frozen=True)
class Repeated(Kernel):
    """These kernels in turn, several times over."""

    kernels: tuple[Kernel, ...]  # which have no labels, and move the outcomes' parameters alone
    rounds: int

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        def once(
            outcomes: tuple[Parameters, ...], key: Array
        ) -> tuple[tuple[Parameters, ...], None]:
            own = Randomness(key, problem.dtype, problem.axis, FEW_NORMALS)
            moved = position._replace(outcomes=outcomes)
            for kernel in self.kernels:
                moved, _ = kernel.step(own, moved, problem, {}, phase)
            return moved.outcomes, None

        outcomes, _ = jax.lax.scan(
            once, position.outcomes, jax.random.split(random.key(), self.rounds)
        )
        return position._replace(outcomes=outcomes), None


@dataclass(frozen=True)
class Schedule:
    """The kernels of one sweep, in order."""

    kernels: tuple[Kernel, ...]

    def __str__(self) -> str:
        calls = list(map(repr, self.kernels))
        width = max(map(len, calls))
        summaries = [(kernel.__doc__ or "").partition("\n")[0] for kernel in self.kernels]
        lines = zip(calls, summaries, strict=True)
        return "\n".join(f"{call:{width}}  {summary}" for call, summary in lines)
