"""The nearly mutually orthogonal (NeMO) process prior of Matuk, Herring and Dunson, on a grid.

Its density is that of independent Gaussian processes times exp(-Σ_{j<k} ⟨λ_j, λ_k⟩² / 2ν).
"""

from functools import partial
from math import log, pi
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from nemo_jax._kernels import kernel_named

__all__ = ["Process"]

_NEED_X64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'
_SMALLEST_NU = 1e-30
# Below this nugget for each grid point, a float32 Cholesky factor distorts densities or fails.
_FLOAT32_NUGGET = 2e-6

_dot = partial(jnp.matmul, precision="highest")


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
        grid = _checked_time(time)
        _check_count("factors", factors)
        self._shape = (len(grid), int(factors))
        self._weights = np.convolve(np.diff(grid), [0.5, 0.5])
        self._amplitude = _positive("amplitude", amplitude, (factors,))
        self._nu = _positive("nu", nu, ())
        if not _traced(self._nu) and self._nu < _SMALLEST_NU:
            raise ValueError(f"nu must be at least {_SMALLEST_NU}; got {nu!r}.")
        length_scale = _positive("length_scale", length_scale, (factors,))
        root = _correlation_roots(grid, kernel, length_scale, period, nugget)
        self._roots = self._amplitude[:, None, None] * root

    def covariance(self) -> Float[Array, "factor time time"]:
        """The covariance of each parent Gaussian process, nugget included."""
        roots = self._arrays().roots
        return _dot(roots, roots.mT)

    def inner_products(
        self, loadings: Float[ArrayLike, "time factor"]
    ) -> Float[Array, "factor factor"]:
        """⟨λ_j, λ_k⟩ for every pair, by the trapezoid rule."""
        values = self._checked(loadings)
        return _dot(values.T * self._arrays().weights, values)

    def conditional_covariance(
        self, loadings: Float[ArrayLike, "time factor"], *, factor: int
    ) -> Float[Array, "time time"]:
        """The covariance of the loading `factor` given the others. Its mean is zero.

        This is C - h (νI + H)⁻¹ hᵀ, the paper's conditional covariance, formed as a product of
        square roots. The column `factor` of `loadings` is ignored.
        """
        prior = self._arrays()
        basis, _ = _constraints(prior, self._checked(loadings), factor, self._others(factor))
        projection = jnp.eye(self._shape[0], len(basis)) - _dot(basis[: self._shape[0]], basis.T)
        root = _dot(prior.roots[factor], projection)
        return _dot(root, root.T)

    def conditional_sample(
        self, key: PRNGKeyArray, loadings: Float[ArrayLike, "time factor"], *, factor: int
    ) -> Float[Array, " time"]:
        """An exact draw of the loading `factor` given the others, whose own column is ignored."""
        prior = self._arrays()
        normals = jax.random.normal(key, (sum(self._shape),), prior.nu.dtype)
        return _redraw(prior, self._checked(loadings), factor, self._others(factor), normals)[0]

    def conditional_log_density(
        self, loadings: Float[ArrayLike, "time factor"], *, factor: int
    ) -> Float[Array, ""]:
        """The normalised log density of the column `factor` of `loadings` given the others."""
        self._check_resolution()
        prior, values, others = self._arrays(), self._checked(loadings), self._others(factor)
        _, log_normaliser = _constraints(prior, values, factor, others)
        overlaps = jnp.where(others, self.inner_products(values)[factor], 0)
        parent = _parent_log_density(prior.roots[factor], values[:, factor])
        return parent - jnp.sum(overlaps**2) / (2 * prior.nu) - log_normaliser

    def log_density(self, loadings: Float[ArrayLike, "time factor"]) -> Float[Array, ""]:
        """The parents' normalised log densities less the penalty: the joint, but for a constant.

        The missing constant is intractable, and depends on every hyperparameter.
        """
        self._check_resolution()
        prior, values = self._arrays(), self._checked(loadings)
        parents = jax.vmap(_parent_log_density)(prior.roots, values.T)
        overlaps = jnp.triu(self.inner_products(values), 1)
        return jnp.sum(parents) - jnp.sum(overlaps**2) / (2 * prior.nu)

    def sample(self, key: PRNGKeyArray, *, sweeps: int = 100) -> Float[Array, "time factor"]:
        """A draw of all loadings: the last state of a Markov chain that leaves the prior invariant.

        The chain starts by drawing each loading given those before it. In each sweep every loading
        is redrawn given the rest, redrawn jointly with a random partner, and offered a swap with
        it. So the draw is exact only as `sweeps` grows, and its gradients mean nothing.
        """
        _check_count("sweeps", sweeps)
        return _run_chain(key, self._arrays(), sweeps)

    def _from_normals(
        self, normals: Float[Array, "factor time+factor"]
    ) -> tuple[Float[Array, "time factor"], Float[Array, ""]]:
        return _in_sequence(self._arrays(), normals)

    def _arrays(self) -> "_Prior":
        """The parameters in JAX's current precision."""
        dtype = jnp.result_type(float)
        return _Prior(*(jnp.asarray(x, dtype) for x in (self._roots, self._weights, self._nu)))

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
        if not _traced(factor) and (
            np.asarray(factor).dtype.kind not in "iu" or not 0 <= factor < factors
        ):
            raise ValueError(f"factor must be an index from 0 to {factors - 1}; got {factor!r}.")
        return jnp.arange(factors) != factor

    def _check_resolution(self) -> None:
        """Refuse a density whose penalty would measure the rounding of the inner products."""
        if _traced(self._nu) or _traced(self._amplitude) or self._shape[1] == 1:
            return
        scale = np.prod(np.sort(self._amplitude)[-2:]) * self._weights.sum()
        least = (20 * float(jnp.finfo(jnp.result_type(float)).eps) * scale) ** 2
        if self._nu < least:
            remedy = "" if _has_x64() else f", or {_NEED_X64}"
            raise ValueError(
                f"nu={float(self._nu):g} is below the rounding error of these loadings' inner "
                f"products, so they have no accurate density. Raise it above {least:.1e}{remedy}."
            )


