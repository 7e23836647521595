"""The noise's scale over time, with the scores integrated out.

At times when the noise is small beside the curves' spread, the scores take up most of it. The
residuals then echo the scale that the scores were drawn with, and a step given them is very short.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nemo_jax.gibbs._moves.noise.profile import Misfit, step_profile
from nemo_jax.gibbs._moves.noise.update import NORMALS
from nemo_jax.gibbs._numerics import batched
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import Observed, grams, moments
from nemo_jax.gibbs._target.noise import row_weights
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Problem, Unevenness
from nemo_jax.gibbs._target.rows import spread_rows
from nemo_jax.gibbs._target.scores import conditional_of
from nemo_jax.gibbs._target.state import State

PERIOD = 3  # sweeps between these steps, each of which costs most of a sweep


def marginal_profile(
    random: Randomness, state: State, problem: Problem, observed: Observed
) -> tuple[State, Observed]:
    """The scores are left out of date. The observations come back with their new weights."""
    model, own = problem.uneven, random.fork(NORMALS)
    assert model is not None

    def moved() -> tuple:
        new = _step(own, state, problem, model, observed)
        return new.noise, new.sigma, Observed.of(problem, observed.value, row_weights(new, problem))

    due = model.parts.over_time & (state.sweeps % PERIOD == 0)
    noise, sigma, observed = lax.cond(due, moved, lambda: (state.noise, state.sigma, observed))
    return state._replace(noise=noise, sigma=sigma), observed


def _step(
    random: Randomness, state: State, problem: Problem, model: Unevenness, observed: Observed
) -> State:
    """Sums are of the present residuals, so that no large terms cancel when the noise is tiny."""
    loadings, deviations = state.loadings, state.deviations
    residual = observed.value - linear_predictor(state, problem)
    pull = observed.precision(state, problem) * residual
    cells = observed.evidence._replace(
        bands=observed.evidence.bands / state.sigma**2, linear=spread_rows(problem, pull)
    )
    squares = problem.total(jnp.zeros_like(model.at_point).at[model.nearest].add(pull * residual))

    def misfit(change: Array, jacobian: Array) -> Misfit:
        growth = jnp.exp(-change)  # of each grid point's precision
        reweighted = loadings * growth[:, None]
        precision = grams(cells, loadings * jnp.sqrt(growth)[:, None])
        # The law of the deviations' change from where they are.
        shift = conditional_of(
            problem, precision, reweighted.T @ cells.linear - deviations, 0, None
        )
        summed = problem.total((deviations + shift.mean).sum(-1))
        energy = squares @ growth - 2 * shift.log_likelihood + summed @ shift.sum_precision @ summed

        # The squares that remain at the scores' means, and what their spread adds on average.
        fitted = loadings @ shift.mean
        left = cells.linear - cells.bands[0] * fitted
        remaining = growth * (squares - problem.total((fitted * (cells.linear + left)).sum(-1)))
        [spread] = problem.total(moments(cells, shift.covariance))
        added = (spread * loadings[:, None] * reweighted[..., None]).sum((1, 2))

        # The average information of Gilmour, Thompson and Cullis (1995).
        pulls = jnp.einsum("gkp,gs->kps", reweighted[..., None] * jacobian[:, None], left)
        responses = batched.apply(shift.covariance[:, :, None], pulls)
        absorbed = problem.total((pulls @ responses.mT).sum(0))
        return Misfit(energy, remaining + added, jacobian.T * remaining @ jacobian - absorbed)

    return step_profile(random, state, problem, model, misfit, forced=False)
