"""From the sampler's draws to labelled arrays in the user's units, aligned across chains."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._chains import alignment
from nemo_jax._chains.program import Shared
from nemo_jax._chains.progress import Progress
from nemo_jax._chains.run import Run
from nemo_jax._curves import noise
from nemo_jax._curves.frame import Frame, Scale
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._families import covariate_family
from nemo_jax._families.base import Family
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import Historical, Spec
from nemo_jax._table import Coding, Records

EACH = ("chain", "draw")
_SIGNED = ("loadings", "scores", "slopes")


def coefficients_name(term: int) -> str:
    return f"term{term + 1}_coefficients"


def column_labels(coding: Coding) -> list[str]:
    return [c.covariate if c.level is None else f"{c.covariate}[{c.level}]" for c in coding.columns]


def _factor_model(
    own: Shared, frame: Frame, family: Family, factors: int, value: Scale
) -> xr.Dataset:
    functions = (
        np.asarray(own.functions[:, :, : len(frame.grid), : factors + 1], float) * value.spread
    )
    variables: dict[str, Any] = {
        "mu": ((*EACH, "time"), functions[..., 0] + value.centre),
        "loadings": ((*EACH, "time", "factor"), functions[..., 1:]),
    }
    parameters = np.asarray(own.sigma, float) * value.spread, np.asarray(own.nuisance, float)
    for name, (dimensions, draws) in family.variables(*parameters).items():
        variables[name] = ((*EACH, *dimensions), draws)
    return xr.Dataset(variables)


def common_draws(spec: Spec, frame: Frame, own: Shared, now: Progress) -> xr.Dataset:
    """What the verdict looks at: everything but the subjects' own and the hyperparameters."""
    factors = now.factors
    draws = _factor_model(own, frame, frame.family(spec), factors, frame.value)
    over_time, heavy_tails, by_subject = now.noise or (False,) * 3
    if over_time:
        profile = np.exp(np.asarray(own.profile, float) @ noise.basis(frame))
        draws["noise_scale"] = ((*EACH, "time"), draws["sigma"].to_numpy()[..., None] * profile)
    if heavy_tails:
        draws["noise_df"] = (EACH, 1 / np.asarray(own.tails, float))
    if by_subject:
        draws["noise_spread"] = (EACH, np.asarray(own.spread, float))
    if spec.covariates:
        slopes = np.asarray(own.slopes[:, :, :factors], float) @ frame.to_design.T
        effects = draws["loadings"].to_numpy() @ slopes
        if frame.free_effects:
            effects += own.effects[:, :, : len(frame.grid)] @ frame.to_design.T * frame.value.spread
        draws["slopes"] = ((*EACH, "factor", "covariate"), slopes)
        draws["effects"] = ((*EACH, "time", "covariate"), effects)
    used = 0
    for i, term in enumerate(spec.terms):
        unit = frame.value.spread / frame.varying[term.name].spread
        unit /= frame.time.spread if isinstance(term, Historical) else 1
        coefficients = np.asarray(own.coefficients[..., used : used + term.size], float)
        draws[coefficients_name(i)] = ((*EACH, f"term{i + 1}_basis"), unit * coefficients)
        used += term.size
    return draws


def _with_population(draws: xr.Dataset, frame: Frame, rng: np.random.Generator) -> xr.Dataset:
    """μ is the mean of these subjects. The population's is μ + Λz, z ~ N(0, I/n)."""
    loadings = draws["loadings"].to_numpy()
    z = rng.normal(size=(*loadings.shape[:2], loadings.shape[-1], 1)) / np.sqrt(frame.subjects)
    return draws.assign(population_mean=draws["mu"] + (loadings @ z)[..., 0])


