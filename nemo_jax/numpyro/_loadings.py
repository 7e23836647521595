"""The NeMO prior as a part for NumPyro models."""

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import Normal

from nemo_jax.process import Process
from nemo_jax.process._conditional import Parents, in_sequence


def loadings(
    name: str, process: Process, *, sequential: bool = False
) -> Float[Array, "time factor"]:
    """Loadings with the prior `process`, recorded at the deterministic site `name`.

    The sampled site, `{name}_normals`, is standard normal: each loading is built from it given
    those before, so NUTS never meets the penalty's narrow ridge. The factor `{name}_weight` makes
    the result the joint NeMO prior. Call this outside any plate.

    That joint prior lacks its normalising constant Z, which is harmless while the hyperparameters
    are fixed. If they are sampled, their prior is in effect multiplied by Z, which pulls the
    amplitudes hard towards zero. `Predictive` ignores factors, so without posterior samples it
    draws from the sequential prior.

    Args:
        name: The site's name.
        process: The grid, kernel and hyperparameters.
        sequential: Leave out the factor. The first loading is then a Gaussian process and each
            later one has the NeMO conditional given those before it. This prior is as nearly
            orthogonal, and is normalised, so sampled hyperparameters keep the priors you state.
    """
    if not isinstance(process, Process):
        raise TypeError(
            f"process must be a nemo_jax.process.Process; got {type(process).__name__}."
        )
    return numpyro.deterministic(name, sample_loadings(name, process._arrays(), sequential))


def sample_loadings(name: str, parents: Parents, sequential: bool) -> Float[Array, "time factor"]:
    factors, times, _ = parents.roots.shape
    # A loading needs a normal for each time, and one for its overlap with each earlier loading.
    used = np.nonzero(np.tri(factors, times + factors, times - 1))
    normals = numpyro.sample(f"{name}_normals", Normal().expand([len(used[0])]).to_event(1))
    if jnp.ndim(normals) != 1:
        raise ValueError(f"The loadings {name!r} are inside a plate: make them outside it.")
    values, log_weight = in_sequence(
        parents, jnp.zeros((factors, times + factors)).at[used].set(normals)
    )
    if not sequential:
        numpyro.factor(f"{name}_weight", log_weight)
    return values
