"""Gaussian noise that is correlated from one row of a curve to the next, as an AR(1) process.

Within a run of rows, e_j = ρ e_(j-1) + √(1 - ρ²) u_j, and at its start e_j = u_j. The innovations u
are independent, and linear in the curve. So the kernels take them as the rows (Prais and Winsten
1954), and the other parts of the noise describe them.
"""

from dataclasses import replace

from jax import lax
from jaxtyping import Array

from nemo_jax._core.data import Outcome
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem


def decorrelated(position: Position, problem: Problem) -> Problem:
    """The problem whose rows are independent under this position's correlations."""
    correlations = [parameters.noise.correlation for parameters in position.outcomes]
    return replace(problem, outcomes=tuple(map(_innovations, problem.outcomes, correlations)))


def _innovations(outcome: Outcome, rho: Array) -> Outcome:
    if outcome.noise is None or outcome.noise.previous is None:
        return outcome
    rows, previous = outcome.rows, outcome.noise.previous
    gain = 1 + previous.linked * (lax.rsqrt(1 - rho**2) - 1)
    innovations = rows._replace(
        stencil=gain * (rows.stencil - rho * previous.stencil),
        value=gain * (rows.value - rho * previous.value),
    )
    return replace(outcome, rows=innovations, recorded=rows)