def convert(run: Run, records: Records) -> Posterior:
    """A run's draws, not yet aligned."""
    spec, frame, now = run.spec, run.data.frame, run.progress
    [raw] = now.merged().chunks
    rng = np.random.default_rng([run.settings.seed or 0, run.number, now.sweeps])
    own, used = raw.shared[0], slice(now.factors + 1)
    draws = _with_population(common_draws(spec, frame, own, now), frame, rng)
    ladder = np.exp(np.asarray(run.data.problem.prior.ladder.log_length, float)) * frame.time.spread
    amplitude = np.asarray(own.amplitude[..., used], float) * frame.value.spread
    draws["mean_length_scale"] = (EACH, ladder[0, own.rung[..., 0]])
    draws["mean_amplitude"] = (EACH, amplitude[..., 0])
    draws["length_scale"] = ((*EACH, "factor"), ladder[1, own.rung[..., used][..., 1:]])
    draws["amplitude"] = ((*EACH, "factor"), amplitude[..., 1:])
    time = pd.Index(records.coding.decode_time(frame.grid))
    draws = draws.assign_coords(
        chain=np.arange(draws.sizes["chain"]),
        draw=np.arange(draws.sizes["draw"]),
        time=time.tz_convert(None) if records.coding.time_zone else time,
        factor=np.arange(1, now.factors + 1),
    )
    if spec.covariates:
        draws = draws.assign_coords(covariate=np.array(column_labels(records.coding), object))
    coords = {
        "chain": draws["chain"],
        "draw": draws["draw"][:: now.stride],
        "factor": draws["factor"],
    }
    scores = xr.DataArray(
        raw.scores[0].mT,
        coords | {"subject": records.subjects},
        (*EACH, "subject", "factor"),
        "scores",
    )
    covariates = []
    for i, (term, (subject, times)) in enumerate(
        zip(run.data.problem.terms, run.data.gaps, strict=True)
    ):
        model = _factor_model(
            raw.shared[i + 1],
            frame,
            covariate_family(not term.model.family.direct),
            term.model.factors,
            Scale(),
        )
        model["scores"] = (("chain", "scored_draw", "subject", "factor"), raw.scores[i + 1].mT)
        model["imputed"] = (("chain", "scored_draw", "gap"), raw.imputed[i])
        model = model.assign_coords(gap_subject=("gap", subject), gap_time=("gap", times))
        covariates.append(_with_population(model, frame, rng))
    scales = None
    if raw.scales:
        labels = {name: scores[name] for name in scores.dims[:3]}
        scales = xr.DataArray(raw.scales[0], labels, scores.dims[:3])
    return Posterior(spec, records, frame, draws, scores, tuple(covariates), scales)


def align(posterior: Posterior) -> Posterior:
    """Give the factors one order and one sign in all draws."""
    order, signs = alignment.match(
        posterior.draws["loadings"].to_numpy(), trapezoid(posterior.frame.points)
    )

    def arranged(array: xr.DataArray) -> xr.DataArray:
        if "factor" not in array.dims:
            return array
        rows, axis = array["draw"].to_numpy(), array.dims.index("factor")
        others = tuple(each for each in range(2, array.ndim) if each != axis)
        values = np.take_along_axis(array.to_numpy(), np.expand_dims(order[:, rows], others), axis)
        if array.name in _SIGNED:
            values *= np.expand_dims(signs[:, rows], others).astype(values.dtype)
        return array.copy(data=values)

    return replace(
        posterior, draws=posterior.draws.map(arranged), scores=arranged(posterior.scores)
    )


def append(first: Posterior, second: Posterior) -> Posterior:
    """One posterior with the draws of both; it needs aligning."""

    def join(a: Any, b: Any) -> Any:
        return xr.concat([a, b.assign_coords(draw=b["draw"] + first.draws.sizes["draw"])], "draw")

    covariates = tuple(
        xr.Dataset({name: xr.concat([a[name], b[name]], str(a[name].dims[1])) for name in a})
        for a, b in zip(first.covariates, second.covariates, strict=True)
    )
    return replace(
        first,
        draws=join(first.draws, second.draws),
        scores=join(first.scores, second.scores),
        covariates=covariates,
        scales=None if first.scales is None else join(first.scales, second.scales),
    )
