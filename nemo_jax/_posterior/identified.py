"""The quantities that do not depend on how factors are labelled, and the table of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._draws import bands
from nemo_jax._draws.diagnostics import diagnose
from nemo_jax._draws.verdict import Quantities
from nemo_jax._posterior.components import components, reported, whole_loadings
from nemo_jax._posterior.convert import coefficients_name, effect_labels
from nemo_jax._posterior.endpoint import endpoint_variables
from nemo_jax._posterior.posterior import OutcomeDraws, Posterior
from nemo_jax._table.phrases import quote

LEADING = 4  # eigenpairs that the verdict covers
# Of a serial process's size. Smaller noise is under 1/400 of the variance that the two share, and
# moves only as fast as rows change places between path and outlier.
SLIGHT_NOISE = 0.05
_FURTHER = ("serial_scale", "serial_length_scale", "noise_correlation")
_OVER_TIME = ("mu", "noise_scale", "serial_scale", "eigenfunction", "effect", "endpoint covariance")


def eigenpairs(
    loadings: np.ndarray, quadrature: np.ndarray, leading: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Root eigenvalues and eigenfunctions of (chain, draw, grid, factor) loadings' covariances.

    Each draw's eigenfunctions take the signs of the pooled covariance's.
    """
    root = np.sqrt(quadrature)[:, None]
    weighted = loadings * root
    # Several times as fast as an SVD, and as accurate for loadings that are nearly orthogonal.
    axes = weighted @ np.linalg.eigh(weighted.mT @ weighted)[1][..., ::-1][..., :leading]
    sizes = np.linalg.norm(axes, axis=2)
    flat = weighted.mT.reshape(-1, len(root))
    pooled = np.linalg.eigh(flat.T @ flat)[1][:, ::-1][:, : sizes.shape[-1]]
    unweighted = pooled / root
    pooled *= np.where(unweighted.max(0) < -unweighted.min(0), -1, 1)
    signs = np.where((axes * pooled).sum(2, keepdims=True) < 0, -1, 1)
    return sizes, axes * (signs / np.where(sizes > 0, sizes, 1)[:, :, None]) / root


def quantities(
    outcomes: Sequence[OutcomeDraws], counts: dict[str, int] | None = None
) -> Quantities:
    """The verdict's; or all, with so many eigenpairs at each level.

    With several outcomes, eigenpairs are those of all together, standardised.
    """
    setup, several = outcomes[0].setup, len(outcomes) > 1
    suffixes = [f" of {outcome.spec.value}" if several else "" for outcome in outcomes]
    judged: Quantities = {}
    for outcome, of in zip(outcomes, suffixes, strict=True):
        family = outcome.setup.family(outcome.spec)
        plain = {"mu": outcome.draws["mu"].to_numpy()} | family.judged(outcome.draws)
        if counts is None and _is_noiseless(outcome.draws):
            del plain["sigma"]
        judged |= {name + of: draws for name, draws in plain.items()}
    for level in outcomes[0].levels:
        loadings, quadrature = whole_loadings(outcomes, level)
        if not loadings.size:
            continue
        loadings *= 1 if several else setup.value.spread
        count = LEADING if counts is None else counts[level]
        sizes, functions = eigenpairs(loadings, quadrature * setup.time.spread, count)
        where = f" between {level}s" if len(outcomes[0].levels) > 1 else ""
        if counts is None:  # A serial process has further axes, which may be no components.
            own = outcomes[0].levels[level]
            total = (loadings**2).sum(-1).mean((0, 1)) @ quadrature * setup.time.spread
            count = reported(
                outcomes[0].spec, own.stop - own.start, (sizes**2).mean((0, 1)) / total
            )
        for k in range(min(count, sizes.shape[-1])):
            judged[f"root eigenvalue {k + 1}{where}"] = sizes[..., k]
            pieces = np.split(functions[..., k], len(outcomes), -1)
            for of, piece in zip(suffixes, pieces, strict=True):
                judged[f"eigenfunction {k + 1}{where}{of}"] = piece
    for outcome, of in zip(outcomes, suffixes, strict=True):
        draws, on = outcome.draws, f" on {outcome.spec.value}" if several else ""
        if counts is not None:
            optional = *outcome.setup.family(outcome.spec).link.optional, *_FURTHER
            judged |= {
                name + of: draws[name].to_numpy()
                for name in optional
                if name in draws and np.ptp(draws[name].to_numpy())
            }
        for i, label in enumerate(effect_labels(outcome.records.coding, outcome.setup)):
            judged[f"effect of {label}{on}"] = draws["effects"].to_numpy()[..., i]
        for i, term in enumerate(outcome.spec.terms):
            judged[f"coefficients of {term.name}{on}"] = draws[coefficients_name(i)].to_numpy()
    return judged | _of_endpoint(outcomes, suffixes)


