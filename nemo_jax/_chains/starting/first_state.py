"""A point near the approximate fit, laid out as the sweep's state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nemo_jax._approximate.draws import Sample, serial_paths
from nemo_jax._approximate.estimate import Estimate, Smoothness
from nemo_jax._approximate.fit import Approximation
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scatter import SPREAD, Scatter, deviations_given, hazard_normals
from nemo_jax._core.data import first_curves
from nemo_jax._core.priors import ProcessPrior
from nemo_jax._curves.setup import Gather
from nemo_jax._draws.independent import slopes_of
from nemo_jax.gibbs import Problem, State
from nemo_jax.gibbs._model.position import Imputed, Parameters, Position
from nemo_jax.gibbs._state import blank, blank_position

# The sds of the starts' log σ, log amplitudes and places in the table of length scales. Each is
# above the usual posterior sd.
SIGMA_SCATTER, AMPLITUDE_SCATTER, LENGTH_SCATTER = 0.1, 0.3, 3.0


class Source:
    """What all chains' starts are made from: the fit, and its sites on each shard's subjects."""

    def __init__(
        self, fitted: Approximation, shards: list[Approximation], count: int, gather: Gather
    ):
        self.scatters = [Scatter(estimate) for estimate in fitted.estimates]
        self.shards, self.count, self.gather = shards, count, gather
        self.hazard = fitted.hazard


class Point(NamedTuple):
    """Of the outcomes' model or of a covariate's. The lists run over shards."""

    estimate: Estimate
    functions: np.ndarray
    shards: list[Estimate]
    deviations: list[np.ndarray]  # (factor, curve), of all levels
    paths: list[list[np.ndarray]]  # as `serial_paths` gives them, for one draw
    all_shards: int  # The lists leave out the last, if those have no subjects.


def first_state(source: Source, problem: Problem, seed: np.ndarray) -> State:
    # The subjects' numbers have a stream of their own, since processes need different amounts.
    common, local = np.random.default_rng(seed).spawn(2)
    outcomes, *covariates = (_point(source, i, common, local) for i in range(len(source.scatters)))
    position, imputed = _position(outcomes, problem, common), []
    for number, (point, covariate) in enumerate(zip(covariates, problem.varying, strict=True)):
        model, pieces = _position(point, covariate.model, common), []
        sigma = np.atleast_1d(model.outcomes[0].noise.sigma)
        for shard, deviations in zip(source.shards, point.deviations, strict=True):
            drawn = Sample(point.functions[None], deviations[None])
            pieces.append(shard.covariates[number].impute(local, drawn, np.zeros(1, int), sigma)[0])
        values: Any = np.array(covariate.model.outcomes[0].rows.value)
        values[covariate.missing] = np.concatenate(pieces)
        imputed.append(Imputed(values, model))
    if source.hazard is not None:
        position = position._replace(hazard=(hazard_normals(source.hazard, common),))
    empty = blank(problem)
    state = empty._replace(position=position._replace(imputed=tuple(imputed)))
    return jax.tree.map(lambda array, like: np.asarray(array, like.dtype), state, empty)


def _point(
    source: Source, model: int, common: np.random.Generator, local: np.random.Generator
) -> Point:
    """The subjects' scores sum to zero, so the mean takes up their average."""
    estimate, functions = source.scatters[model].estimate, source.scatters[model].functions(common)
    shards = [shard.estimates[model] for shard in source.shards]
    deviations = [deviations_given(shard, functions, local) for shard in shards]
    by_subject = np.hstack([levels[0] for levels in map(_by_level, shards, deviations)])
    *sums, subjects = np.sum(source.gather(np.append(by_subject.sum(1), by_subject.shape[1])), 0)
    is_centred = source.hazard is None or source.hazard.entrants is None
    centre = np.array(sums) / subjects * is_centred
    for piece in deviations:
        piece[: centre.size] -= centre[:, None]
    functions[:, 0] += functions[:, estimate.fixed :][:, : centre.size] @ centre
    pairs = zip(shards, deviations, strict=True)
    paths = [serial_paths(shard, local, functions[None], own[None]) for shard, own in pairs]
    return Point(estimate, functions, shards, deviations, paths, source.count)


def _by_level(shard: Estimate, deviations: np.ndarray) -> list[np.ndarray]:
    """The (factor, unit) deviations of each level."""
    levels = zip(shard.factors_by_level, shard.data.units, strict=True)
    return [deviations[factors, first_curves(unit)] for factors, unit in levels]