class _Prior(NamedTuple):
    roots: Float[Array, "factor time time"]  # Cholesky factors of the parents' covariances.
    weights: Float[Array, " time"]
    nu: Float[Array, ""]


_Index = Int[Array, ""] | int


def _parent_log_density(
    root: Float[Array, "time time"], loading: Float[Array, " time"]
) -> Float[Array, ""]:
    white = solve_triangular(root, loading, lower=True)
    return -jnp.sum(white**2 / 2 + jnp.log(jnp.diag(root)) + log(2 * pi) / 2)


@jax.jit
def _constraints(
    prior: _Prior,
    loadings: Float[Array, "time factor"],
    factor: _Index,
    given: Bool[Array, " factor"],
) -> tuple[Float[Array, "time+factor factor"], Float[Array, ""]]:
    """What the loadings marked `given` demand of the loading `factor`, and the log normaliser.

    Write that loading as L z and let A = LᵀWΛ. The penalty is the observation Aᵀz + √ν e = 0 with
    (z, e) standard normal, so conditioning projects (z, e) off the columns of [A; √ν I]. This
    returns an orthonormal basis of them, which stays accurate as ν → 0, and
    log E exp(-|Aᵀz|²/2ν) = -½ log det(I + AᵀA/ν).
    """
    count = len(given)
    pulls = _dot(jnp.where(given, loadings, 0).T * prior.weights, prior.roots[factor])
    rows = jnp.hstack([pulls, jnp.sqrt(prior.nu) * jnp.eye(count, dtype=pulls.dtype)])

    # Gram-Schmidt, twice over. Batched LAPACK calls can deadlock when run side by side.
    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        row = _project_off(basis, _project_off(basis, rows[k]))
        length = jnp.linalg.norm(row)
        return basis.at[:, k].set(row / length), length

    basis, lengths = jax.lax.scan(extend, jnp.zeros_like(rows.T), jnp.arange(count))
    return basis, -jnp.sum(jnp.log(lengths / jnp.sqrt(prior.nu)))


