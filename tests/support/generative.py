"""The model as a simulator, in NumPy and apart from the package. Arrays lead with replicates."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
import small
from scipy.interpolate import interp1d
from scipy.linalg import block_diag
from scipy.special import expit

from nemo_jax._core.noise import LEAST, MOST_SPREAD, MOST_TAILS
from nemo_jax._core.terms import ConcurrentTerm
from nemo_jax.gibbs._kernels.paper import PaperFactors
from nemo_jax.gibbs._model.evidence import gather_evidence
from nemo_jax.gibbs._model.position import Imputed
from nemo_jax.gibbs._state import blank_position

NUISANCE_PRIORS = {"count": (2, 2), "inflated": ([2, 0, 0], [2, 10, 5])}


def family_name(outcome):
    return type(outcome.family).__name__.lower()


def repeated(tree, count):
    return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], count, 0), tree)


def draw_position(rng, problem, count):
    """From the prior, with the log importance weights that make the loadings NeMO's."""
    position, log_weight = repeated(blank_position(problem), count), np.zeros(count)
    outcomes = (
        _draw_parameters(rng, *x) for x in zip(problem.outcomes, position.outcomes, strict=True)
    )
    position = position._replace(outcomes=tuple(outcomes))
    for number in problem.with_processes:
        position = _draw_process(rng, problem, position, number)
        own = position.outcomes[number]
        log_weight += log_wall(problem.outcomes[number], own.serial, own.noise.sigma)
    for level in range(len(problem.levels)):
        _draw_smoothness(rng, problem, position, level)
        log_weight += draw_loadings(rng, problem, position, level)
        position = _draw_scores(rng, problem, position, level)
    if problem.hazard is not None:
        position = position._replace(hazard=(rng.normal(size=position.hazard[0].shape),))
    if problem.hazard is not None and problem.hazard.has_late_entry:
        position = _living_to_enter(rng, problem, position)
    imputed = []
    for covariate in problem.varying:
        model, weight = draw_position(rng, covariate.model, count)
        imputed.append(Imputed(*draw_values(rng, covariate.model, model), model))
        log_weight += weight
    return position._replace(imputed=tuple(imputed)), log_weight


def _draw_hyperparameters(rng, process, *shape):
    index = rng.choice(process.log_mass.size, shape, p=np.exp(process.log_mass))
    multiple = np.abs(rng.normal(size=shape)) if process.learn_amplitude else np.ones(shape)
    return index, multiple * process.amplitude


def _root(process, index, amplitude):
    """(replicate, grid, component)."""
    return process.eigenfunctions[index].mT * (amplitude[:, None] * process.sds[index])[:, None]


def _draw_parameters(rng, outcome, empty):
    """All that an outcome has to itself, but its loadings."""
    prior, count = outcome.prior, len(empty.functions)
    index, amplitude = _draw_hyperparameters(rng, prior.mean, count)
    empty.length_index[:, 0], empty.amplitude[:, 0] = index, amplitude
    white = rng.normal(size=(count, outcome.points, 1))
    empty.functions[..., :1] = _root(prior.mean, index, amplitude) @ white
    centre, spread = NUISANCE_PRIORS.get(family_name(outcome), (0, 2))
    return empty._replace(
        coefficients=prior.coefficient_scale * rng.normal(size=empty.coefficients.shape),
        effects=(rng.normal(size=empty.effects.mT.shape) @ prior.effects.root).mT,
        noise=_draw_noise(rng, outcome, empty.noise) if outcome.family.is_gaussian else empty.noise,
        nuisance=centre + spread * rng.normal(size=empty.nuisance.shape),
    )


def _draw_noise(rng, outcome, noise):
    (shape, rate, _), parts, count = outcome.prior.sigma, outcome.parts, len(noise.sigma)
    noise = noise._replace(sigma=np.sqrt(rate / rng.gamma(shape, size=count)))
    if parts.over_time:
        noise = noise._replace(profile=rng.normal(size=noise.profile.shape))
    if parts.heavy_tails:
        tails = rng.uniform(LEAST, MOST_TAILS, (count, 1))
        precisions = rng.gamma(1 / (2 * tails), 2 * tails, noise.row_precisions.shape)
        noise = noise._replace(tails=tails[:, 0], row_precisions=precisions)
    if parts.by_subject:
        spread = rng.uniform(LEAST, MOST_SPREAD, (count, 1))
        precisions = rng.gamma(
            (2 * spread) ** -2, (2 * spread) ** 2, noise.subject_precisions.shape
        )
        precisions = np.where(outcome.noise.rows_of_subject > 0, precisions, 1)
        noise = noise._replace(spread=spread[:, 0], subject_precisions=precisions)
    return noise


