"""The quantities that do not depend on how factors are labelled, and the table of them."""

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._chains import bands
from nemo_jax._chains.diagnostics import diagnose
from nemo_jax._chains.verdict import Quantities
from nemo_jax._curves.frame import Frame
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._posterior.convert import coefficients_name, column_labels
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import Spec
from nemo_jax._table import Coding

LEADING = 4  # eigenpairs that the verdict covers


def eigenpairs(loadings: np.ndarray, quadrature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Root eigenvalues and eigenfunctions of (chain, draw, grid, factor) loadings' covariances.

    Each draw's eigenfunctions take the signs of the pooled covariance's.
    """
    root = np.sqrt(quadrature)[:, None]
    weighted = loadings * root
    functions, sizes, _ = np.linalg.svd(weighted, full_matrices=False)
    pooled = np.linalg.eigh(np.tensordot(weighted, weighted, ([0, 1, 3], [0, 1, 3])))[1]
    pooled = pooled[:, ::-1][:, : sizes.shape[-1]]
    unweighted = pooled / root
    pooled *= np.where(unweighted.max(0) < -unweighted.min(0), -1, 1)
    signs = np.where((functions * pooled).sum(2, keepdims=True) < 0, -1, 1)
    return sizes, functions * signs / root


def quantities(
    spec: Spec, frame: Frame, coding: Coding, draws: xr.Dataset, leading: int | None = LEADING
) -> Quantities:
    found = {"mu": draws["mu"].to_numpy()} | frame.family(spec).judged(draws)
    if draws.sizes["factor"]:
        sizes, functions = eigenpairs(draws["loadings"].to_numpy(), trapezoid(np.array(frame.grid)))
        for k in range(sizes.shape[-1])[:leading]:
            found[f"root eigenvalue {k + 1}"] = sizes[..., k]
            found[f"eigenfunction {k + 1}"] = functions[..., k]
    if leading is None:
        found |= {
            name: draws[name].to_numpy() for name in ("noise_df", "noise_spread") if name in draws
        }
    for i, label in enumerate(column_labels(coding)):
        found[f"effect of {label}"] = draws["effects"].to_numpy()[..., i]
    for i, term in enumerate(spec.terms):
        found[f"coefficients of {term.name}"] = draws[coefficients_name(i)].to_numpy()
    return found


def labelled(posterior: Posterior, leading: int | None) -> dict[str, tuple[list[str], np.ndarray]]:
    """For each quantity, its elements' names and their (chain, draw, element) array."""
    arguments = (posterior.spec, posterior.frame, posterior.records.coding, posterior.draws)
    times, found = [posterior.time_label(t) for t in posterior.frame.grid], {}
    for name, draws in quantities(*arguments, leading).items():
        if draws.ndim == 2:
            found[name] = [name], draws[..., None]
        elif draws.size:
            over_time = name.startswith(("mu", "noise_scale", "eigenfunction", "effect"))
            places = times if over_time else range(1, draws.shape[-1] + 1)
            found[name] = [f"{name}[{each}]" for each in places], draws
    return found


def summary(posterior: Posterior, prob: float) -> pd.DataFrame:
    judged, tables = labelled(posterior, LEADING), []
    for name, (labels, draws) in labelled(posterior, None).items():
        ess, rhat = diagnose(draws)
        columns = bands.pointwise(np.concatenate(draws), prob)._asdict()
        columns |= {"r_hat": rhat, "ess_bulk": ess, "in_verdict": name in judged}
        tables.append(pd.DataFrame(columns, pd.Index(labels, name="quantity")))
    return pd.concat(tables)