def _position(point: Point, problem: Problem, rng: np.random.Generator) -> Position:
    position = blank_position(problem)
    by_shard = map(_by_level, point.shards, point.deviations)
    for level, pieces in enumerate(zip(*by_shard, strict=True)):
        deviations = _side_by_side(pieces, position.levels[level].deviations, point.all_shards)
        position = position.with_scores(level, deviations=deviations)
    if problem.factors and not problem.free_effects and len(problem.covariates):
        position = position.with_scores(
            0, slopes=slopes_of(point.estimate, point.functions[None])[0]
        )
    outcomes = (_parameters(point, problem, i, x, rng) for i, x in enumerate(position.outcomes))
    return position._replace(outcomes=tuple(outcomes))


def _parameters(
    point: Point, problem: Problem, number: int, empty: Parameters, rng: np.random.Generator
) -> Parameters:
    estimate, prior = point.estimate, problem.outcomes[number].prior
    functions: Any = point.functions[estimate.data.point_slices[number]]
    size = estimate.data.outcomes[number].grid
    on_grid, of_terms = functions[:size], functions[size:]
    effects = on_grid[:, 1 : estimate.fixed if problem.free_effects else 1]
    parameters = _with_noise(empty, point, number, rng)

    mean, *levels = estimate.smoothness[number]
    sigma, counts = parameters.noise.sigma, [1, *estimate.counts]
    scattered = [_scatter(mean, prior.mean, sigma, rng)]
    for level, smoothness in enumerate(levels):
        least = sigma * problem.outcomes[number].loading_scale(level)
        scattered.append(_scatter(smoothness, prior.loadings, least, rng))
    length_index, amplitude = np.repeat(scattered, counts, 0).T
    if process := estimate.processes[number]:
        [serial] = process.parameters + SPREAD * (process.draw(rng, 1) - process.parameters)
        paths = [shard[number][0] for shard in point.paths]
        parameters = parameters._replace(
            serial=serial, paths=_side_by_side(paths, empty.paths, point.all_shards)
        )
    return parameters._replace(
        functions=_padded(np.delete(on_grid, np.s_[1 : estimate.fixed], 1), empty.functions),
        length_index=length_index,
        amplitude=amplitude,
        effects=_padded(effects, empty.effects),
        coefficients=of_terms[:, 0],
    )


def _scatter(
    fitted: Smoothness, process: ProcessPrior, least: Any, rng: np.random.Generator
) -> Smoothness:
    index, amplitude = fitted
    if process.learn_length:
        index = np.clip(index + round(rng.normal(0, LENGTH_SCATTER)), 0, process.log_mass.size - 1)
    if process.learn_amplitude:
        # The fit may shrink a weak function to nothing, and a tiny amplitude would keep it there.
        amplitude = max(amplitude, least) * np.exp(rng.normal(0, AMPLITUDE_SCATTER))
    return Smoothness(index, amplitude)


def _with_noise(
    empty: Parameters, point: Point, number: int, rng: np.random.Generator
) -> Parameters:
    """Or, for a family with a link, with its parameters."""
    drawn: dict[str, Any] = {
        name: values[0] for name, values in point.estimate.sites[number].draw(rng, 1).items()
    }
    if "nuisance" in drawn:
        return empty._replace(nuisance=drawn["nuisance"])
    noise = empty.noise._replace(sigma=drawn.pop("sigma") * np.exp(rng.normal(0, SIGMA_SCATTER)))
    if noise.row_precisions.size:
        sites = [shard.sites[number] for shard in point.shards]
        subjects, rows = zip(
            *(x.precisions() for x in sites if isinstance(x, NoiseSites)), strict=True
        )
        noise = noise._replace(
            subject_precisions=_side_by_side(
                subjects, noise.subject_precisions, point.all_shards, 1
            ),
            row_precisions=_side_by_side(rows, noise.row_precisions, point.all_shards, 1),
            **drawn,
        )
    return empty._replace(noise=noise)


def _padded(array: np.ndarray, like: Any, fill: float = 0) -> Any:
    widths = [(0, whole - size) for size, whole in zip(array.shape, like.shape, strict=True)]
    return np.pad(array, widths, constant_values=fill)


def _side_by_side(pieces: Sequence[np.ndarray], like: Any, shards: int, fill: float = 0) -> Any:
    """Each shard's piece, padded to its share of the last axis."""
    share = like[..., : like.shape[-1] // shards]
    return _padded(np.concatenate([_padded(x, share, fill) for x in pieces], -1), like, fill)