def _draw_process(rng, problem, position, number):
    outcome, (serial, paths) = problem.outcomes[number], position.outcomes[number][-2:]
    (shortest, longest), count = outcome.serial.lengths, len(serial)
    lengths = np.geomspace(shortest / 10, longest * 10, 20_000)
    mass = np.exp(-((shortest / lengths) ** 2) - (lengths / longest) ** 2)
    serial = rng.normal(size=serial.shape)
    serial[:, 0] = np.log(outcome.serial.amplitude * abs(serial[:, 0]))
    serial[:, 1] = np.log(rng.choice(lengths, count, p=mass / mass.sum()))
    paths = np.linalg.solve(serial_whitener(outcome, serial), rng.normal(size=paths.shape))
    paths *= (outcome.prior.quadrature[:, None] > 0) * problem.counted
    return position.with_outcome(number, serial=serial, paths=paths)


def serial_whitener(outcome, serial):
    """Dense, from the prior's table for the stationary process."""
    prior, points = outcome.serial, outcome.points
    log_lengths, table = prior.correlations
    bands = interp1d(log_lengths, table)(serial[:, 1].clip(*log_lengths[[0, -1]]))
    whitener = sum(np.eye(points, k=-b) * band.T[..., None] for b, band in enumerate(bands))
    sd = np.exp(serial[:, :1]) * np.sqrt(over_time(serial[:, 2:], prior))
    return whitener / np.where(prior.shares > 0, sd, 1)[:, None]


def log_wall(outcome, serial, sigma):
    """What keeps the noise above a share of the process's variance given its neighbours."""
    if not outcome.family.is_gaussian:
        return 0
    precisions, rows = (serial_whitener(outcome, serial) ** 2).sum(1), outcome.serial.rows_at_point
    variance = np.exp(-np.average(np.log(precisions), 1, rows))
    return (
        -rows.sum() / 160 * ((outcome.serial.least_noise * variance - 1e-6).clip(0) / sigma**2) ** 8
    )


def serial_covariance(outcome, serial):
    root = np.linalg.inv(serial_whitener(outcome, serial))
    return root @ root.mT


def over_time(profile, design):
    """The variance at each grid point, as a multiple of the typical one."""
    plain = np.exp(2 * profile[..., :4] @ design.basis[:4])
    variance = (plain + 0.04 * np.average(plain, -1, design.rows_at_point, keepdims=True)) / 1.04
    return variance * np.exp(2 * profile[..., 4:] @ design.basis[4:])


def _draw_smoothness(rng, problem, position, level):
    columns, pairs = position.columns(level), 1 if problem.shared else problem.levels[level].factors
    for outcome, parameters in zip(problem.outcomes, position.outcomes, strict=True):
        drawn = _draw_hyperparameters(rng, outcome.parent(level), len(parameters.functions), pairs)
        parameters.length_index[:, columns], parameters.amplitude[:, columns] = drawn


def quadrature(problem):
    return np.concatenate([x.prior.quadrature * (not x.is_endpoint) for x in problem.outcomes])


def loadings_of(position, level):
    """(replicate, point, factor), with the outcomes' grids end to end."""
    return np.concatenate([x.functions[..., position.columns(level)] for x in position.outcomes], 1)


def draw_loadings(rng, problem, position, level):
    """In place, each given the earlier ones. Returns the log weight that makes the set NeMO."""
    nu, columns, weights = (
        problem.levels[level].nu_loadings,
        position.columns(level),
        quadrature(problem),
    )
    pairs = list(zip(problem.outcomes, position.outcomes, strict=True))
    log_weight = np.zeros(len(position.outcomes[0].functions))
    for k, column in enumerate(range(columns.start, columns.stop)):
        root = block_diag(
            *(
                _root(o.prior.loadings, p.length_index[:, column], p.amplitude[:, column])
                for o, p in pairs
            )
        )
        white = rng.normal(size=(*root.shape[:2], 1))
        if k:
            a = root.mT @ (weights[:, None] * loadings_of(position, level)[..., :k])
            gram = a.mT @ a + nu * np.eye(k)
            slack = np.sqrt(nu) * rng.normal(size=(len(root), k, 1))
            white -= a @ np.linalg.solve(gram, a.mT @ white + slack)
            log_weight -= np.linalg.slogdet(gram)[1] / 2
        ends = np.cumsum([outcome.points for outcome in problem.outcomes])[:-1]
        for parameters, piece in zip(
            position.outcomes, np.split(root @ white, ends, 1), strict=True
        ):
            parameters.functions[..., column] = piece[..., 0]
    if (
        nu < 1e-6 and problem.outcomes[0].prior.loadings.learn_amplitude
    ):  # for large ν it is constant
        log_weight -= _log_normaliser(rng, problem, position, level)
    return log_weight