def _project_off(
    basis: Float[Array, "space factor"], vector: Float[Array, " space"]
) -> Float[Array, " space"]:
    return vector - _dot(basis, _dot(vector, basis))


def _redraw(
    prior: _Prior,
    loadings: Float[Array, "time factor"],
    factor: _Index,
    given: Bool[Array, " factor"],
    normals: Float[Array, " time+factor"],
) -> tuple[Float[Array, " time"], Float[Array, ""]]:
    """The loading `factor` given those marked, made from `normals`, and its log normaliser."""
    basis, log_normaliser = _constraints(prior, loadings, factor, given)
    white = _project_off(basis, normals)[: len(loadings)]
    return _dot(prior.roots[factor], white), log_normaliser


@jax.jit
def _in_sequence(
    prior: _Prior, normals: Float[Array, "factor time+factor"]
) -> tuple[Float[Array, "time factor"], Float[Array, ""]]:
    """Each loading given those before it, and the log weight that turns this law into the joint."""
    factors = jnp.arange(len(normals))

    def add(loadings: Array, k: Array) -> tuple[Array, Array]:
        loading, log_normaliser = _redraw(prior, loadings, k, factors < k, normals[k])
        return loadings.at[:, k].set(loading), log_normaliser

    empty = jnp.zeros((len(prior.weights), len(factors)), prior.nu.dtype)
    loadings, log_normalisers = jax.lax.scan(add, empty, factors)
    return loadings, jnp.sum(log_normalisers)


@jax.jit
def _run_chain(key: PRNGKeyArray, prior: _Prior, sweeps: _Index) -> Float[Array, "time factor"]:
    factors, times, _ = prior.roots.shape
    start_key, chain_key = jax.random.split(key)
    normals = jax.random.normal(start_key, (factors, times + factors), prior.nu.dtype)
    start, _ = _in_sequence(prior, normals)
    if factors == 1:
        return start
    whiteners = jax.vmap(partial(solve_triangular, b=jnp.eye(times), lower=True))(prior.roots)

    def visit(step: Array, loadings: Array) -> Array:
        normal_key, uniform_key = jax.random.split(jax.random.fold_in(chain_key, step))
        normals = jax.random.normal(normal_key, (3, times + factors), prior.nu.dtype)
        uniforms = jax.random.uniform(uniform_key, (3,), prior.nu.dtype)
        k = step % factors
        partner = (k + 1 + (uniforms[0] * (factors - 1)).astype(k.dtype)) % factors
        loading, log_normaliser = _redraw(prior, loadings, k, jnp.arange(factors) != k, normals[0])
        loadings = loadings.at[:, k].set(loading)
        proposal, log_weight = _propose_pair(prior, loadings, partner, k, normals[1:])
        loadings = jnp.where(jnp.log(uniforms[1]) < log_weight - log_normaliser, proposal, loadings)
        proposal, log_ratio = _propose_swap(whiteners, loadings, partner, k)
        return jnp.where(jnp.log(uniforms[2]) < log_ratio, proposal, loadings)

    return jax.lax.fori_loop(0, sweeps * factors, visit, start)


def _propose_pair(
    prior: _Prior,
    loadings: Float[Array, "time factor"],
    first: _Index,
    second: _Index,
    normals: Float[Array, "2 time+factor"],
) -> tuple[Float[Array, "time factor"], Float[Array, ""]]:
    """Draw `first` as if `second` were absent, then `second`, whose normaliser is the weight.

    Unlike a draw of one loading, this can turn the pair within its own plane however small ν is.
    """
    factors = jnp.arange(loadings.shape[1])
    rest = (factors != first) & (factors != second)
    loadings = loadings.at[:, first].set(_redraw(prior, loadings, first, rest, normals[0])[0])
    loading, log_weight = _redraw(prior, loadings, second, factors != second, normals[1])
    return loadings.at[:, second].set(loading), log_weight


