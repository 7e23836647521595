"""The subjects whom late entry hides.

A late entrant's likelihood is divided by P, the chance that one with its covariates lives to its
entry. But 1/P = Σ (1 - P)ᵏ. So it is as if others had been drawn from the population until one
lived so long, and the k before had had the event unseen. Given those, nothing is truncated (Rao,
Lin and Dunson 2016).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nemo_jax._core.arrays import log_sigmoid
from nemo_jax.gibbs._kernels.base import Info, Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.hazard import Reading
from nemo_jax.gibbs._model.position import Hidden, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import PerUnit
from nemo_jax.gibbs._numerics.randomness import Randomness


class _Subjects(NamedTuple):
    source: Int[Array, "curve"]
    deviations: PerUnit
    stamina: Float[Array, "curve"]  # The event comes when the cumulative hazard reaches this.


@dataclass(frozen=True)
class HiddenSubjects(Kernel):
    """The subjects who had the event too early to enter, drawn anew from the population.

    Those who find no room are left out, which is counted as a failure.
    """

    label = "endpoint_hidden"

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        entrants = _Entrants(position, problem)
        places, real = jnp.arange(problem.counted.size, dtype=jnp.int32), problem.counted > 0
        own = position.levels[-1].deviations * problem.counted
        start = _Subjects(places, own, jnp.zeros_like(problem.counted))

        def goes_on(state: tuple) -> Array:
            _, filled, waiting, _ = state
            return waiting.any() & (filled <= places.size)

        def next_round(state: tuple) -> tuple:
            subjects, filled, waiting, key = state
            key, own = jax.random.split(key)
            drawn, are_hidden, waiting = entrants.candidates(own, waiting)
            where = jnp.where(are_hidden, filled + jnp.cumsum(are_hidden) - 1, places.size)
            subjects = jax.tree.map(
                lambda old, new: old.at[..., where].set(new, mode="drop"), subjects, drawn
            )
            return subjects, filled + are_hidden.sum(), waiting, key

        state = start, real.sum(), entrants.hazard.before.any(0), random.shard_key()
        subjects, filled, _, _ = lax.while_loop(goes_on, next_round, state)
        counted = (places < filled).astype(problem.dtype)
        trials, events = entrants.histories(subjects, counted - problem.counted)
        position = position.with_scores(-1, deviations=subjects.deviations)
        failed = jnp.sign(problem.total((filled > places.size).astype(problem.dtype)))
        hidden = Hidden(subjects.source, counted, trials, events)
        return position._replace(hidden=hidden), Info(1 - failed, failed)


class _Entrants:
    """The real subjects, each as the population that it was the first of to live to its entry."""

    def __init__(self, position: Position, problem: Problem):
        self.deviations = jnp.zeros_like(position.levels[-1].deviations)
        reading = Reading.of(position.with_scores(-1, deviations=self.deviations), problem)
        self.hazard, self.loadings = reading.hazard, reading.last_loadings(problem)
        self.expected = reading.functions @ reading.weights + self.hazard.offsets[:, None]

    def candidates(
        self, key: Array, waiting: Bool[Array, "curve"]
    ) -> tuple[_Subjects, Bool[Array, "curve"], Bool[Array, "curve"]]:
        """As many as there are curves, shared out among those who still wait for a survivor.

        The other results mark the candidates that are hidden subjects, and who waits after them.
        """
        size, dtype = waiting.size, self.deviations.dtype
        places, count = jnp.arange(size), waiting.sum()
        turn = places // (size // count)
        source = jnp.flatnonzero(waiting, size=size)[turn].astype(jnp.int32)
        random = Randomness(key, dtype, reserve=self.deviations.size + 2 * size)
        drawn = _Subjects(source, random.normal(*self.deviations.shape), random.exponential(size))
        rates, steps = self._rates(drawn)
        lives = (turn < count) & ((rates * steps).sum(0) <= drawn.stamina)
        first = jax.ops.segment_min(jnp.where(lives, places, size), source, size)
        return drawn, (turn < count) & (places < first[source]), waiting & (first >= size)

    def histories(self, subjects: _Subjects, wanted: Float[Array, "curve"]) -> tuple[Array, Array]:
        """Their trials and their events. The trials are independent, so any order will do."""
        rates, steps = self._rates(subjects)
        earlier = jnp.tril(jnp.ones((len(rates),) * 2, rates.dtype), -1) @ (rates * steps)
        reached = (subjects.stamina - earlier) / jnp.maximum(rates, jnp.finfo(rates.dtype).tiny)
        trials, events = jnp.clip(jnp.floor(reached), 0, steps), (reached >= 0) & (reached < steps)
        causes, pieces, *rest = self.hazard.trials.shape
        in_first = jnp.eye(pieces, 1, dtype=rates.dtype)[..., None] * wanted
        return trials.reshape(causes, 1, *rest) * in_first, events.reshape(
            causes, 1, *rest
        ) * in_first

    def _rates(self, subjects: _Subjects) -> tuple[Array, Array]:
        """The hazard of one step, and the steps before entry: (cause × interval, curve) each."""
        log_odds = self.expected[..., subjects.source] + self.loadings @ subjects.deviations
        steps = jnp.broadcast_to(self.hazard.before[:, subjects.source], log_odds.shape)
        return lax.collapse(-log_sigmoid(-log_odds), 0, 2), lax.collapse(steps, 0, 2)
