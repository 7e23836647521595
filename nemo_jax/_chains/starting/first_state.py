"""A point near the approximate fit, laid out as the sweep's state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nemo_jax._approximate.data import first_curves
from nemo_jax._approximate.draws import Sample
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.fit import Approximation
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scatter import Scatter, deviations_given
from nemo_jax._chains.starting.independent import slopes_of
from nemo_jax._curves.frame import Gather
from nemo_jax.gibbs import Problem, State
from nemo_jax.gibbs._target.blank import blank
from nemo_jax.gibbs._target.state import Imputed, NoiseState

# The sds of the starts' log σ, log amplitudes and rungs: each above its usual posterior sd.
SIGMA_SCATTER, AMPLITUDE_SCATTER, RUNG_SCATTER = 0.1, 0.3, 3.0


class Source:
    """What all chains' starts are made from: the fit, and its sites on each shard's subjects."""

    def __init__(
        self, fitted: Approximation, shards: list[Approximation], count: int, gather: Gather
    ):
        self.scatters = [Scatter(estimate) for estimate in fitted.estimates]
        self.shards, self.count, self.gather = shards, count, gather


class Point(NamedTuple):
    """Of the response's model or of a covariate's. The lists run over shards."""

    estimate: Estimate
    functions: np.ndarray
    shards: list[Estimate]
    deviations: list[np.ndarray]
    all_shards: int  # The lists leave out the last, if those have no subjects.


def first_state(source: Source, problem: Problem, seed: np.ndarray) -> State:
    # The subjects' numbers have a stream of their own, since processes need different amounts.
    common, local = np.random.default_rng(seed).spawn(2)
    response, *covariates = (_point(source, i, common, local) for i in range(len(source.scatters)))
    first, *others = (
        _outcome(response, number, outcome, common)
        for number, outcome in enumerate(problem.outcomes)
    )
    imputed = []
    for number, (point, term) in enumerate(zip(covariates, problem.terms, strict=True)):
        model, pieces = _outcome(point, 0, term.model, common), []
        for shard, deviations in zip(source.shards, point.deviations, strict=True):
            drawn = Sample(point.functions[None], deviations[None])
            sigma = np.atleast_1d(model.sigma)
            pieces.append(shard.covariates[number].impute(local, drawn, np.zeros(1, int), sigma)[0])
        values: Any = np.array(term.model.rows.value)
        values[term.missing] = np.concatenate(pieces)
        imputed.append(Imputed(values, model))
    state = first._replace(imputed=tuple(imputed), others=tuple(others))
    arrays = jax.tree.map(np.asarray, state)
    return jax.tree.map(
        lambda x: x.astype(np.int32 if x.dtype.kind == "i" else problem.dtype), arrays
    )


def _point(
    source: Source, model: int, common: np.random.Generator, local: np.random.Generator
) -> Point:
    """The subjects' scores sum to zero, so the mean takes up their average."""
    estimate, functions = source.scatters[model].estimate, source.scatters[model].functions(common)
    shards = [shard.estimates[model] for shard in source.shards]
    deviations = [deviations_given(shard, functions, local) for shard in shards]
    centred = estimate.between if estimate.data.nested else estimate.factors
    by_subject = np.hstack(
        [_of_subjects(*pair)[:centred] for pair in zip(shards, deviations, strict=True)]
    )
    *sums, subjects = np.sum(source.gather(np.append(by_subject.sum(1), by_subject.shape[1])), 0)
    centre = np.array(sums) / subjects
    for piece in deviations:
        piece[:centred] -= centre[:, None]
    functions[:, 0] += functions[:, estimate.fixed :][:, :centred] @ centre
    return Point(estimate, functions, shards, deviations, source.count)


def _of_subjects(shard: Estimate, deviations: np.ndarray) -> np.ndarray:
    """Those of each subject's first curve."""
    return deviations[:, first_curves(shard.data.owner)]


