"""From the sampler's draws to labelled arrays in the user's units, aligned across chains."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._choosing.size import Size
from nemo_jax._core import serial
from nemo_jax._core.noise import Parts, variance_over_time
from nemo_jax._core.priors import OutcomePrior
from nemo_jax._curves import noise, visits
from nemo_jax._curves.hazard import term_units
from nemo_jax._curves.problem import Prepared
from nemo_jax._curves.serial import profile_basis
from nemo_jax._curves.setup import Scale, Setup
from nemo_jax._draws import alignment
from nemo_jax._draws.kept import Draw, Shared
from nemo_jax._families import covariate_family
from nemo_jax._families.base import Family
from nemo_jax._posterior.posterior import BY_DRAW, OutcomeDraws, Posterior, end_to_end
from nemo_jax._posterior.unseen import with_unseen_effects
from nemo_jax._spec import Historical, Spec, Term
from nemo_jax._table import Coding, Records
from nemo_jax._table.cells.text import as_text

EACH = ("chain", "draw")
_SIGNED = ("loadings", "scores", "slopes", "endpoint_loadings")


def coefficients_name(term: int) -> str:
    return f"term{term + 1}_coefficients"


def coefficient_unit(setup: Setup, term: Term) -> float:
    """What takes a term's standardised coefficients to the user's units."""
    unit = setup.value.spread / setup.varying[term.name].spread
    return unit / setup.time.spread if isinstance(term, Historical) else unit


def column_labels(coding: Coding) -> list[str]:
    return [c.covariate if c.level is None else f"{c.covariate}[{c.level}]" for c in coding.columns]


def effect_labels(coding: Coding, setup: Setup) -> list[str]:
    """Of the user's columns, and then of the splines' functions."""
    labels = column_labels(coding)
    return labels + [
        f"{labels[x.column]}[bend {k + 1}]" for x in setup.splines for k in range(x.size)
    ]


def _factor_model(raw: Shared, setup: Setup, family: Family, value: Scale) -> xr.Dataset:
    functions = np.asarray(raw.functions[:, :, : len(setup.grid)], float) * value.spread
    variables: dict[str, Any] = {
        "mu": ((*EACH, "time"), functions[..., 0] + value.centre),
        "loadings": ((*EACH, "time", "factor"), functions[..., 1:]),
    }
    parameters = np.asarray(raw.sigma, float) * value.spread, np.asarray(raw.nuisance, float)
    for name, (dimensions, draws) in family.variables(*parameters).items():
        variables[name] = ((*EACH, *dimensions), draws)
    return xr.Dataset(variables)


def common(
    spec: Spec,
    records: Sequence[Records],
    setups: Sequence[Setup],
    shared: tuple[Shared, ...],
    size: Size,
) -> list[OutcomeDraws]:
    """What the verdict looks at: everything but the subjects' scores and the hyperparameters."""
    outcomes = zip(spec._outcomes, records, setups, shared, size.noise, strict=False)
    if setups[0].has_hazard:
        endpoint = _hazard_draws(spec, records[0].coding, setups, shared[0])
    else:
        endpoint = _endpoint_draws(setups[0], shared[-1], size.factors)
    return [
        OutcomeDraws(
            spec,
            records,
            setup,
            _common_draws(spec, setup, raw, size.factors, parts).assign(endpoint),
        )
        for spec, records, setup, raw, parts in outcomes
    ]


