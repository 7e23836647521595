"""How the other kernels see the serial processes, whose paths z would pin the rest of the curves, g.

The scores are drawn with z integrated out. For the functions that would cost the square of the
grid's size for each curve. So instead z *follows* them: z + Ag is held, where -A is the change in z
that best suits the average curve (Papaspiliopoulos, Roberts and Sköld 2007). That is a Gibbs step
for any A, and where all curves are seen alike it is the same as integrating z out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Evidence, Following
from nemo_jax._core.scores import ScoreLikelihood
from nemo_jax.gibbs._numerics import linalg

PerCurve = Float[Array, "grid curve"]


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


def without_paths(
    precision: Float[Array, "band grid"],
    loadings: Float[Array, "grid factor"],
    bands: banded.Bands,
    linear: PerCurve,
    counted: Array,
) -> ScoreLikelihood:
    """With the paths integrated out, which leaves a curve the precision P - P(P + Q)⁻¹P."""
    pushed = banded.multiply(precision[..., None], loadings)
    right = jnp.concatenate([linear[:, None], pushed[..., None] * counted], 1)
    solved = banded.forward(conditional_root(precision, bands)[:, :, None], right)
    products = jnp.einsum("gks,gls->kls", solved, solved[:, 1:])
    whole = (loadings.T @ pushed)[..., None] * counted
    return ScoreLikelihood(whole - products[1:], products[0], 0 * counted)