def _outcome(point: Point, number: int, problem: Problem, rng: np.random.Generator) -> State:
    estimate, count = point.estimate, point.estimate.between
    rows, size = estimate.data.point_slices[number], estimate.data.outcomes[number].grid
    functions: Any = point.functions[rows]
    on_grid, coefficients = functions[:size], functions[size:]
    upper, lower = estimate.levels
    mean, of_subjects, of_curves = estimate.smoothness[number]
    state = _with_noise(blank(problem), point, number, rng)
    state = state._replace(coefficients=coefficients[:, 0])
    if problem.free_effects:
        state = state._replace(effects=_padded(on_grid[:, 1 : estimate.fixed], state.effects))
    elif estimate.factors:
        state = state._replace(slopes=slopes_of(estimate, point.functions[None])[0])
    functions = np.hstack([on_grid[:, :1], on_grid[:, lower]])
    deviations = [piece[count:] for piece in point.deviations]
    state = _with_level(state, functions, deviations, point.all_shards)
    state = _with_smoothness(state, problem, (mean, of_curves), state.sigma, rng)
    if problem.between is None:
        return state
    functions = np.hstack([np.zeros((size, 1)), on_grid[:, upper]])
    deviations = [
        _of_subjects(shard, piece[:count])
        for shard, piece in zip(point.shards, point.deviations, strict=True)
    ]
    level = _with_level(state.between[0], functions, deviations, point.all_shards)
    level = _with_smoothness(level, problem, (mean, of_subjects), state.sigma, rng)
    return state._replace(between=(level,))


def _with_level(state: State, functions: Any, deviations: list[np.ndarray], shards: int) -> State:
    return state._replace(
        functions=_padded(functions, state.functions),
        deviations=_side_by_side(deviations, state.deviations, shards),
    )


def _with_smoothness(
    state: State, problem: Problem, smoothness: Sequence, sigma: Any, rng: np.random.Generator
) -> State:
    """`smoothness` is the mean's, and then that of all the level's loadings."""
    prior: Any = problem.prior
    rung, amplitude = np.transpose(smoothness)
    rung = rung + np.round(rng.normal(0, RUNG_SCATTER, 2)) * prior.learn_length
    # The fit may shrink a weak function to nothing, and a tiny amplitude would keep it there.
    scattered = np.maximum(amplitude, sigma) * np.exp(rng.normal(0, AMPLITUDE_SCATTER, 2))
    amplitude = np.where(prior.learn_amplitude, scattered, amplitude)
    rung = rung.clip(0, prior.ladder.log_mass.shape[1] - 1).astype(int)
    kind = np.minimum(np.arange(state.rung.size), 1)
    return state._replace(rung=rung[kind], amplitude=amplitude[kind])


def _with_noise(state: State, point: Point, number: int, rng: np.random.Generator) -> State:
    """Or, for a family with a link, with its parameters."""
    drawn: dict[str, Any] = {
        name: values[0] for name, values in point.estimate.sites[number].draw(rng, 1).items()
    }
    if "nuisance" in drawn:
        return state._replace(nuisance=drawn["nuisance"])
    sigma, noise = drawn.pop("sigma") * np.exp(rng.normal(0, SIGMA_SCATTER)), state.noise
    if noise.rows.size:
        sites = [shard.sites[number] for shard in point.shards]
        subjects, rows = zip(
            *(x.precisions() for x in sites if isinstance(x, NoiseSites)), strict=True
        )
        drawn["subjects"] = _side_by_side(subjects, noise.subjects, point.all_shards, fill=1)
        drawn["rows"] = _side_by_side(rows, noise.rows, point.all_shards, fill=1)
    return state._replace(sigma=sigma, noise=NoiseState(**noise._asdict() | drawn))


def _padded(array: np.ndarray, like: Any, fill: float = 0) -> Any:
    widths = [(0, whole - size) for size, whole in zip(array.shape, like.shape, strict=True)]
    return np.pad(array, widths, constant_values=fill)


def _side_by_side(pieces: Sequence[np.ndarray], like: Any, shards: int, fill: float = 0) -> Any:
    """Each shard's piece, padded to its share of the last axis."""
    share = like[..., : like.shape[-1] // shards]
    return _padded(np.concatenate([_padded(x, share, fill) for x in pieces], -1), like, fill)
