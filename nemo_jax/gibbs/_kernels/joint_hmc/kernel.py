"""A Hamiltonian trajectory of one outcome's functions and scores, for links and censored values.

Auxiliary variables pin the predictor when events are rare or separated, so this kernel does without
them. Its mass is the priors' precision plus the likelihood's average curvature. The true likelihood
decides acceptance, so a poor mass costs speed only. Endpoints keep their own functions, and
their likelihoods act on the scores.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels import hamiltonian
from nemo_jax.gibbs._kernels.base import Info, Phase, Step, Tuning
from nemo_jax.gibbs._kernels.hamiltonian import Hamiltonian, along
from nemo_jax.gibbs._kernels.identification import AtAnyNu, towards
from nemo_jax.gibbs._kernels.joint_hmc.curvature import Curvature
from nemo_jax.gibbs._kernels.joint_hmc.unknowns import Unknowns
from nemo_jax.gibbs._kernels.joint_hmc.whitening import JointWhitening
from nemo_jax.gibbs._model.likelihood import likelihood_parameters, log_likelihood_and_slopes
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.predictor import linear_predictor, pull_on
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.rows import read_rows, spread_rows
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_products

# Three quarters of a turn. Separated outcomes leave curved ridges, which shorter ones creep along.
LENGTH, MOST_STEPS = 4.7, 48
# The information costs half a sweep. Once the means have settled, it is renewed only now and then.
_SETTLED, _RENEWAL = 30, 5  # warm-up sweeps


class _Gradient(NamedTuple):
    log_density: Float[Array, ""]
    on_functions: Float[Array, "grid function"]
    on_parameters: Float[Array, "parameter"]
    on_deviations: Float[Array, "factor curve"]


def _evaluate(
    unknowns: Unknowns,
    position: Position,
    problem: Problem,
    offset: Array | float,
    with_density: Array,
) -> _Gradient:
    """The likelihood and the deviations' prior. The log density is right only if asked for."""
    outcome, weights = problem.outcomes[0], unknowns.multipliers(problem)
    rows, family = outcome.rows, outcome.family
    given = likelihood_parameters(
        position.outcomes[0]._replace(nuisance=unknowns.nuisance), outcome
    )
    where = rows.value, read_rows(rows, unknowns.functions @ weights) + offset, given
    log_likelihood = lax.cond(
        with_density,
        lambda: family.log_likelihood(*where) @ rows.present,
        lambda: jnp.zeros((), problem.dtype),
    )
    on_curves = spread_rows(outcome, family.slope(*where) * rows.present)
    if position.pulls:
        pulled, slopes = pull_on(unknowns.into(position), problem, 0)
        log_likelihood, on_curves = log_likelihood + pulled, on_curves + slopes
    on_deviations = unknowns.loadings.T @ on_curves - unknowns.deviations
    here = position.with_scores(-1, deviations=unknowns.deviations)
    for number in problem.endpoints:
        value, slopes = log_likelihood_and_slopes(here, problem, number)
        loadings = here.outcomes[number].functions[:, here.columns(len(here.levels) - 1)]
        log_likelihood, on_deviations = log_likelihood + value, on_deviations + loadings.T @ slopes
    sums = (
        log_likelihood - (unknowns.deviations**2).sum() / 2,
        sum_products(on_curves, weights),
        family.hmc_slopes(*where) @ rows.present,
    )
    return _Gradient._make((*problem.total(sums), on_deviations))


def _constraints(references: Float[Array, "grid factor"]) -> Float[Array, "function grid pair"]:
    """The linear functionals that stay at zero while the loadings face these references."""
    factors = references.shape[1]
    first, second = np.triu_indices(factors, 1)
    is_constrained = np.arange(factors + 1)[:, None, None] == second + 1
    return jnp.where(is_constrained, references[:, first], 0)


def _curvature(tuning: Tuning) -> Curvature:
    return Curvature._make(tuning[name] for name in Curvature._fields)


