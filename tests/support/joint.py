"""The joint-distribution test of Geweke (2004), run on many independent replicates.

Each replicate draws parameters from the prior and data from the model, in NumPy, so the parameters
are an exact draw from their posterior. A correct sweep keeps them so, and every function of
parameters and data then has the same mean before and after. The replicates are independent, so the
z-scores of the differences need no estimate of autocorrelation.
"""

import generative
import jax
import numpy as np
import small
from replicates import mapped
from scipy import stats

from nemo_jax import gibbs

# With up to 200 statistics, a correct sweep exceeds this in fewer than 1 test in 500.
LIMIT = 4.5
ROUND_OFF = 1e-24  # of a squared inner product


def statistics(problem, position, values):
    """Functions of parameters and data that wrong kernels disturb.

    Those of later outcomes, of outer levels and of covariates have a prefix.
    """
    found, last = {}, len(problem.levels) - 1
    if problem.hazard is not None:
        *values, trials, events = values
        found |= of_hazard(problem, position, trials, events)
        entered = position.levels[-1].deviations * problem.counted  # without any hidden subjects
        position = position.with_scores(-1, deviations=entered)
    for level in range(last + 1):
        of_level = ("", "subject ", "cluster ")[last - level]
        found |= prefixed(of_level, of_scores(problem, position, level))
        for number in range(len(values)):
            prefix = f"outcome {number} {of_level}" if number else of_level
            found |= prefixed(prefix, of_loadings(problem, position, number, level))
    for number, value in enumerate(values):
        prefix = f"outcome {number} " if number else ""
        found |= prefixed(prefix, of_outcome(problem, position, number, value))
    for level in range(last):
        upper, lower = (generative.loadings_of(position, x) for x in (level, level + 1))
        outer, inner = (
            generative.deviations_at_curves(problem, position, x) for x in (level, level + 1)
        )
        overlaps = {
            "overlap": ((upper.mT * generative.quadrature(problem) @ lower) ** 2).sum(1),
            "score overlap": ((outer @ inner.mT) ** 2).sum((1, 2)),
        }
        found |= prefixed("" if level == last - 1 else "cluster ", overlaps)
    for i, (covariate, (cells, model)) in enumerate(
        zip(problem.varying, position.imputed, strict=True)
    ):
        found |= prefixed(f"term {i} ", statistics(covariate.model, model, [cells]))
        found[f"term {i} imputed"] = cells[:, covariate.missing] ** 2
    return {name: array.reshape(len(values[0]), -1) for name, array in found.items()}


def prefixed(prefix, found):
    return {prefix + name: array for name, array in found.items()}


def of_hazard(problem, position, trials, events):
    chances, [normals] = generative.step_chances(problem, position), position.hazard
    chances = chances.clip(1e-12, 1 - 1e-12)
    coefficients = np.einsum("rw,wct->rct", normals, problem.hazard.root.mean(2))
    log_likelihood = events * np.log(chances) + trials * np.log1p(-chances)
    return {
        "hazard": np.hstack([coefficients, coefficients**2]),
        "hazard normals": (normals**2).sum(1),
        "hazard fit": log_likelihood.sum((2, 3, 4)),
        "hazard expected": (trials * chances).sum((2, 3, 4)),
        "hazard at events": (events * np.log(chances)).sum((2, 3, 4)),
    }


def of_scores(problem, position, level):
    (deviations, slopes, psi), loadings = (
        position.levels[level],
        generative.loadings_of(position, level),
    )
    first, second = np.triu_indices(psi.shape[1], 1)
    gram = loadings.mT * generative.quadrature(problem) @ loadings
    return {
        "inner product": (gram[:, first, second] ** 2).clip(ROUND_OFF),
        "score spread": (deviations**2).sum(-1) / psi,
        "score product": (deviations @ deviations.mT)[:, first, second] ** 2,
        "score sum": deviations.sum(-1) ** 2,
        "slopes": slopes**2,
        "psi": psi,
    }


def of_loadings(problem, position, number, level):
    """At the last level, with the mean."""
    parameters, weights = position.outcomes[number], problem.outcomes[number].prior.quadrature
    columns = np.r_[: int(level == len(problem.levels) - 1), position.columns(level)]
    functions, loadings = (
        parameters.functions[..., columns],
        parameters.functions[..., position.columns(level)],
    )
    real, sizes = functions[:, weights > 0], weights @ functions**2
    if real.shape[1] == 1:  # An endpoint's one point has no differences.
        real = np.tile(real, (1, 3, 1))
    return {
        "size": sizes,
        "sorted size": np.sort(weights @ loadings**2),
        "roughness": (np.diff(real, 2, axis=1) ** 2).sum(1),
        "roughness share": (np.diff(real, axis=1) ** 2).sum(1) / (real**2).sum(1),
        "end": real[:, -1] ** 2,
        "length": parameters.length_index[:, columns],
        "length gap": np.abs(np.diff(parameters.length_index[:, columns])),
        "amplitude": parameters.amplitude[:, columns],
        "mean along": (loadings.mT * weights @ parameters.functions[..., :1]) ** 2,
        "effects along": (loadings.mT * weights @ parameters.effects) ** 2,
    }