def _hazard_draws(spec: Spec, coding: Coding, setups: Sequence[Setup], raw: Shared) -> Any:
    """Every outcome's draws have them. The baseline is the log hazard of the `typical` curves."""
    endpoint, labels = setups[0].endpoint, column_labels(coding)
    assert endpoint is not None
    whole = np.stack(raw.hazard, 2, dtype=float)
    whole /= term_units(setups)[: whole.shape[-1]]
    ends = np.cumsum([1, len(labels), len(setups) * endpoint.kinds])
    baseline, direct, read, records = np.split(whole, ends, -1)
    read = read[:, :, :, 0].reshape(*whole.shape[:3], len(setups), endpoint.kinds)
    records = records[:, :, :, 0].reshape(
        *whole.shape[:3], records.shape[-1] // visits.TERMS, visits.TERMS
    )
    by_interval, by_outcome = (*EACH, "cause", "interval"), (*EACH, "cause", "endpoint_outcome")
    variables = {
        "baseline": (by_interval, endpoint.value.centre + baseline[..., 0]),
        "direct": ((*by_interval, "endpoint_covariate"), direct),
        "value": (by_outcome, read[..., 0]),
        "slope": (by_outcome, read[..., 1:].reshape(*read.shape[:3], -1)),
        "record": (by_outcome, records[..., 0]),
        "freshness": ((*by_outcome, "fading"), records[..., 1:]),
    }
    names = {
        "cause": list(map(as_text, coding.causes)),
        "endpoint_covariate": labels,
        "endpoint_outcome": [outcome.value for outcome in spec._outcomes],
    }
    return {
        f"endpoint_{name}": xr.DataArray(
            values, {x: np.array(names[x], object) for x in axes if x in names}, axes
        )
        for name, (axes, values) in variables.items()
        if values.size
    }


def _endpoint_draws(setup: Setup, raw: Shared, factors: tuple[int, ...]) -> dict[str, Any]:
    """Like the slopes, they go with the scores, so every outcome's draws have them."""
    if (endpoint := setup.endpoint) is None:
        return {}
    centre, spread = endpoint.value
    functions = spread * np.asarray(raw.functions[:, :, : endpoint.points], float)
    mean, loadings = centre + functions[..., 0], functions[..., 1:].mean(2)
    loadings[..., sum(factors[: setup.subject_level + 1]) :] = 0  # between visits
    variables: dict[str, Any] = {
        "mu": (("interval",), mean) if endpoint.is_event else ((), mean[..., 0]),
        "loadings": (("factor",), loadings),
    }
    if setup.covariates:
        effects = (loadings[..., None] * np.asarray(raw.slopes, float)).sum(2)
        if setup.free_effects:
            effects += spread * np.asarray(raw.effects[:, :, : endpoint.points], float).mean(2)
        variables["effects"] = ("covariate",), effects @ setup.to_design.T
    parameters = spread * np.asarray(raw.sigma, float), np.asarray(raw.nuisance, float)
    for name, (dimensions, draws) in endpoint.family.variables(*parameters).items():
        variables[name] = tuple(f"endpoint_{x}" for x in dimensions), draws
    return {f"endpoint_{name}": ((*EACH, *more), x) for name, (more, x) in variables.items()}


def _common_draws(
    spec: Spec, setup: Setup, raw: Shared, factors: tuple[int, ...], parts: Parts[bool]
) -> xr.Dataset:
    draws = _factor_model(raw, setup, setup.family(spec), setup.value)
    if len(factors) > 1:
        level = np.repeat(np.array(setup.level_names, object), factors)
        draws = draws.assign_coords(level=("factor", level))
    if parts.over_time:
        counts = np.array(setup.counts, float)
        variance = variance_over_time(np.asarray(raw.profile, float), noise.basis(setup), counts)
        variance *= draws["sigma"].to_numpy()[..., None] ** 2
        draws["noise_scale"] = ((*EACH, "time"), np.sqrt(variance))
        draws["sigma"] = (EACH, np.exp(np.log(variance) @ counts / counts.sum() / 2))  # typical
    if parts.heavy_tails:
        draws["noise_df"] = (EACH, 1 / np.asarray(raw.tails, float))
    if parts.by_subject:
        draws["noise_spread"] = (EACH, np.asarray(raw.spread, float))
    if parts.serial:
        draws = draws.assign(_serial_draws(spec, setup, raw))
    if spec.covariates:
        slopes = np.asarray(raw.slopes, float) @ setup.to_design.T
        effects = draws["loadings"].to_numpy() @ slopes
        if setup.free_effects:
            effects += raw.effects[:, :, : len(setup.grid)] @ setup.to_design.T * setup.value.spread
        draws["slopes"] = ((*EACH, "factor", "covariate"), slopes)
        draws["effects"] = ((*EACH, "time", "covariate"), effects)
    for name in {"mu", "loadings", "effects"}.intersection(draws):  # rid of the prior's nugget
        draws[name].to_numpy()[:, :, list(setup.tied)] = setup.tied_values if name == "mu" else 0
    used = 0
    for i, term in enumerate(spec.terms):
        unit = coefficient_unit(setup, term)
        coefficients = np.asarray(raw.coefficients[..., used : used + term.size], float)
        draws[coefficients_name(i)] = ((*EACH, f"term{i + 1}_basis"), unit * coefficients)
        used += term.size
    return draws


