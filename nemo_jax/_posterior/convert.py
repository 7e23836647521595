"""From the sampler's draws to labelled arrays in the user's units, aligned across chains."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._chains import alignment
from nemo_jax._chains.draws import Draw, Shared
from nemo_jax._chains.progress import Size
from nemo_jax._curves import noise
from nemo_jax._curves.frame import Frame, Scale
from nemo_jax._curves.prepare import Prepared
from nemo_jax._families import covariate_family
from nemo_jax._families.base import Family
from nemo_jax._posterior.curves import with_unseen_effects
from nemo_jax._posterior.posterior import Common, Posterior, end_to_end
from nemo_jax._spec import Historical, Spec
from nemo_jax._table import Coding, Records
from nemo_jax.gibbs import Problem
from nemo_jax.gibbs._target.noise import variance_over_time
from nemo_jax.gibbs._target.problem import Parts

EACH = ("chain", "draw")
_SIGNED = ("loadings", "scores", "slopes")


def coefficients_name(term: int) -> str:
    return f"term{term + 1}_coefficients"


def column_labels(coding: Coding) -> list[str]:
    return [c.covariate if c.level is None else f"{c.covariate}[{c.level}]" for c in coding.columns]


def _factor_model(
    own: Shared, frame: Frame, family: Family, used: np.ndarray, value: Scale
) -> xr.Dataset:
    functions = (
        np.asarray(own.functions[:, :, : len(frame.grid), np.r_[0, used + 1]], float) * value.spread
    )
    variables: dict[str, Any] = {
        "mu": ((*EACH, "time"), functions[..., 0] + value.centre),
        "loadings": ((*EACH, "time", "factor"), functions[..., 1:]),
    }
    parameters = np.asarray(own.sigma, float) * value.spread, np.asarray(own.nuisance, float)
    for name, (dimensions, draws) in family.variables(*parameters).items():
        variables[name] = ((*EACH, *dimensions), draws)
    return xr.Dataset(variables)


def common(
    spec: Spec, records: Records, frame: Frame, shared: tuple[Shared, ...], now: Size
) -> list[Common]:
    """What the verdict looks at: everything but the subjects' own and the hyperparameters."""
    outcomes = zip(spec._outcomes, records.outcomes, frame.outcomes, shared, strict=False)
    return [
        Common(spec, records, frame, _common_draws(spec, frame, own, now, now.parts(i)))
        for i, (spec, records, frame, own) in enumerate(outcomes)
    ]


def _common_draws(
    spec: Spec, frame: Frame, own: Shared, now: Size, parts: Parts[bool]
) -> xr.Dataset:
    draws = _factor_model(own, frame, frame.family(spec), now.used, frame.value)
    if frame.owners:
        level = np.repeat(np.array(["subject", "visit"], object), [now.between, now.factors])
        draws = draws.assign_coords(level=("factor", level))
    if parts.over_time:
        counts = np.array(frame.counts, float)
        variance = variance_over_time(np.asarray(own.profile, float), noise.basis(frame), counts)
        variance *= draws["sigma"].to_numpy()[..., None] ** 2
        draws["noise_scale"] = ((*EACH, "time"), np.sqrt(variance))
        draws["sigma"] = (EACH, np.exp(np.log(variance) @ counts / counts.sum() / 2))  # typical
    if parts.heavy_tails:
        draws["noise_df"] = (EACH, 1 / np.asarray(own.tails, float))
    if parts.by_subject:
        draws["noise_spread"] = (EACH, np.asarray(own.spread, float))
    if parts.serial:
        draws["noise_correlation"] = (EACH, np.asarray(own.correlation, float))
    if spec.covariates:
        slopes = np.asarray(own.slopes[:, :, now.used], float) @ frame.to_design.T
        effects = draws["loadings"].to_numpy() @ slopes
        if frame.free_effects:
            effects += own.effects[:, :, : len(frame.grid)] @ frame.to_design.T * frame.value.spread
        draws["slopes"] = ((*EACH, "factor", "covariate"), slopes)
        draws["effects"] = ((*EACH, "time", "covariate"), effects)
    for name in {"mu", "loadings", "effects"}.intersection(draws):  # rid of the prior's nugget
        draws[name].to_numpy()[:, :, list(frame.tied)] = frame.tied_values if name == "mu" else 0
    used = 0
    for i, term in enumerate(spec.terms):
        unit = frame.value.spread / frame.varying[term.name].spread
        unit /= frame.time.spread if isinstance(term, Historical) else 1
        coefficients = np.asarray(own.coefficients[..., used : used + term.size], float)
        draws[coefficients_name(i)] = ((*EACH, f"term{i + 1}_basis"), unit * coefficients)
        used += term.size
    return draws


def _with_population(draws: xr.Dataset, units: int, rng: np.random.Generator) -> xr.Dataset:
    """μ is the mean of these subjects. The population's is μ + Λz, z ~ N(0, I/n)."""
    loadings = draws["loadings"].to_numpy()
    if "level" in draws.coords:  # the visits' scores do not sum to zero
        loadings = loadings[..., draws["level"].to_numpy() == "subject"]
    z = rng.normal(size=(*loadings.shape[:2], loadings.shape[-1], 1)) / np.sqrt(units)
    return draws.assign(population_mean=draws["mu"] + (loadings @ z)[..., 0])


