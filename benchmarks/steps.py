"""The sweep's moves one at a time: how long each takes, and how many steps in sequence it has."""

import time
from typing import Any

import jax
from jax.extend import core

from nemo_jax import gibbs
from nemo_jax.gibbs._moves.functions import draw_loadings
from nemo_jax.gibbs._moves.rescale import rescale
from nemo_jax.gibbs._moves.rotate import rotate
from nemo_jax.gibbs._moves.shared import draw_shared
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._sweeps.blocked import draw_linear
from nemo_jax.gibbs._target.evidence import Observed
from nemo_jax.gibbs._target.statistics import statistics

REPEATS = 300
_HEAVY = {"dot_general", "cholesky", "triangular_solve", "scatter-add", "custom_vmap_call"}

MOVES = {
    "scores": lambda random, s, p, _: draw_linear(random, s, p, Observed.of(p, p.rows.value, None)),
    "rotations": lambda random, s, p, _: rotate(random, s, p),
    "scale": lambda random, s, p, _: rescale(random, s, p),
    "statistics and loadings": lambda random, s, p, _: draw_loadings(
        random, s, p, statistics(s, p, p.evidence), False
    ),
    "shared hyperparameters": lambda random, s, p, sums: draw_shared(random, s, p, sums, False),
    "noise": lambda random, s, p, _: p.family.finish(random, s, p, p.rows.value, False),
    "whole sweep": lambda random, s, p, _: gibbs.step(random.key(), s, p),
}


def sequential_steps(jaxpr: Any, factors: int) -> int:
    """Matrix products, factorisations, solves and scatters, times the trips of their loops.

    Each is at least one kernel launch on a GPU. Loops without a fixed count run once a factor.
    """
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name in _HEAVY:
            total += 1
            continue
        trips = equation.params.get("length", factors if equation.primitive.name == "while" else 1)
        inner = [sequential_steps(each, factors) for each in core.jaxprs_in_params(equation.params)]
        total += trips * max(inner, default=0)
    return total


def profile(problem: gibbs.Problem) -> list[dict[str, Any]]:
    key = jax.random.key(0, impl="philox4x32")
    state = jax.jit(gibbs.init)(key, problem)
    sums, rows = jax.jit(statistics)(state, problem, problem.evidence), []
    for name, move in MOVES.items():

        def once(i: Any, given: tuple, move: Any = move) -> tuple:
            return move(Randomness(jax.random.fold_in(key, i), given[1], 500), *given), *given[1:]

        given = (state, problem, sums)
        repeated = jax.jit(lambda given, once=once: jax.lax.fori_loop(0, REPEATS, once, given)[0])
        program = repeated.lower(given).compile()
        began = time.perf_counter()
        jax.block_until_ready(program(given))
        milliseconds = 1000 * (time.perf_counter() - began) / REPEATS
        steps = sequential_steps(jax.make_jaxpr(once)(0, given).jaxpr, problem.factors)
        rows.append({"move": name, "ms, one chain alone": milliseconds, "steps in sequence": steps})
    return rows
