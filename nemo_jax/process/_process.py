"""The public face of the prior."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nemo_jax.process._arguments import (
    NEED_X64,
    check_count,
    checked_time,
    correlation_roots,
    has_x64,
    positive,
    traced,
)
from nemo_jax.process._chain import run_chain
from nemo_jax.process._conditional import (
    Parents,
    constraints,
    dot,
    parent_log_density,
    redraw,
)

_SMALLEST_NU = 1e-30


class Process:
    """The NeMO prior for `factors` functions, given by their values at the increasing `time`.

    Methods take and return one set of loadings, an array (time, factor); `jax.vmap` maps them over
    many. `length_scale`, `amplitude`, `nu` and `period` may be traced: to differentiate with
    respect to them, or to sample them, build the process inside the function.

    Args:
        time: The grid. Inner products use the trapezoid rule on it.
        factors: The number of loadings.
        length_scale: In units of time; one number, or one for each factor.
        amplitude: The standard deviation of a parent process; one number, or one for each factor.
        nu: The penalty's variance. Inner products between loadings are of size √nu or less.
        kernel: "squared_exponential", "matern32", "matern52" or "periodic".
        period: In units of time. The periodic kernel needs it and the others refuse it.
        nugget: White noise added to each parent process, as a share of its variance.
    """

    def __init__(
        self,
        time: Float[ArrayLike, " time"],
        *,
        factors: int,
        length_scale: Float[ArrayLike, "*factor"],
        amplitude: Float[ArrayLike, "*factor"] = 1.0,
        nu: Float[ArrayLike, ""] = 1e-4,
        kernel: str = "squared_exponential",
        period: Float[ArrayLike, ""] | None = None,
        nugget: float = 1e-5,
    ) -> None:
        grid = checked_time(time)
        check_count("factors", factors)
        self._shape = (len(grid), int(factors))
        self._weights = np.convolve(np.diff(grid), [0.5, 0.5])
        self._amplitude = positive("amplitude", amplitude, (factors,))
        self._nu = positive("nu", nu, ())
        if not traced(self._nu) and self._nu < _SMALLEST_NU:
            raise ValueError(f"nu must be at least {_SMALLEST_NU}; got {nu!r}.")
        length_scale = positive("length_scale", length_scale, (factors,))
        root = correlation_roots(grid, kernel, length_scale, period, nugget)
        self._roots = self._amplitude[:, None, None] * root

    def covariance(self) -> Float[Array, "factor time time"]:
        """The covariance of each parent Gaussian process, nugget included."""
        roots = self._arrays().roots
        return dot(roots, roots.mT)

    def inner_products(
        self, loadings: Float[ArrayLike, "time factor"]
    ) -> Float[Array, "factor factor"]:
        """⟨λ_j, λ_k⟩ for every pair, by the trapezoid rule."""
        values = self._checked(loadings)
        return dot(values.T * self._arrays().weights, values)

    def conditional_covariance(
        self, loadings: Float[ArrayLike, "time factor"], *, factor: int
    ) -> Float[Array, "time time"]:
        """The covariance of the loading `factor` given the others. Its mean is zero.

        This is C - h (νI + H)⁻¹ hᵀ, the paper's conditional covariance, formed as a product of
        square roots. The column `factor` of `loadings` is ignored.
        """
        prior = self._arrays()
        basis, _ = constraints(prior, self._checked(loadings), factor, self._others(factor))
        projection = jnp.eye(self._shape[0], len(basis)) - dot(basis[: self._shape[0]], basis.T)
        root = dot(prior.roots[factor], projection)
        return dot(root, root.T)

    def conditional_sample(
        self, key: PRNGKeyArray, loadings: Float[ArrayLike, "time factor"], *, factor: int
    ) -> Float[Array, " time"]:
        """An exact draw of the loading `factor` given the others, whose own column is ignored."""
        prior = self._arrays()
        normals = jax.random.normal(key, (sum(self._shape),), prior.nu.dtype)
        return redraw(prior, self._checked(loadings), factor, self._others(factor), normals)[0]

    def conditional_log_density(
        self, loadings: Float[ArrayLike, "time factor"], *, factor: int
    ) -> Float[Array, ""]:
        """The normalised log density of the column `factor` of `loadings` given the others."""
        self._check_resolution()
        prior, values, others = self._arrays(), self._checked(loadings), self._others(factor)
        _, log_normaliser = constraints(prior, values, factor, others)
        overlaps = jnp.where(others, self.inner_products(values)[factor], 0)
        parent = parent_log_density(prior.roots[factor], values[:, factor])
        return parent - jnp.sum(overlaps**2) / (2 * prior.nu) - log_normaliser

    def log_density(self, loadings: Float[ArrayLike, "time factor"]) -> Float[Array, ""]:
        """The parents' normalised log densities less the penalty: the joint, but for a constant.

        The missing constant is intractable, and depends on every hyperparameter.
        """
        self._check_resolution()
        prior, values = self._arrays(), self._checked(loadings)
        parents = jax.vmap(parent_log_density)(prior.roots, values.T)
        overlaps = jnp.triu(self.inner_products(values), 1)
        return jnp.sum(parents) - jnp.sum(overlaps**2) / (2 * prior.nu)

    def sample(self, key: PRNGKeyArray, *, sweeps: int = 100) -> Float[Array, "time factor"]:
        """A draw of all loadings: the last state of a Markov chain that leaves the prior invariant.

        The chain starts by drawing each loading given those before it. In each sweep every loading
        is redrawn given the rest, redrawn jointly with a random partner, and offered a swap with
        it. So the draw is exact only as `sweeps` grows, and its gradients mean nothing.
        """
        check_count("sweeps", sweeps)
        return run_chain(key, self._arrays(), sweeps)

    def _arrays(self) -> Parents:
        """The parameters in JAX's current precision."""
        dtype = jnp.result_type(float)
        return Parents(*(jnp.asarray(x, dtype) for x in (self._roots, self._weights, self._nu)))

    def _checked(self, loadings: Float[ArrayLike, "time factor"]) -> Float[Array, "time factor"]:
        values = jnp.asarray(loadings, jnp.result_type(float))
        if values.shape != self._shape:
            raise ValueError(
                f"loadings must have the shape (time, factor) = {self._shape}; got {values.shape}. "
                "Use jax.vmap for a batch."
            )
        return values

    def _others(self, factor: int) -> Bool[Array, " factor"]:
        factors = self._shape[1]
        if not traced(factor) and (
            np.asarray(factor).dtype.kind not in "iu" or not 0 <= factor < factors
        ):
            raise ValueError(f"factor must be an index from 0 to {factors - 1}; got {factor!r}.")
        return jnp.arange(factors) != factor

    def _check_resolution(self) -> None:
        """Refuse a density whose penalty would measure the rounding of the inner products."""
        if traced(self._nu) or traced(self._amplitude) or self._shape[1] == 1:
            return
        scale = np.prod(np.sort(self._amplitude)[-2:]) * self._weights.sum()
        least = (20 * float(jnp.finfo(jnp.result_type(float)).eps) * scale) ** 2
        if self._nu < least:
            remedy = "" if has_x64() else f", or {NEED_X64}"
            raise ValueError(
                f"nu={float(self._nu):g} is below the rounding error of these loadings' inner "
                f"products, so they have no accurate density. Raise it above {least:.1e}{remedy}."
            )