def _serial_draws(spec: Spec, setup: Setup, raw: Shared) -> dict[str, Any]:
    parameters, counts = np.asarray(raw.serial, float), np.array(setup.counts, float)
    variance = variance_over_time(
        parameters[..., serial.PROFILE], profile_basis(spec, setup), counts
    )
    size, length = (np.exp(parameters[..., place]) for place in (serial.SIZE, serial.LENGTH))
    variables = {
        "serial_scale": ((*EACH, "time"), setup.value.spread * size[..., None] * np.sqrt(variance)),
        "serial_length_scale": (EACH, setup.time.spread * length),
    }
    if len(setup.units) == 1:
        variables["serial_mean"] = (*EACH, "time"), _paths(setup, np.asarray(raw.mean_path, float))
    return variables


def _paths(setup: Setup, raw: np.ndarray) -> np.ndarray:
    """In the user's units, from an array whose third axis is the padded grid."""
    paths = raw[:, :, : len(setup.grid)] * raw.dtype.type(setup.value.spread)
    paths[:, :, list(setup.tied)] = 0
    return paths


def _with_population(
    draws: xr.Dataset, units: int, factors: int, rng: np.random.Generator
) -> xr.Dataset:
    """μ is the mean of the n outermost units. The population's is μ + Λz, z ~ N(0, I/n).

    Λ has the first so many factors, whose scores sum to zero.
    """
    loadings = draws["loadings"].to_numpy()[..., :factors]
    z = rng.normal(size=(*loadings.shape[:2], loadings.shape[-1], 1)) / np.sqrt(units)
    if "endpoint_mu" in draws:
        shift = (draws["endpoint_loadings"].to_numpy()[..., : z.shape[2]] * z[..., 0]).sum(-1)
        shifted = draws["endpoint_mu"] + xr.DataArray(shift, dims=EACH)
        draws = draws.assign(endpoint_population_mean=shifted)
    return draws.assign(population_mean=draws["mu"] + (loadings @ z)[..., 0])


def convert(
    spec: Spec,
    records: Sequence[Records],
    data: Prepared,
    raw: Draw,
    size: Size,
    stride: int,
    seed: list[int],
) -> Posterior:
    """Draws, of which every `stride`th has scores, not yet aligned."""
    chains, count = raw.divergences.shape
    labels = {
        "chain": np.arange(chains),
        "draw": np.arange(0, count, stride),
        "subject": records[0].subjects,
    }
    parts = []
    for i, outcome in enumerate(common(spec, records, data.setups, raw.shared, size)):
        # The outcomes share the population's scores, so each starts from the same numbers.
        rng = np.random.default_rng(seed)
        centred = size.factors[0] if outcome.setup.is_centred else 0
        draws = _with_population(outcome.draws, outcome.setup.units[0], centred, rng)
        outcome = with_unseen_effects(replace(outcome, draws=draws))
        draws = _labelled(outcome, raw.shared[i], data.problem.outcomes[i].prior)
        scales = xr.DataArray(raw.scales[i], labels, tuple(labels)) if raw.scales[i].size else None
        paths = None
        if size.noise[i].serial:
            paths = xr.DataArray(
                _paths(outcome.setup, raw.paths[i]), labels, (*EACH, "time", "subject")
            )
        parts.append(replace(outcome, draws=draws, scales=scales, paths=paths))
    factor = {"factor": parts[0].draws["factor"]}
    scores = xr.DataArray(raw.scores[0].mT, labels | factor, (*labels, "factor"), "scores")
    covariates = tuple(_covariate(data, raw, i, rng) for i in range(len(spec.terms)))
    return Posterior(tuple(parts), scores, covariates)


