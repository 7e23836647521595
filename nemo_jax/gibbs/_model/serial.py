"""How the other kernels see the serial processes, whose paths z would pin the rest of a curve, g.

Trajectories and the scores' draws integrate z out. A Gibbs draw of a function could do so only at
the square of the grid's size for each curve. So there z *follows* instead: z + Ag is held, where
-A is the change in z that best suits the average curve (Papaspiliopoulos, Roberts and Sköld 2007).
That is a Gibbs step for any A, and where all curves are seen alike it is as good as integrating.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Evidence, Following
from nemo_jax._core.scores import ScoreLikelihood
from nemo_jax.gibbs._numerics import linalg

PerCurve = Float[Array, "grid curve"]
Functions = Float[Array, "grid function"]


class Held(NamedTuple):
    """What stays as it is while the paths follow."""

    following: Following
    sums: PerCurve  # z + Ag
    pull: PerCurve  # what the paths' prior adds to the linear term for g

    def applied(self, evidence: Evidence) -> Evidence:
        """The evidence about g. Its squares are left out, so σ must be held too."""
        linear = evidence.linear - banded.multiply(evidence.bands, self.sums)
        linear = self.following.kept.T @ linear + self.pull
        return Evidence(evidence.bands, linear, 0 * evidence.squares, self.following)


def following(
    precision: Float[Array, "band grid"], average: Float[Array, "band grid"], counted: Array
) -> tuple[Following, Float[Array, "grid grid"]]:
    """From the paths' precision P and the rows' average Q, both in units of 1/σ². Also PA."""
    whole = linalg.cholesky(banded.densify(banded.add(precision, average)))
    both = jnp.hstack([banded.densify(precision), banded.densify(average)])
    kept, taken = jnp.split(linalg.backward(whole, linalg.forward(whole, both)), 2, 1)
    pushed = banded.multiply(precision[..., None], taken)
    return Following(kept, taken.T @ pushed, counted), pushed


def conditional_root(precision: Float[Array, "band grid"], bands: banded.Bands) -> banded.Root:
    """Of each path's precision, given rows that have these bands."""
    whole = jnp.broadcast_to(precision[..., None], (*precision.shape, bands.shape[-1]))
    return banded.cholesky(banded.add(whole, bands))


class Integrated(NamedTuple):
    """Evidence with the paths integrated out, at the present σ.

    For the paths' precision P and the rows' Q, a curve has the precision P - P(P + Q)⁻¹P.
    """

    precision: Float[Array, "band grid"]
    root: banded.Root  # the L for which P + Q = LLᵀ
    whitened: PerCurve  # L⁻¹ times the linear term
    origin: Float[Array, "grid"]  # a mean that the rows are net of, so that little cancels
    counted: Float[Array, "curve"]

    def _solved(self, functions: Functions) -> tuple[Functions, Functions, Array]:
        """F less the origin, PF, and each curve's L⁻¹PF."""
        functions = functions.at[:, 0].add(-self.origin)
        pushed = banded.multiply(self.precision[..., None], functions)
        return functions, pushed, banded.forward(self.root[:, :, None], pushed[..., None])

    def likelihood(self, functions: Functions) -> ScoreLikelihood:
        """Given the mean and the loadings. Its misfit is up to a constant."""
        functions, pushed, solved = self._solved(functions)
        lost = jnp.einsum("gks,gls->kls", solved, solved)
        gram = ((functions.T @ pushed)[..., None] - lost) * self.counted
        projection = (solved * self.whitened[:, None]).sum(0)
        return ScoreLikelihood.of(gram, projection, 0)

    def gradient(
        self, functions: Functions, weights: Float[Array, "function curve"], products: Array
    ) -> Functions:
        """Of the log likelihood, on average over multipliers with these means and products."""
        _, pushed, solved = self._solved(functions)
        right = self.whitened[:, None] * weights
        for k, row in enumerate(products):
            right += solved[:, k, None] * row
        summed = banded.backward(self.root[:, :, None], right) @ self.counted
        return banded.multiply(self.precision[..., None], summed) - pushed @ (
            products @ self.counted
        )
