"""The approximate fit's draws, in the form of the sweep's."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from nemo_jax._approximate.draws import Sample, sample, sample_with_hazard, serial_paths
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.fit import Approximation
from nemo_jax._approximate.iterate import Tick
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._curves.problem import Block
from nemo_jax._draws import kept
from nemo_jax._draws.kept import Draw, Shared


def draw(
    approximation: Approximation,
    block: Block,
    rng: np.random.Generator,
    shape: tuple[int, int],
    stride: int,
    tick: Tick,
) -> Draw:
    """`shape` is (chain, draw). Every `stride`th draw has scores, in the records' order."""
    estimate, count = approximation.estimate, shape[0] * shape[1]
    scored = np.arange(count).reshape(shape)[:, ::stride].ravel()
    positions = np.argsort(block.curves)
    many = scored.size * positions.size * estimate.factors > kept.SINGLE_PRECISION_BEYOND
    dtype = np.float32 if many else np.float64
    lists: tuple[list[Any], ...] = [], [], [], []
    shared, scores, imputed, scales = lists
    for model in approximation.estimates:
        if approximation.hazard is None:
            drawn = sample(model, rng, count, scored, dtype, tick)
        else:
            drawn = sample_with_hazard(approximation.hazard, rng, count, scored, dtype, tick)
        slopes = slopes_of(model, drawn.functions)
        outcomes = [_shared(model, drawn, slopes, i, rng) for i in range(len(model.sites))]
        if model is estimate:
            paths = serial_paths(model, rng, drawn.functions[scored], drawn.deviations)
            outcomes = [
                _with_mean_path(x, own, scored) for x, own in zip(outcomes, paths, strict=True)
            ]
        shared += outcomes
        if model is not estimate:
            covariate = approximation.covariates[len(imputed)]
            imputed.append(covariate.impute(rng, drawn, scored, np.asarray(outcomes[0].sigma)))
        for row, theta in zip(drawn.deviations, slopes[scored], strict=True):
            row[...] = (row + theta @ model.data.design[:, 1:].T if theta.size else row)[
                :, positions
            ]
        scores.append(drawn.deviations)
    for sites, outcome in zip(estimate.sites, shared, strict=False):
        if isinstance(sites, NoiseSites) and sites.parts.by_subject:
            by_subject = sites.draw_scales(rng, np.asarray(outcome.sigma)[scored]).astype(dtype)
            scales.append(by_subject[:, estimate.data.subject[positions]])
        else:
            scales.append(np.zeros((scored.size, 0)))

    def by_chain(arrays: Iterable[Any]) -> tuple:
        return tuple(x.reshape(shape[0], len(x) // shape[0], *x.shape[1:]) for x in arrays)

    no_divergences: Any = np.zeros(shape)
    common = tuple(Shared._make((*by_chain(x[:-1]), by_chain(x.hazard))) for x in shared)
    of_subjects = scores, imputed, scales, (own[..., positions] for own in paths)
    return Draw(common, no_divergences, *map(by_chain, of_subjects))


def _with_mean_path(shared: Shared, paths: np.ndarray, scored: np.ndarray) -> Shared:
    """A draw that has no paths takes these subjects' mean curve from the last one that has."""
    mean = shared.functions[:, : paths.shape[1], 0]
    last = np.searchsorted(scored, np.arange(len(mean)), "right") - 1
    return shared._replace(mean_path=(mean[scored] + paths.mean(-1, float))[last] - mean)


def slopes_of(estimate: Estimate, functions: np.ndarray) -> np.ndarray:
    """(draw, factor, covariate): the effects' projections on the loadings.

    A covariate's slopes are on the factors of the level at which it varies.
    """
    data, fixed = estimate.data, estimate.fixed
    weighted = functions[..., fixed:].mT * data.quadrature
    sizes = (weighted * functions[..., fixed:].mT).sum(-1, keepdims=True)
    return weighted @ functions[..., 1:fixed] / sizes * data.varies[estimate.level_of_factor]


def _shared(
    estimate: Estimate, drawn: Sample, slopes: np.ndarray, number: int, rng: np.random.Generator
) -> Shared:
    count, fixed, outcome = len(slopes), estimate.fixed, estimate.data.outcomes[number]
    functions = drawn.functions[:, estimate.data.point_slices[number]]
    on_grid = functions[:, : outcome.grid]
    counts = [1, *estimate.counts]
    length_index, amplitude = np.repeat(estimate.smoothness[number], counts, 0).T
    effects = on_grid[..., 1:fixed] - on_grid[..., fixed:] @ slopes
    fields: dict[str, Any] = {
        "functions": np.delete(on_grid, np.s_[1:fixed], -1),
        "slopes": slopes,
        "coefficients": functions[:, outcome.grid :, 0],
        "length_index": np.tile(length_index.astype(int), (count, 1)),
        "amplitude": np.tile(amplitude, (count, 1)),
        "effects": effects if estimate.data.free_effects else effects[..., :0],
        "sigma": np.ones(count),
        "hazard": () if drawn.hazard is None else tuple(drawn.hazard.swapaxes(0, 1)),
        **dict.fromkeys(("nuisance", "profile", "serial", "mean_path"), np.zeros((count, 0))),
        **dict.fromkeys(("tails", "spread"), np.zeros(count)),
    }
    fields |= estimate.sites[number].draw(rng, count)
    if process := estimate.processes[number]:
        fields["serial"] = process.draw(rng, count)
    return Shared(**fields)