def _propose_swap(
    whiteners: Float[Array, "factor time time"],
    loadings: Float[Array, "time factor"],
    first: _Index,
    second: _Index,
) -> tuple[Float[Array, "time factor"], Float[Array, ""]]:
    """Exchange two loadings. The penalty does not change, so the parents give the log ratio."""
    pair = jnp.stack([first, second])
    # energy[a, b] is that of the pair's loading b under its parent a.
    energy = jnp.sum(_dot(whiteners[pair], loadings[:, pair]) ** 2, axis=1) / 2
    log_ratio = energy[0, 0] + energy[1, 1] - energy[0, 1] - energy[1, 0]
    return loadings.at[:, pair].set(loadings[:, pair[::-1]]), log_ratio


def _correlation_roots(
    time: Float[np.ndarray, " time"], kernel: str, length_scale: Any, period: Any, nugget: float
) -> Any:
    """Cholesky factors (factor, time, time), made in NumPy's float64 unless something is traced."""
    correlation = kernel_named(kernel)
    if (kernel == "periodic") != (period is not None):
        raise ValueError('Give period with kernel="periodic", and with no other kernel.')
    if period is not None:
        period = _positive("period", period, ())
    if _traced(nugget) or np.ndim(nugget) or not 0 <= nugget < np.inf:
        raise ValueError(f"nugget must be a fixed number, zero or more; got {nugget!r}.")
    distance = np.abs(time[:, None] - time)
    matrices = correlation(distance, length_scale[:, None, None], period)
    matrices = matrices + nugget * np.eye(len(time))
    if _traced(matrices):
        least = _FLOAT32_NUGGET * len(time)
        if matrices.dtype != jnp.float64 and nugget < least * (1 - 1e-9):
            raise ValueError(
                f"With a traced length_scale or period, float32 cannot factorise the kernel on "
                f"{len(time)} times at nugget={nugget:g}. Pass nugget={least:g} or more, or "
                f"{_NEED_X64}."
            )
        return jnp.linalg.cholesky(matrices)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"The kernel is numerically singular on this grid at nugget={nugget:g}: raise nugget."
        ) from None


def _checked_time(time: Float[ArrayLike, " time"]) -> Float[np.ndarray, " time"]:
    if _traced(time):
        raise ValueError("time must be a fixed array, not a traced one: make it with NumPy.")
    grid = np.asarray(time)
    if grid.dtype.kind not in "fiu" or grid.ndim != 1 or len(grid) < 2:
        raise ValueError(
            f"time must be a vector of two or more numbers; got {grid.dtype}, shape {grid.shape}."
        )
    grid = grid.astype(np.float64)
    if not (np.isfinite(grid).all() and (np.diff(grid) > 0).all()):
        raise ValueError("time must be finite and strictly increasing, with no repeats.")
    return grid


def _check_count(name: str, count: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise ValueError(f"{name} must be a whole number, at least 1; got {count!r}.")


def _positive(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """`value` broadcast to `shape`: a checked float64 NumPy array, or a JAX array if traced."""
    array: Any = jnp.asarray(value) if _traced(value) else np.asarray(value, np.float64)
    if array.shape not in ((), shape):
        options = f"one number or {shape[0]}, one for each factor" if shape else "one number"
        raise ValueError(f"{name} must be {options}; got the shape {array.shape}.")
    if _traced(array):
        return jnp.broadcast_to(array, shape)
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return np.broadcast_to(array, shape)


def _traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _has_x64() -> bool:
    return jnp.result_type(float) == jnp.float64