def _labelled(outcome: OutcomeDraws, raw: Shared, prior: OutcomePrior) -> xr.Dataset:
    """With the hyperparameters, and the user's labels."""
    draws, setup, coding = outcome.draws, outcome.setup, outcome.records.coding
    of_mean, of_loadings = (
        np.exp(np.asarray(process.log_lengths, float)) * setup.time.spread
        for process in (prior.mean, prior.loadings)
    )
    amplitude = np.asarray(raw.amplitude, float) * setup.value.spread
    draws["mean_length_scale"] = (EACH, of_mean[raw.length_index[..., 0]])
    draws["mean_amplitude"] = (EACH, amplitude[..., 0])
    draws["length_scale"] = ((*EACH, "factor"), of_loadings[raw.length_index[..., 1:]])
    draws["amplitude"] = ((*EACH, "factor"), amplitude[..., 1:])
    time = pd.Index(coding.decode_time(setup.grid))
    draws = draws.assign_coords(
        chain=np.arange(draws.sizes["chain"]),
        draw=np.arange(draws.sizes["draw"]),
        time=time.tz_convert(None) if coding.time_zone else time,
        factor=np.arange(1, draws.sizes["factor"] + 1),
    )
    if outcome.spec.covariates:
        draws = draws.assign_coords(covariate=np.array(effect_labels(coding, setup), object))
    return draws


def _covariate(data: Prepared, raw: Draw, i: int, rng: np.random.Generator) -> xr.Dataset:
    """The draws of a time-varying covariate's model."""
    setup = data.setups[0]
    [outcome] = data.problem.varying[i].model.outcomes
    (subject, times) = data.gaps[i]
    family = covariate_family(not outcome.family.is_gaussian)
    model = _factor_model(raw.shared[len(data.setups) + i], setup, family, Scale())
    model["scores"] = (("chain", "scored_draw", "subject", "factor"), raw.scores[i + 1].mT)
    model["imputed"] = (("chain", "scored_draw", "gap"), raw.imputed[i])
    model = model.assign_coords(gap_subject=("gap", subject), gap_time=("gap", times))
    return _with_population(model, setup.curves, model.sizes["factor"], rng)


def align(posterior: Posterior) -> Posterior:
    """Give each level's factors one order and one sign in all draws."""
    loadings, quadrature = end_to_end(posterior.parts)
    levels = [np.arange(posterior.factors)[columns] for columns in posterior.levels.values()]
    matches = [alignment.match(loadings[..., factors], quadrature) for factors in levels]
    pairs = zip(levels, matches, strict=True)
    order = np.concatenate([factors[places] for factors, (places, _) in pairs], -1)
    signs = np.concatenate([flips for _, flips in matches], -1)

    def arranged(array: xr.DataArray) -> xr.DataArray:
        if "factor" not in array.dims:
            return array
        rows = posterior.draws.get_index("draw").get_indexer(array["draw"].to_numpy())
        axis = array.dims.index("factor")
        # With the factors in third place, whole rows are copied, which is far faster.
        chain, draw = np.indices((*array.shape[:2], 1))[:2]
        values = np.moveaxis(array.to_numpy(), axis, 2)[chain, draw, order[:, rows]]
        if array.name in _SIGNED:
            values *= np.expand_dims(signs[:, rows], tuple(range(3, array.ndim))).astype(
                values.dtype
            )
        return array.copy(data=np.moveaxis(values, 2, axis))

    parts = tuple(replace(part, draws=part.draws.map(arranged)) for part in posterior.parts)
    return replace(posterior, parts=parts, scores=arranged(posterior.scores))


def append(first: Posterior, second: Posterior) -> Posterior:
    """One posterior with the draws of both; it needs aligning."""

    def join(a: Any, b: Any) -> Any:
        return xr.concat([a, b.assign_coords(draw=b["draw"] + first.draws.sizes["draw"])], "draw")

    covariates = tuple(
        xr.Dataset({name: xr.concat([a[name], b[name]], str(a[name].dims[1])) for name in a})
        for a, b in zip(first.covariates, second.covariates, strict=True)
    )

    def joined(a: OutcomeDraws, b: OutcomeDraws) -> OutcomeDraws:
        names = (name for name in BY_DRAW if getattr(a, name) is not None)
        return replace(a, **{name: join(getattr(a, name), getattr(b, name)) for name in names})

    parts = tuple(map(joined, first.parts, second.parts))
    return Posterior(parts, join(first.scores, second.scores), covariates)
