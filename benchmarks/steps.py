"""A sweep's kernels one at a time: how long each takes, and how many steps in sequence it has."""

import time
from dataclasses import replace
from typing import Any

import jax
from jax.extend import core

from nemo_jax import gibbs
from nemo_jax.gibbs._kernels.augment import Augment
from nemo_jax.gibbs._kernels.base import Schedule

REPEATS = 300
_HEAVY = {"dot_general", "cholesky", "triangular_solve", "scatter-add", "custom_vmap_call"}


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
    """Each kernel is timed with the auxiliary variables and statistics that it needs."""
    key = jax.random.key(0)
    state, kernels, rows = jax.jit(gibbs.init)(key, problem), problem.schedule.kernels, []
    sweeps = {type(x).__name__: (Augment(), x) for x in kernels if x != Augment()}
    for name, chosen in (sweeps | {"whole sweep": kernels}).items():

        def once(i: Any, given: tuple) -> tuple:
            end = gibbs.step(jax.random.fold_in(key, i), *given)
            return end._replace(diagnostics=given[0].diagnostics | end.diagnostics), given[1]

        given = state, replace(problem, schedule=Schedule(chosen))
        repeated = jax.jit(lambda given, once=once: jax.lax.fori_loop(0, REPEATS, once, given)[0])
        program = repeated.lower(given).compile()
        began = time.perf_counter()
        jax.block_until_ready(program(given))
        milliseconds = 1000 * (time.perf_counter() - began) / REPEATS
        steps = sequential_steps(jax.make_jaxpr(once)(0, given).jaxpr, problem.factors)
        rows.append({"move": name, "ms, one chain alone": milliseconds, "steps in sequence": steps})
    return rows