def _is_noiseless(draws: xr.Dataset) -> bool:
    if "serial_scale" not in draws or "sigma" not in draws:
        return False
    return bool(draws["sigma"].mean() < SLIGHT_NOISE * draws["serial_scale"].mean())


def _of_endpoint(outcomes: Sequence[OutcomeDraws], suffixes: list[str]) -> Quantities:
    """The scores' part of its predictor is judged by its sd, and its covariance with each curve."""
    first = outcomes[0]
    if (endpoint := first.setup.endpoint) is None:
        return {}
    own = endpoint_variables(first.draws)
    if first.setup.has_hazard:
        return _of_hazard(own)
    judged = {"baseline" if endpoint.is_event else "mean": own["mu"].to_numpy()}
    judged |= endpoint.family.judged(own)
    if (loadings := own["loadings"].to_numpy()).any():
        judged["spread"] = np.linalg.norm(loadings, axis=-1)
        for outcome, of in zip(outcomes, suffixes, strict=True):
            covariance = outcome.draws["loadings"].to_numpy() @ loadings[..., None]
            judged[f"covariance{of}"] = covariance[..., 0]
    for i, label in enumerate(effect_labels(first.records.coding, first.setup)):
        judged[f"effect of {label}"] = own["effects"].to_numpy()[..., i]
    return {f"endpoint {name}": draws for name, draws in judged.items()}


def _of_hazard(draws: xr.Dataset) -> Quantities:
    """Each coefficient that is in use: one number, unless it changes with time."""
    judged = {}
    for name, array in draws.items():
        of_terms = [str(x) for x in array.dims if str(x).startswith("endpoint_")]
        for place in np.ndindex(*(array.sizes[x] for x in ("cause", *of_terms))):
            own = array.isel(dict(zip(("cause", *of_terms), place, strict=True)))
            values = own.to_numpy()
            if values.ndim > 2 and np.allclose(values, values[..., :1], atol=0):
                values = values[..., 0]
            label = f"endpoint {'effect' if name == 'direct' else name}"
            label += "".join(f" of {own[x].item()}" for x in of_terms)
            label += f" for {own['cause'].item()}" * (array.sizes["cause"] > 1)
            if values.any():
                judged[label] = values
    return judged


def labelled(posterior: Posterior, leading: int | None) -> dict[str, tuple[list[str], np.ndarray]]:
    """For each quantity, its elements' names and their (chain, draw, element) array."""
    times, elements = [posterior.time_label(t) for t in posterior.setup.grid], {}
    counts = None if leading else components(posterior).counts
    for name, draws in quantities(posterior.parts, counts).items():
        if draws.ndim == 2:
            elements[name] = [name], draws[..., None]
        elif draws.size:
            places = times if name.startswith(_OVER_TIME) else range(1, draws.shape[-1] + 1)
            elements[name] = [f"{name}[{place}]" for place in places], draws
    return elements


def located(posterior: Posterior, name: str, element: int | None) -> str:
    """One element of a quantity in words, such as "mu at week 12"."""
    if element is None:
        return name
    if name.startswith(_OVER_TIME):
        return (
            f"{name} at {posterior.spec.time} {posterior.time_label(posterior.setup.grid[element])}"
        )
    for outcome in posterior.outcomes:
        if name in (
            "cut_points",
            f"cut_points of {outcome.spec.value}",
        ):  # The first is fixed, and not judged.
            below, above = map(quote, outcome.records.coding.levels[element + 1 : element + 3])
            return f"{name} between levels {below} and {above}"
    return f"{name}[{element + 1}]" if name.startswith("coefficients") else name


def summary(posterior: Posterior, prob: float) -> pd.DataFrame:
    judged, tables = labelled(posterior, LEADING), []
    for name, (labels, draws) in labelled(posterior, None).items():
        rhat, bulk, tail = diagnose(draws)
        columns = bands.pointwise(np.concatenate(draws), prob)._asdict()
        columns |= {"r_hat": rhat, "ess_bulk": bulk, "ess_tail": tail, "in_verdict": name in judged}
        tables.append(pd.DataFrame(columns, pd.Index(labels, name="quantity")))
    return pd.concat(tables)
