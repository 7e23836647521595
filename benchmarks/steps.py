"""The sweep's moves one at a time: how long each takes, and how many steps in sequence it has."""

import time
from typing import Any

import jax
from jax.extend import core

from nemo_jax import gibbs
from nemo_jax.gibbs import _blocked, _functions, _observe, _rescale, _rotate, _shared
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._statistics import statistics

REPEATS = 300
_HEAVY = {"dot_general", "cholesky", "triangular_solve", "scatter-add", "custom_vmap_call"}

MOVES = {
    "scores": lambda noise, s, p, _: _blocked.draw_linear(noise, s, p, None, p.evidence)[0],
    "rotations": lambda noise, s, p, _: _rotate.rotate(noise, s, p),
    "scale": lambda noise, s, p, _: _rescale.rescale(noise, s, p),
    "statistics and functions": lambda noise, s, p, _: _functions.draw_functions(
        noise, s, p, statistics(s, p, p.evidence), False
    ),
    "shared hyperparameters": lambda noise, s, p, sums: _shared.draw_shared(
        noise, s, p, sums, False
    ),
    "noise": lambda noise, s, p, _: _observe.draw_sigma(noise, s, p),
    "whole sweep": lambda noise, s, p, _: gibbs.step(noise.key(), s, p),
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
            return move(Noise(jax.random.fold_in(key, i), given[1], 500), *given), *given[1:]

        given = (state, problem, sums)
        repeated = jax.jit(lambda given, once=once: jax.lax.fori_loop(0, REPEATS, once, given)[0])
        program = repeated.lower(given).compile()
        began = time.perf_counter()
        jax.block_until_ready(program(given))
        milliseconds = 1000 * (time.perf_counter() - began) / REPEATS
        steps = sequential_steps(jax.make_jaxpr(once)(0, given).jaxpr, problem.factors)
        rows.append({"move": name, "ms, one chain alone": milliseconds, "steps in sequence": steps})
    return rows