def _log_normaliser(rng, problem, position, level):
    """Of the loadings' joint prior as ν → 0, as a function of the amplitudes.

    One outcome's is a power. Several outcomes' is simulated, for two loadings and fixed lengths.
    """
    factors, columns = problem.levels[level].factors, position.columns(level)
    if sum(not outcome.is_endpoint for outcome in problem.outcomes) == 1 or factors < 2:
        return (1 - factors) * np.log(position.outcomes[0].amplitude[:, columns]).sum(1)
    assert factors == 2 and not problem.outcomes[0].prior.loadings.learn_length
    variance = 0
    for outcome, parameters in zip(problem.outcomes, position.outcomes, strict=True):
        sds = outcome.prior.loadings.sds[0] * (outcome.prior.quadrature > 0) * outcome.weight
        unit = rng.normal(size=(2000, sds.size)) ** 2 @ sds**4
        variance = variance + parameters.amplitude[:, columns.start, None] ** 4 * unit
    return np.log((variance**-0.5).mean(1))


def _draw_scores(rng, problem, position, level):
    (deviations, slopes, psi), units = position.levels[level], problem.levels[level]
    expands = problem.outcomes[0].prior.loadings.learn_amplitude and not problem.shared
    if expands and PaperFactors() in problem.schedule.kernels:
        psi = 10 / rng.gamma(11, size=psi.shape)
    free = rng.normal(size=deviations.shape) * units.counted
    summed = free.sum(-1) + np.sqrt(units.nu_scores) * rng.normal(size=free.shape[:2])
    free -= summed[..., None] * units.counted / (units.counted.sum() + units.nu_scores)
    sd = np.sqrt(psi)[..., None]
    return position.with_scores(
        level, deviations=sd * free, slopes=sd * rng.normal(size=slopes.shape), variance=psi
    )


def deviations_at_curves(problem, position, level):
    deviations = position.levels[level].deviations
    for inner in problem.levels[level + 1 :]:
        deviations = deviations[..., inner.outer]
    return deviations * problem.counted


def noise_sd(outcome, noise):
    """Of each row, given its precision."""
    sd, design = noise.sigma[..., None] + 0 * outcome.rows.value, outcome.noise
    if design is None:
        return sd
    precision = noise.subject_precisions[..., design.subject] * noise.row_precisions
    variance = over_time(noise.profile, design)
    return sd * np.sqrt(variance[..., design.nearest] / precision)


def curves_of(problem, position, number):
    """(replicate, grid, curve), without any terms."""
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    curves = parameters.functions[..., :1]
    curves = curves + parameters.effects @ problem.covariates[: parameters.effects.shape[-1]]
    if outcome.parts.serial:
        curves = curves + parameters.paths
    for level, scores in enumerate(position.levels):
        whole = deviations_at_curves(problem, position, level) + scores.slopes @ problem.covariates
        curves = curves + parameters.functions[..., position.columns(level)] @ whole
    return curves


def step_chances(problem, position, with_records=True):
    """Of the event in one step: (replicate, cause, piece, interval, curve)."""
    hazard, (covariates, readers, centres, _) = problem.hazard, problem.hazard.terms
    values = [np.ones_like(problem.counted), *(covariates @ problem.covariates)]
    for number, own in enumerate(zip(readers, centres, strict=True)):
        curves = curves_of(problem, position, number)
        values += [
            (x @ curves - centre[:, None])[:, None, None] for x, centre in zip(*own, strict=True)
        ]
    values += list(hazard.records * with_records)
    coefficients = np.einsum("rw,wcjt->trcj", position.hazard[0], hazard.root)[
        :, :, :, None, :, None
    ]
    return expit(hazard.offsets[:, None] + sum(map(np.multiply, coefficients, values)))