@dataclass(frozen=True)
class JointHMC(Hamiltonian):
    """A Hamiltonian trajectory of the mean, loadings and scores, without auxiliary variables."""

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return super().initial_tuning(problem) | Curvature.zeros(problem)

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        outcome, parameters = problem.outcomes[0], position.outcomes[0]
        level, factors = len(problem.levels) - 1, problem.levels[-1].factors
        curvature, old, identified = _curvature(tuning), position, None
        if factors:
            references, loadings = curvature.references(problem), Unknowns.of(position).loadings
            identified = AtAnyNu(random, problem.without_endpoints(), level, loadings, references)
            position = position.rotated(level, identified.rotation)
        start = Unknowns.of(position)
        priors = (
            parameters.basis(outcome.prior.mean, MEAN),
            parameters.basis(outcome.prior.loadings, -1),
        )
        constraints = _constraints(references) if factors > 1 else None
        whitening = JointWhitening(start, problem, curvature, priors, constraints)
        offset: Array | float = 0.0  # the rest of the predictor
        if (
            outcome.terms
            or parameters.effects.size
            or parameters.paths.size
            or problem.factors > factors
        ):
            rest = start._replace(functions=jnp.zeros_like(start.functions)).into(position)
            offset = linear_predictor(rest, problem, 0)
        size = jnp.exp(tuning["log_step"] + random.normal() / 5)
        steps = (
            jnp.ceil(LENGTH / jnp.exp(tuning["log_step"])).clip(max=MOST_STEPS).astype(jnp.int32)
        )

        def evaluate(q: Any, is_end: Array) -> tuple[Unknowns, Array, Any]:
            unknowns, white = whitening.at(q)
            log_density, gradient, on_parameters, on_deviations = _evaluate(
                unknowns, position, problem, offset, is_end
            )
            if identified is not None:
                log_jacobian, log_penalty, on_loadings = identified.steer(unknowns.loadings)
                log_density = log_density + log_jacobian + log_penalty
                gradient = gradient.at[:, 1:].add(on_loadings)
            force = whitening.force(jnp.append(gradient.T, on_parameters), on_deviations, white)
            return unknowns, white @ white / 2 - log_density, force

        def kinetic(momentum: Any) -> Array:
            return ((momentum.functions**2).sum() + problem.total((momentum.scores**2).sum())) / 2

        momentum = whitening.momentum(random)
        has_mass = (curvature.functions != 0).any()  # not before the first sweep of warm-up
        end, log_ratio = hamiltonian.leapfrog(
            evaluate,
            lambda q, momentum, force: (along(q, size, momentum), momentum),
            start=(jax.tree.map(jnp.zeros_like, momentum), momentum),
            blank=(start, jnp.zeros_like(size)),
            half_step=size / 2,
            steps=jnp.where(has_mass, steps, -1),
            kinetic=kinetic,
        )
        accept = has_mass & (log_ratio + random.exponential() > 0)
        position = end.into(position)
        if identified is not None:
            accept &= identified.holds(end.loadings)
            position = position.rotated(level, identified.back(end.loadings))
        return choose(accept, position, old), hamiltonian.report(log_ratio)

    def adapt(
        self, tuning: Tuning, info: Info, position: Position, problem: Problem, phase: Phase
    ) -> Tuning:
        """The curvature goes into a running mean that forgets early warm-up."""
        old = _curvature(tuning)
        is_due = (phase.tuned < _SETTLED) | (phase.tuned % _RENEWAL == _RENEWAL - 1)

        def updated() -> Curvature:
            rotated = position
            if problem.levels[-1].factors:
                rotation = towards(old.references(problem), Unknowns.of(position).loadings)
                rotated = position.rotated(len(problem.levels) - 1, rotation)
            here = old.at(rotated, problem)
            new = jax.tree.map(lambda a, b: a + phase.weight * (b - a), old, here)
            information = lax.cond(
                is_due, lambda: new.marginal_information(problem), lambda: old.information
            )
            return new._replace(information=information)

        tuning = super().adapt(tuning, info, position, problem, phase)
        return tuning | lax.cond(phase.tune, updated, lambda: old)._asdict()