def of_outcome(problem, position, number, value):
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    present, noise, effects = outcome.rows.present > 0, parameters.noise, parameters.effects
    f, y = generative.predictor(problem, position, number)[:, present], value[:, present]
    fitted = np.exp(f) if generative.family_name(outcome) in generative.NUISANCE_PRIORS else f
    subjects = noise.subject_precisions
    found = {
        "coefficients": parameters.coefficients**2,
        "sigma": noise.sigma,
        "nuisance": np.hstack([parameters.nuisance, parameters.nuisance**2]),
        "misfit": (((y - fitted) / generative.noise_sd(outcome, noise)[:, present]) ** 2).sum(-1),
        "effects": np.hstack([effects**2, np.diff(effects, axis=1) ** 2]).sum(1),
        "profile": np.hstack([noise.profile, noise.profile**2]),
        "tails": noise.tails,
        "spread": noise.spread,
        "subject noise": np.stack([np.log(subjects).sum(1), (subjects**2).sum(1)], 1),
        "row noise": np.log(noise.row_precisions[:, present[: noise.row_precisions.shape[1]]]).sum(
            1
        ),
        "agreement": (y * f).sum(-1),
        "predictor": (f**2).sum(-1),
    }
    if outcome.parts.serial:
        serial, paths = parameters.serial, parameters.paths
        normals = generative.serial_whitener(outcome, serial) @ paths
        found["serial"] = np.hstack([serial, serial**2])
        found["path size"] = np.stack([(x**2).sum((1, 2)) for x in (paths, normals)], 1)
        found["path overlap"] = (parameters.functions.mT @ paths).sum(-1) ** 2
    if outcome.family.is_gaussian:
        shape, rate, _ = outcome.prior.sigma
        found["sigma spread"] = np.log(noise.sigma**2 * shape / rate) ** 2
    return found


def run(problem, positions, values, repeats):
    """Each replicate's position after so many sweeps."""

    def replicate(problem, empty, key, number, position, values):
        problem = generative.with_values(problem, values)

        def sweep(i, state):
            return gibbs.step(jax.random.fold_in(key, i), state, problem)

        start = empty._replace(position=position, sweeps=number)
        return jax.lax.fori_loop(0, repeats, sweep, start).position

    everything = mapped(replicate, shared=2)
    numbers = np.arange(len(values[0]), dtype=np.int32)
    keys = jax.random.split(jax.random.key(1), numbers.size)
    return jax.device_get(
        everything(problem, small.empty_state(problem), keys, numbers, positions, values)
    )


def z_scores(problem, replicates=6000, repeats=4, seed=0):
    """The worst z-score of each statistic that the problem's schedule changes."""
    rng = np.random.default_rng(seed)
    positions, log_weight = generative.draw_position(rng, problem, replicates)
    values = generative.draw_values(rng, problem, positions)
    moved = run(problem, positions, values, repeats)
    before, after = (statistics(problem, x, values) for x in (positions, moved))
    weight, scores = np.exp(log_weight - log_weight.max())[:, None], {}
    for name in before:
        assert np.isfinite(after[name]).all(), f"{name} is not finite"
        changed = (~np.isclose(before[name], after[name], rtol=1e-4, atol=0)).mean(0) > 0.05
        if changed.any():
            ranks = stats.rankdata(np.concatenate([before[name], after[name]])[:, changed], axis=0)
            difference = weight * (ranks[replicates:] - ranks[:replicates])
            scores[name] = np.abs(difference.mean(0) / stats.sem(difference)).max()
    return scores


def assert_exact(problem, changes, **sizes):
    """A sweep leaves the joint distribution alone, and really does change the named statistics."""
    scores = z_scores(problem, **sizes)
    assert set(changes) <= set(scores), f"unmoved: {set(changes) - set(scores)}"
    assert max(scores.values()) < LIMIT, {name: f"{z:.1f}" for name, z in scores.items() if z > 3}


def assert_caught(problem, **sizes):
    assert max(z_scores(problem, **sizes).values()) > LIMIT