def _living_to_enter(rng, problem, position):
    """Each subject's own scores are drawn again until it lives to its entry."""
    deviations = position.levels[-1].deviations
    waiting = np.ones((len(deviations), problem.counted.size), bool)
    for _ in range(200):  # The one replicate in thousands that needs more moves no z-score.
        left = np.flatnonzero(waiting.any(1))
        free = 1 - step_chances(problem, jax.tree.map(itemgetter(left), position), False)[:, :, 0]
        waiting[left] &= rng.random(waiting[left].shape) > (free**problem.hazard.before).prod(
            (1, 2)
        )
        fresh = rng.normal(size=deviations[left].shape)
        deviations[left] = np.where(waiting[left, None], fresh, deviations[left])
    return position


def _draw_follow_up(rng, problem, position, steps=2):
    """The trials and the events, one step and one cause at a time from each entry."""
    chances, hazard = step_chances(problem, position), problem.hazard
    (trials, events), (_, causes, pieces, intervals, _) = (
        np.zeros((2, *chances.shape)),
        chances.shape,
    )
    free = np.tile(problem.counted > 0, (len(chances), 1))
    for interval, step, cause in np.ndindex(intervals, steps, causes):
        place = slice(None), cause, min(step, pieces - 1), interval
        has_entered = step >= hazard.before[interval] if hazard.has_late_entry else True
        happens = free & has_entered & (rng.random(free.shape) < chances[place])
        free &= ~happens
        trials[place] += free
        events[place] += happens
    return [trials, events]


def predictor(problem, position, number):
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    curves = curves_of(problem, position, number)
    total, used = np.zeros((len(curves), outcome.rows.value.size)), 0
    for term, (values, _) in zip(outcome.terms, position.imputed, strict=True):
        rho = parameters.coefficients[:, used : used + term.size]
        used += term.size
        if isinstance(term, ConcurrentTerm):
            total += rho @ term.basis * values[:, term.cell]
        else:
            past = np.pad(values, ((0, 0), (0, 1)))[:, term.cell.clip(max=values.shape[1])]
            curves = curves + np.einsum("pgc,nc,nps->ngs", term.basis, rho, past, optimize=True)
    return total + np.einsum("rg,ngr->nr", small.reading(outcome), curves[..., outcome.rows.curve])


def cut_points(nuisance):
    return np.pad(np.exp(nuisance).cumsum(-1), ((0, 0), (1, 0)))


def draw_values(rng, problem, position):
    """For each outcome, and then any hazard's trials and events."""
    values = [_draw_outcome(rng, problem, position, i) for i in range(len(problem.outcomes))]
    return values if problem.hazard is None else values + _draw_follow_up(rng, problem, position)


def _draw_outcome(rng, problem, position, number):
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    f, nuisance = predictor(problem, position, number), parameters.nuisance
    noise = noise_sd(outcome, parameters.noise) * rng.normal(size=f.shape)
    noisy = f + noise
    match family_name(outcome):
        case "gaussian":
            value = noisy if outcome.side is None else noisy.clip(*small.LIMITS)
        case "probit":
            value = noisy > 0
        case "logit":
            value = f + rng.logistic(size=f.shape) > 0
        case "hazard":
            length = abs(outcome.rows.value)
            value = np.where(rng.random(f.shape) < 1 / (1 + length * np.exp(f)), -length, length)
        case "ordinal":
            value = (noisy[..., None] > cut_points(nuisance)[:, None]).sum(-1)
        case "count" | "inflated":
            size = np.exp(nuisance[:, :1])
            value = rng.poisson(np.exp(f) * rng.gamma(size, 1 / size, f.shape))
    if family_name(outcome) == "inflated":
        value *= nuisance[:, 1:2] - np.abs(nuisance[:, 2:]) * f + rng.logistic(size=f.shape) < 0
    return value * outcome.rows.present


def with_values(problem, values):
    """One replicate's problem."""

    def observed(outcome, value):
        outcome = replace(outcome, rows=outcome.rows._replace(value=value))
        if outcome.side is not None:
            low, high = small.LIMITS
            outcome = replace(outcome, side=1.0 * (value == high) - (value == low))
        return replace(outcome, evidence=gather_evidence(outcome, value))

    hazard = problem.hazard and problem.hazard._replace(trials=values[-2], events=values[-1])
    return replace(problem, outcomes=tuple(map(observed, problem.outcomes, values)), hazard=hazard)


def example(problem, seed=0):
    """One draw of the unknowns, and the problem with data drawn given them."""
    rng = np.random.default_rng(seed)
    positions, _ = draw_position(rng, problem, 1)
    values = [value[0] for value in draw_values(rng, problem, positions)]
    with_data = jax.device_get(jax.jit(with_values)(problem, values))
    return with_data, jax.tree.map(lambda x: x[0], positions)