def convert(
    spec: Spec,
    records: Records,
    data: Prepared,
    raw: Draw,
    size: Size,
    stride: int,
    seed: list[int],
) -> Posterior:
    """Draws, of which every `stride`th has scores, not yet aligned."""
    problem, posteriors = data.problem, []
    for i, own in enumerate(common(spec, records, data.frame, raw.shared, size)):
        # The outcomes share the population's scores, so each starts from the same numbers.
        rng = np.random.default_rng(seed)
        draws = _with_population(own.draws, own.frame.owners or own.frame.subjects, rng)
        draws = with_unseen_effects(own.spec, own.frame, draws)
        draws = _labelled(replace(own, draws=draws), raw.shared[i], problem.outcomes[i], size.used)
        labels = {
            "chain": draws["chain"],
            "draw": draws["draw"][::stride],
            "subject": records.subjects,
        }
        scores = xr.DataArray(
            raw.scores[0].mT, labels | {"factor": draws["factor"]}, (*labels, "factor"), "scores"
        )
        scales = xr.DataArray(raw.scales[i], labels, tuple(labels)) if raw.scales[i].size else None
        covariates = tuple(_covariate(data, raw, j, rng) for j in range(len(problem.terms)))
        posteriors.append(
            Posterior(own.spec, own.records, own.frame, draws, scores, covariates, scales)
        )
    return replace(posteriors[0], others=tuple(posteriors[1:]))


def _labelled(outcome: Common, own: Shared, problem: Problem, used: np.ndarray) -> xr.Dataset:
    """With the hyperparameters, and the user's labels."""
    draws, frame, coding = outcome.draws, outcome.frame, outcome.records.coding
    ladder = np.exp(np.asarray(problem.prior.ladder.log_length, float)) * frame.time.spread
    amplitude = np.asarray(own.amplitude, float) * frame.value.spread
    draws["mean_length_scale"] = (EACH, ladder[0, own.rung[..., 0]])
    draws["mean_amplitude"] = (EACH, amplitude[..., 0])
    draws["length_scale"] = ((*EACH, "factor"), ladder[1, own.rung[..., used + 1]])
    draws["amplitude"] = ((*EACH, "factor"), amplitude[..., used + 1])
    time = pd.Index(coding.decode_time(frame.grid))
    draws = draws.assign_coords(
        chain=np.arange(draws.sizes["chain"]),
        draw=np.arange(draws.sizes["draw"]),
        time=time.tz_convert(None) if coding.time_zone else time,
        factor=np.arange(1, used.size + 1),
    )
    if outcome.spec.covariates:
        draws = draws.assign_coords(covariate=np.array(column_labels(coding), object))
    return draws


def _covariate(data: Prepared, raw: Draw, i: int, rng: np.random.Generator) -> xr.Dataset:
    """The draws of a time-varying covariate's own model."""
    frame, own, (subject, times) = data.frame, data.problem.terms[i].model, data.gaps[i]
    family = covariate_family(not own.family.direct)
    model = _factor_model(raw.shared[i + 1], frame, family, np.arange(own.factors), Scale())
    model["scores"] = (("chain", "scored_draw", "subject", "factor"), raw.scores[i + 1].mT)
    model["imputed"] = (("chain", "scored_draw", "gap"), raw.imputed[i])
    model = model.assign_coords(gap_subject=("gap", subject), gap_time=("gap", times))
    return _with_population(model, frame.subjects, rng)


def align(posterior: Posterior) -> Posterior:
    """Give each level's factors one order and one sign in all draws."""
    loadings, quadrature = end_to_end(posterior.outcomes)
    levels = [np.arange(posterior.factors)[own] for own in posterior.levels.values()]
    matches = [alignment.match(loadings[..., own], quadrature) for own in levels]
    order = np.concatenate(
        [own[found] for own, (found, _) in zip(levels, matches, strict=True)], -1
    )
    signs = np.concatenate([found for _, found in matches], -1)

    def arranged(array: xr.DataArray) -> xr.DataArray:
        if "factor" not in array.dims:
            return array
        rows, axis = array["draw"].to_numpy(), array.dims.index("factor")
        # With the factors in third place, whole rows are copied, which is far faster.
        chain, draw = np.indices((*array.shape[:2], 1))[:2]
        values = np.moveaxis(array.to_numpy(), axis, 2)[chain, draw, order[:, rows]]
        if array.name in _SIGNED:
            values *= np.expand_dims(signs[:, rows], tuple(range(3, array.ndim))).astype(
                values.dtype
            )
        return array.copy(data=np.moveaxis(values, 2, axis))

    scores = arranged(posterior.scores)
    first, *others = (
        replace(own, draws=own.draws.map(arranged), scores=scores) for own in posterior.outcomes
    )
    return replace(first, others=tuple(others))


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
        others=tuple(map(append, first.others, second.others)),
        scales=None if first.scales is None else join(first.scales, second.scales),
    )
