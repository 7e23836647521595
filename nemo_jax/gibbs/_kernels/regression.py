"""One outcome's mean, free effects and coefficients of time-varying terms, as one block."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.arrays import join
from nemo_jax.gibbs._kernels.base import Kernel, Phase, Step, Tuning
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.predictor import (
    linear_predictor,
    paths_following,
    paths_precision,
    pull_on,
    rows_evidence,
)
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows
from nemo_jax.gibbs._model.scores import ScoreConditional, integrate_scores, score_coupling
from nemo_jax.gibbs._model.serial import conditional_root
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.alike import map_alike
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_products


class _Likelihood(NamedTuple):
    """For a change in the block: the mean's grid, each free effect's, and the coefficients."""

    precision: Float[Array, "block block"]
    gradient: Float[Array, "block"]
    coupling: Float[Array, "block factor curve"]  # with the last level's scores


class _Prior(NamedTuple):
    roots: Float[Array, "function component grid"]  # of the mean's covariance, and of each effect's
    coefficient_scale: Float[Array, ""]
    whitened: Float[Array, "block"]  # the present values


@dataclass(frozen=True)
class Regression(Kernel):
    """Each outcome's mean, free effects and time-varying terms together, given the scores."""

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        numbers = range(len(problem.outcomes))
        likelihoods = [_likelihood(position, problem, number) for number in numbers]
        followed = {
            i: _with_paths(position, problem, i, likelihoods[i]) for i in problem.with_processes
        }
        likelihoods = [followed[i][0] if i in followed else x for i, x in enumerate(likelihoods)]
        changes = map_alike(
            _draw_change,
            [random.normal(likelihood.gradient.size) for likelihood in likelihoods],
            [likelihood.precision for likelihood in likelihoods],
            [likelihood.gradient for likelihood in likelihoods],
            [_prior(position, problem, number) for number in numbers],
        )
        for number, change in enumerate(changes):
            position = _changed(position, number, change)
            if number in followed:
                position = position.with_outcome(number, paths=followed[number][1](change))
        return position, None


def draw_collapsed(
    random: Randomness, position: Position, problem: Problem, number: int, given: ScoreConditional
) -> tuple[Position, ScoreConditional]:
    """The block with the last level's deviations integrated out, and their conditional after it."""
    typical = position.with_scores(-1, deviations=given.constrain(given.mean, problem))
    precision, gradient, coupling = _likelihood(typical, problem, number)
    fall, lost, regained = integrate_scores(problem, given, coupling)
    prior = _prior(position, problem, number)
    change = _draw_change(
        random.normal(gradient.size), precision + regained - lost, gradient, prior
    )
    given = given._replace(mean=given.mean - jnp.tensordot(change, fall, 1))
    return _changed(position, number, change), given


def _likelihood(position: Position, problem: Problem, number: int) -> _Likelihood:
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    observed, sigma = position.augmented[number], parameters.noise.sigma
    x = problem.design[: 1 + parameters.effects.shape[1]]
    size, weight = len(x) * outcome.points, observed.precision(outcome, sigma)
    residual = observed.value - linear_predictor(position, problem, number)
    loadings = parameters.functions[:, position.columns(len(problem.levels) - 1)]

    evidence = rows_evidence(position, problem, number)
    slopes = spread_rows(outcome, weight * residual) + pull_on(position, problem, number)[1]
    bands = sum_products(x[:, None] * x, evidence.bands) / sigma**2
    bands, gradient = problem.total((bands, sum_products(x, slopes).ravel()))
    precision = jax.vmap(jax.vmap(banded.densify))(bands).swapaxes(1, 2).reshape(size, size)
    coupling = x[:, None, None] * score_coupling(loadings, sigma, evidence)
    coupling = coupling.reshape(size, *coupling.shape[2:])
    if not outcome.terms:
        return _Likelihood(precision, gradient, coupling)

    design = _term_design(position, problem, number)
    weighted = design * weight
    on_grid = spread_rows(outcome, weighted)
    cross, among_terms, on_terms = problem.total(
        ((x @ on_grid.mT).reshape(-1, size), sum_products(design, weighted), weighted @ residual)
    )
    return _Likelihood(
        jnp.block([[precision, cross.T], [cross, among_terms]]),
        jnp.append(gradient, on_terms),
        jnp.concatenate([coupling, loadings.T @ on_grid]),
    )


