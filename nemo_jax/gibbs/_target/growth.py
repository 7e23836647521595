"""How the prior changes when functions grow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State

PerFunction = Float[Array, "function"]


class Growth:
    """How each function's prior, with the Jacobian, changes if it grows by a factor c.

    The change is power · log c - squares · (c² - 1)/2. With `carry`, a learned amplitude grows with
    its function, and the normaliser of a loading's prior given the others changes too, by c^(K-1)
    for small ν. The penalty itself is not included.
    """

    def __init__(self, state: State, problem: Problem, carry: bool):
        index, prior = jnp.arange(problem.factors + 1), problem.prior
        self.state, self.problem, self.carry = state, problem, carry
        self.carried = carry & prior.learn_amplitude[priors.kind(index)]
        counts = (index <= 1) | (not problem.shared)  # a shared amplitude has one prior
        relative = state.amplitude / prior.amplitude[priors.kind(index)]
        self.power = jnp.where(self.carried, counts, problem.across((prior.quadrature > 0).sum()))
        self.squares = problem.across((self._whitened() ** 2).sum(-1))
        if carry:
            self.squares = jnp.where(self.carried, counts * relative**2, self.squares)

    def log_parent(self, log_growth: PerFunction) -> PerFunction:
        """Without the normaliser."""
        return self.power * log_growth - self.squares * jnp.expm1(2 * log_growth) / 2

    def log_prior(self, log_growth: PerFunction) -> PerFunction:
        excess, change = jnp.expm1(2 * log_growth), self.log_parent(log_growth)
        if not self.carry:
            return change
        index = jnp.arange(self.problem.factors + 1)
        reach = jax.vmap(self._reach)(index) * (
            (index[:, None] != index) & (index[:, None] > 0) & (index > 0)
        )
        share = reach / (reach + self.problem.prior.nu_loadings)
        return change + self.carried * jnp.log1p(excess[:, None] * share).sum(-1) / 2

    def apply(self, growth: PerFunction) -> State:
        amplitude = self.state.amplitude * jnp.where(self.carried, growth, 1)
        return self.state._replace(functions=self.state.functions * growth, amplitude=amplitude)

    def _whitened(self) -> Float[Array, "function component"]:
        state, problem = self.state, self.problem

        def whiten(k: priors.Index, functions: Array) -> Array:
            return priors.current_root(state, problem, k).whiten(functions)

        if problem.shared:
            return jnp.concatenate(
                [whiten(0, state.mean[None]), whiten(problem.factors, state.loadings.T)]
            )
        return jax.vmap(whiten)(jnp.arange(problem.factors + 1), state.functions.T)

    def _reach(self, k: Array) -> PerFunction:
        """The prior variance of function k's inner product with each function."""
        root = priors.current_root(self.state, self.problem, k)
        return ((root.coefficients(self.state.functions.T) * root.spreads) ** 2).sum(-1)


def hard_pairs(
    gram: Float[Array, "factor factor"], problem: Problem
) -> Bool[Array, "factor factor"]:
    """The pairs of loadings for which √ν is lost in round-off, as it is in float32."""
    squares = gram.diagonal()
    lost = jnp.outer((100 * jnp.finfo(problem.dtype).eps) ** 2 * squares, squares)
    return ~jnp.eye(problem.factors, dtype=bool) & (lost > problem.prior.nu_loadings)


def penalties(
    state: State, problem: Problem
) -> tuple[Float[Array, "factor factor"], Float[Array, "factor"]]:
    """⟨λ_j, λ_k⟩² / 2ν for each pair, and each loading's number of hard constraints.

    A hard pair's penalty is its limit instead: a point mass at zero, which scales as 1/c when
    either loading grows by c.
    """
    gram = priors.inner_products(state.loadings, problem)
    hard = hard_pairs(gram, problem)
    soft = ~jnp.eye(problem.factors, dtype=bool) & ~hard
    pairs = jnp.where(soft, gram**2 / (2 * problem.prior.nu_loadings), 0)
    return pairs, hard.sum(-1).astype(problem.dtype)
