"""The approximate fit as the rest of the package sees it: a size, and draws like the sampler's."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nemo_jax._approximate.choices import Counts, Request
from nemo_jax._approximate.draws import Sample, sample
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.fit import Approximation
from nemo_jax._approximate.iterate import Tick
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._chains.draws import Draw, Shared
from nemo_jax._chains.planning import lengths
from nemo_jax._chains.progress import Size
from nemo_jax._curves.problem import Block
from nemo_jax._curves.setup import Setup, noise_on_offer
from nemo_jax._spec import Spec

FIRST_FACTORS = 12  # Most data need fewer, and the cost of a step grows as their square.


def request(
    spec: Spec, setups: Sequence[Setup], most: tuple[int, ...], given: bool = False
) -> Request:
    """To choose whatever is "auto", with at most so many factors; if `given`, exactly so many."""
    levels = list(zip(most if given else spec._wanted, most, strict=True))
    least = [0 if wanted == "auto" else count for wanted, count in levels]
    if setups[0].has_visits:
        # No evidence of a level's variance is not evidence of none: its share needs an interval.
        least = [min(1, count) if wanted == "auto" else count for wanted, count in levels]
    if spec.covariates and not setups[0].free_effects:  # The effects need a factor to act through.
        least[-1] = min(max(least[-1], 1), most[-1])
    first = [
        min(count, FIRST_FACTORS) if wanted == "auto" and not spec.prior.max_factors else count
        for wanted, count in levels
    ]
    return Request(_by_level(first), _by_level(least), _by_level(most), noise_on_offer(setups))


def request_for(size: Size) -> Request:
    return Request.given(_by_level(size.factors), size.noise)


def _by_level(counts: Sequence[int]) -> Counts:
    """Without visits, the approximate fit has an outer level with no factors."""
    return counts[0] if counts[1:] else 0, counts[-1]


def size_of(approximation: Approximation) -> Size:
    counts = approximation.estimate.counts
    factors = counts if approximation.estimate.data.nested else counts[1:]
    return Size(factors=factors, noise=approximation.estimate.noise)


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
    many = scored.size * positions.size * estimate.factors > lengths.SINGLE_PRECISION_BEYOND
    dtype = np.float32 if many else np.float64
    lists: tuple[list[Any], ...] = [], [], [], []
    shared, scores, imputed, scales = lists
    for model in approximation.estimates:
        drawn = sample(model, rng, count, scored, dtype, tick=tick)
        slopes = slopes_of(model, drawn.functions)
        outcomes = [_shared(model, drawn, slopes, i, rng) for i in range(len(model.sites))]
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
            scales.append(by_subject[:, estimate.data.owner[positions]])
        else:
            scales.append(np.zeros((scored.size, 0)))
    no_divergences: Any = np.zeros(count)
    whole = Draw(tuple(shared), no_divergences, tuple(scores), tuple(imputed), tuple(scales))
    return jax.tree.map(lambda x: x.reshape(shape[0], len(x) // shape[0], *x.shape[1:]), whole)


def slopes_of(estimate: Estimate, functions: np.ndarray) -> np.ndarray:
    """(draw, factor, covariate): the effects' projections on the loadings.

    With visits, a covariate's slopes are on the factors of the level at which it varies.
    """
    data, fixed = estimate.data, estimate.fixed
    weighted = functions[..., fixed:].mT * data.quadrature
    sizes = (weighted * functions[..., fixed:].mT).sum(-1, keepdims=True)
    slopes = weighted @ functions[..., 1:fixed] / sizes
    if data.nested:
        slopes *= (np.arange(estimate.factors) < estimate.between)[:, None] == data.shared[1:]
    return slopes


def _shared(
    estimate: Estimate, drawn: Sample, slopes: np.ndarray, number: int, rng: np.random.Generator
) -> Shared:
    count, fixed, outcome = len(slopes), estimate.fixed, estimate.data.outcomes[number]
    functions = drawn.functions[:, estimate.data.point_slices[number]]
    on_grid = functions[:, : outcome.grid]
    counts = [1, *(level.stop - level.start for level in estimate.levels)]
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
        **dict.fromkeys(("nuisance", "profile"), np.zeros((count, 0))),
        **dict.fromkeys(("tails", "spread", "correlation"), np.zeros(count)),
    }
    fields |= estimate.sites[number].draw(rng, count)
    return Shared(**fields)