def _with_paths(
    position: Position, problem: Problem, number: int, given: _Likelihood
) -> tuple[_Likelihood, Callable[[Array], Array]]:
    """The likelihood if the serial processes follow, and the paths that go with a change.

    They follow the functions as in `Follow`, and the terms as each curve's own rows would have it.
    """
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    observed, variance = position.augmented[number], parameters.noise.sigma**2
    x, (following, _) = (
        problem.design[: 1 + parameters.effects.shape[1]],
        paths_following(position, problem, number),
    )
    size, precision = len(x) * outcome.points, paths_precision(position, problem, number)
    taken = linalg.identity(following.kept) - following.kept
    pulls = banded.multiply(precision[..., None], parameters.paths)  # Pz

    def kept(columns: Array) -> Array:
        return (following.kept.T @ columns.reshape(len(x), outcome.points, -1)).reshape(size, -1)

    products, on_functions = problem.total(
        (sum_products(x, x), (sum_products(x, pulls) @ taken).ravel())
    )
    curvature = kept(kept(given.precision[:size, :size]).T)
    curvature += jnp.kron(products, following.common / variance)
    gradient = kept(given.gradient[:size])[:, 0] + on_functions
    response = jnp.zeros((outcome.points, 0, problem.counted.size), problem.dtype)
    if outcome.terms:
        weight = observed.precision(outcome, parameters.noise.sigma)
        on_grid = spread_rows(outcome, weight * _term_design(position, problem, number)).swapaxes(
            0, 1
        )
        root = conditional_root(precision, observed.evidence.bands / variance)[:, :, None]
        response = banded.backward(root, banded.forward(root, on_grid))
        residual = observed.value - linear_predictor(position, problem, number)
        unbalanced = spread_rows(outcome, weight * residual) - pulls
        cross, lost, on_terms = problem.total(
            (
                jnp.einsum("ps,gks->pgk", x, banded.multiply(precision[..., None, None], response)),
                jnp.einsum("gks,gls->kl", on_grid, response),
                jnp.einsum("gks,gs->k", response, unbalanced),
            )
        )
        cross, among_terms = cross.reshape(size, -1), given.precision[size:, size:] - lost
        curvature = jnp.block([[curvature, cross], [cross.T, among_terms]])
        gradient = jnp.append(gradient, given.gradient[size:] - on_terms)

    def paths(change: Array) -> Array:
        of_functions = taken @ change[:size].reshape(len(x), -1).T @ x
        return parameters.paths - of_functions - jnp.tensordot(change[size:], response, (0, 1))

    return given._replace(precision=curvature, gradient=gradient), paths


def _term_design(
    position: Position, problem: Problem, number: int
) -> Float[Array, "coefficient row"]:
    outcome = problem.outcomes[number]
    terms = zip(outcome.terms, position.imputed, strict=True)
    return jnp.concatenate([term.design(outcome.rows, x.values) for term, x in terms])


def _prior(position: Position, problem: Problem, number: int) -> _Prior:
    parameters, prior = position.outcomes[number], problem.outcomes[number].prior
    mean = parameters.basis(prior.mean, MEAN)
    whitened = (
        mean.whiten(parameters.functions[:, MEAN]),
        prior.effects.whiten(parameters.effects.T),
        parameters.coefficients / prior.coefficient_scale,
    )
    roots = jnp.stack([mean.root] + [prior.effects.root] * parameters.effects.shape[1])
    return _Prior(roots, prior.coefficient_scale, jnp.concatenate(whitened, None))


def _draw_change(normal: Array, precision: Array, gradient: Array, prior: _Prior) -> Array:
    """The draw is made in whitened coordinates, where the prior's precision is I."""
    count, points, _ = prior.roots.shape

    def multiply(roots: Array, columns: Array) -> Array:
        """By the block diagonal of these roots and the coefficients' prior sd."""
        functions, coefficients = columns[: count * points], columns[count * points :]
        functions = (roots @ functions.reshape(count, points, -1)).reshape(functions.shape)
        return join([functions, prior.coefficient_scale * coefficients])

    drawn = linalg.gaussian(
        multiply(prior.roots, multiply(prior.roots, precision).T) + linalg.identity(precision),
        multiply(prior.roots, gradient[:, None])[:, 0] - prior.whitened,
        normal,
    )
    return multiply(prior.roots.mT, drawn[:, None])[:, 0]


def _changed(position: Position, number: int, change: Float[Array, "block"]) -> Position:
    old = position.outcomes[number]
    points, end = len(old.functions), len(old.functions) + old.effects.size
    on_mean, on_effects, on_terms = change[:points], change[points:end], change[end:]
    return position.with_outcome(
        number,
        functions=old.functions.at[:, MEAN].add(on_mean),
        effects=old.effects + on_effects.reshape(old.effects.T.shape).T,
        coefficients=old.coefficients + on_terms,
    )
