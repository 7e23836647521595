"""A hazard that reads the curves, as NumPyro sites."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.nn import log_sigmoid, logsumexp
from jaxtyping import Array, Float

from nemo_jax._core.lattice import even_points, even_scores
from nemo_jax._curves.hazard import term_units
from nemo_jax._curves.setup import Setup
from nemo_jax.numpyro import _functions

NODES = 144  # over the scores, for the chance of living to a late entry


def hazard(
    setups: Sequence[Setup],
    data: Any,
    design: Float[np.ndarray, "column curve"],
    curves: Float[Array, "outcome grid curve"],
    loadings: Float[Array, "outcome grid factor"],
    deviations: Float[Array, "curve factor"],
) -> dict[str, Array]:
    """`data` is a `Hazard` with its options chosen. The last two are of the subjects' own level."""
    endpoint, terms = setups[0].endpoint, data.terms
    assert endpoint is not None
    whole = jnp.tensordot(_functions.normals("hazard_normals", len(data.root)), data.root, 1)
    ends = [1, terms.of_curves.start, terms.of_curves.stop]
    baseline, direct, read, records = jnp.split(whole, ends, -1)
    read = read[:, 0].reshape(len(whole), len(setups), -1)
    readers = terms.readers[..., : curves.shape[1]]
    log_odds = baseline + data.offsets[:, None] + direct @ terms.covariates @ design
    log_odds += jnp.einsum("cok,okjg,ogn->cjn", read, readers, curves)
    log_odds -= jnp.einsum("cok,okj->cj", read, terms.centres)[..., None]
    by_piece = log_odds[:, None] + jnp.einsum("cjt,tpjn->cpjn", records, data.records)
    log_likelihood = data.events * log_sigmoid(by_piece) + data.trials * log_sigmoid(-by_piece)
    numpyro.factor(f"value[{endpoint.name}]", log_likelihood.sum())
    if data.has_late_entry:
        on_scores = jnp.einsum("cok,okjg,ogf->cjf", read, readers, loadings)
        factors = on_scores.shape[-1]
        nodes = even_scores(even_points(NODES, factors), np.diag(np.arange(factors, 0, -1.0)))
        late = np.flatnonzero(data.before.any(0))
        others = (log_odds - on_scores @ deviations.T)[..., late, None] + (on_scores @ nodes)[
            :, :, None
        ]
        log_free = (data.before[:, late, None] * log_sigmoid(-others)).sum((0, 1))
        numpyro.factor("late_entry", -(logsumexp(log_free, -1) - np.log(NODES)).sum())

    units = term_units(setups)
    read /= units[terms.of_curves].reshape(read.shape[1:])
    sites = {"baseline": endpoint.value.centre + baseline[..., 0], "value": read[..., 0]}
    if endpoint.kinds > 1:
        sites["slope"] = read[..., 1]
    if direct.size:
        sites["direct"] = direct / units[1 : terms.of_curves.start]
    return {f"endpoint_{name}": value for name, value in sites.items()}
