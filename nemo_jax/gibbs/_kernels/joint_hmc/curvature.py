"""The likelihood's Gauss-Newton curvature, averaged over warm-up, from which the mass is made.

The curvature at the average would not do: a subject informs only while it is near a category's
edge, and that is seldom its average.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Evidence
from nemo_jax._core.matrices import apply, invert
from nemo_jax.gibbs._kernels.joint_hmc.unknowns import Unknowns
from nemo_jax.gibbs._model.evidence import grams, together
from nemo_jax.gibbs._model.likelihood import row_curvatures, smoothed_predictor
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import spread_rows, weighted_bands
from nemo_jax.gibbs._model.scores import integrate_scores, score_coupling
from nemo_jax.gibbs._model.statistics import Statistics
from nemo_jax.gibbs._numerics import linalg


class Curvature(NamedTuple):
    """The axis "all" runs along each function's grid in turn, then the family's parameters."""

    loadings: Float[Array, "grid factor"]  # where the chain was, on average
    functions: Float[Array, "all all"]
    coupling_by_curve: Float[Array, "all factor curve"]
    scores_by_curve: Float[Array, "factor factor curve"]
    information: Float[Array, "all all"]  # about the functions, with the scores integrated out

    @staticmethod
    def zeros(problem: Problem) -> dict[str, np.ndarray]:
        outcome = problem.outcomes[0]
        factors = problem.levels[-1].factors
        curves = problem.counted.size
        size = outcome.points * (factors + 1) + len(outcome.family.hmc_prior_sds)
        shapes = (
            (outcome.points, factors),
            (size, size),
            (size, factors, curves),
            (factors, factors, curves),
            (size, size),
        )
        return dict(zip(Curvature._fields, map(np.zeros, shapes), strict=True))

    def at(self, position: Position, problem: Problem) -> "Curvature":
        """At this position. The information stays as it is."""
        unknowns, outcome, level = (
            Unknowns.of(position),
            problem.outcomes[0],
            len(problem.levels) - 1,
        )
        rows, family, size = outcome.rows, outcome.family, unknowns.functions.size

        def evidence_of(number: int) -> Evidence:
            own = problem.outcomes[number]
            bands = weighted_bands(own, row_curvatures(position, problem, number))
            return own.evidence._replace(bands=bands)

        evidence = together(evidence_of(0), position.pulls[0]) if position.pulls else evidence_of(0)
        weights = unknowns.multipliers(problem)
        bands = Statistics.of(problem, evidence, 1.0, weights).bands
        functions = (
            jax.vmap(jax.vmap(banded.densify, 2), 2)(bands).swapaxes(1, 2).reshape(size, size)
        )
        coupling = weights[:, None, None] * score_coupling(unknowns.loadings, 1.0, evidence)
        coupling = coupling.reshape(size, *unknowns.deviations.shape)
        if family.hmc_prior_sds:
            where = smoothed_predictor(position, problem, 0)
            with_predictor, among_parameters = family.hmc_curvature(*where)
            on_curves = spread_rows(outcome, with_predictor * rows.present)
            cross, among_parameters = problem.total(
                ((weights @ on_curves.mT).reshape(-1, size), among_parameters @ rows.present)
            )
            functions = jnp.block([[functions, cross.T], [cross, among_parameters]])
            coupling = jnp.concatenate([coupling, unknowns.loadings.T @ on_curves])
        scores = grams(evidence, unknowns.functions)[1:, 1:]
        for number in problem.endpoints if len(scores) else ():
            loadings = position.outcomes[number].functions[:, position.columns(level)]
            scores += grams(evidence_of(number), loadings)
        return Curvature(unknowns.loadings, functions, coupling, scores, self.information)

    def references(self, problem: Problem) -> Float[Array, "grid factor"]:
        """The dual basis of the average loadings, weighting each time by what the data say."""
        weighted = problem.total(self.coupling_by_curve[: len(self.loadings)].sum(-1))
        gram = weighted.T @ self.loadings
        return jnp.linalg.solve(gram + jnp.diag(gram.diagonal() == 0), weighted.T).T

    def marginal_information(self, problem: Problem) -> Float[Array, "all all"]:
        """The curvature in the functions that remains once the scores have followed them."""
        covariances = ScoreCovariances(self, problem)
        _, lost, regained = integrate_scores(problem, covariances, self.coupling_by_curve)
        return self.functions - lost + regained


class ScoreCovariances:
    """How the deviations vary given the functions under a `Curvature`, with their sum held."""

    def __init__(self, curvature: Curvature, problem: Problem):
        self.problem = problem
        covariance, root, _ = invert(curvature.scores_by_curve)
        self.covariance, self.roots = covariance * problem.counted, root * problem.counted
        summed = problem.total(self.covariance.sum(-1))
        self.sum_precision = linalg.inverse(summed)[0]

    def hold_sum(self, change: Float[Array, "factor curve"]) -> Array:
        multiplier = self.sum_precision @ self.problem.total(change.sum(-1))
        return change - apply(self.covariance, multiplier[:, None])

    def hold_sum_transposed(self, gradient: Float[Array, "factor curve"]) -> Array:
        summed = self.problem.total(apply(self.covariance, gradient).sum(-1))
        return gradient - (self.sum_precision @ summed)[:, None]
