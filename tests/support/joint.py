"""The joint-distribution test of Geweke (2004), run on many independent replicates.

Each replicate draws parameters from the prior and data from the model, in NumPy, so the parameters
are an exact draw from their posterior. A correct move keeps them so, and every function of
parameters and data then has the same mean before and after. The replicates are independent, so the
z-scores of the differences need no estimate of autocorrelation.
"""

from dataclasses import replace

import jax
import numpy as np
import small
from scipy import stats

from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import gather_evidence
from nemo_jax.gibbs._target.noise import LEAST, MOST_SERIAL_TAILS, MOST_SPREAD, MOST_TAILS
from nemo_jax.gibbs._target.state import Imputed
from nemo_jax.gibbs._target.terms.concurrent import ConcurrentTerm

# With up to 200 statistics, a correct move exceeds this in fewer than 1 test in 500.
LIMIT = 4.5
NUISANCE_PRIORS = {"count": (2, 2), "inflated": ([2, 0, 0], [2, 10, 5])}


def family_name(problem):
    return type(problem.family).__name__.lower()


def draw_hyperparameters(rng, problem, count):
    prior, size = problem.prior, problem.factors + 1
    kinds = np.minimum(np.arange(size), 1)
    mass = np.exp(prior.ladder.log_mass)
    rung = np.stack([rng.choice(mass.shape[1], count, p=mass[kind]) for kind in kinds], 1)
    drawn = np.where(prior.learn_amplitude[kinds], np.abs(rng.normal(size=(count, size))), 1)
    source = kinds if problem.shared else np.arange(size)
    return rung[:, source].astype(np.int32), (drawn * prior.amplitude[kinds])[:, source]


def draw_functions(rng, problems, states):
    """Each loading given the earlier ones, with the importance weight that makes the set NeMO.

    The outcomes' grids are laid end to end.
    """
    problem, count = problems[0], len(states[0].rung)
    quadrature, nu = np.tile(problem.prior.quadrature, len(problems)), problem.prior.nu_loadings
    functions, log_weight = np.zeros((count, quadrature.size, problem.factors + 1)), np.zeros(count)
    for k in range(problem.active + 1):
        root = np.zeros((count, quadrature.size, quadrature.size))
        blocks = np.split(np.arange(quadrature.size), len(problems))
        for own, state, block in zip(problems, states, blocks, strict=True):
            ladder, at = own.prior.ladder, (min(k, 1), state.rung[:, k])
            spreads = state.amplitude[:, k, None] * ladder.spreads[at]
            root[:, block[:, None], block] = ladder.shapes[at].mT * spreads[:, None]
        white = rng.normal(size=(*root.shape[:2], 1))
        if k > 1:
            a = root.mT @ (quadrature[:, None] * functions[..., 1:k])
            gram = a.mT @ a + nu * np.eye(k - 1)
            slack = np.sqrt(nu) * rng.normal(size=(count, k - 1, 1))
            white -= a @ np.linalg.solve(gram, a.mT @ white + slack)
            log_weight -= np.linalg.slogdet(gram)[1] / 2
        functions[..., k] = (root @ white)[..., 0]
    if nu < 1e-6 and problem.prior.learn_amplitude[1]:  # for large ν it is constant
        log_weight -= log_normaliser(rng, problems, states)
    return np.split(functions, len(problems), 1), log_weight


def log_normaliser(rng, problems, states):
    """Of the loadings' joint prior as ν → 0, as a function of the amplitudes.

    One outcome's is a power. Several outcomes' is simulated, for two loadings and fixed lengths.
    """
    active = problems[0].active
    if len(problems) == 1:
        return (1 - active) * np.log(states[0].amplitude[:, 1 : active + 1]).sum(1)
    assert active == 2 and not problems[0].prior.learn_length[1]
    reach = 0
    for own, state in zip(problems, states, strict=True):
        spreads = own.prior.ladder.spreads[1, state.rung[0, 1]] * (own.prior.quadrature > 0)
        unit = rng.normal(size=(2000, spreads.size)) ** 2 @ spreads**4
        reach = reach + state.amplitude[:, 1, None] ** 4 * unit
    return np.log((reach**-0.5).mean(1))


def draw_level(rng, problems, states):
    """The factors' part of each outcome's states."""
    problem, prior, count = problems[0], problems[0].prior, len(states[0].rung)
    drawn = [draw_hyperparameters(rng, own, count) for own in problems]
    states = [s._replace(rung=r, amplitude=a) for s, (r, a) in zip(states, drawn, strict=True)]
    functions, log_weight = draw_functions(rng, problems, states)
    psi = states[0].score_variance
    if problem.sampler == "paper" and prior.learn_amplitude[1] and not problem.shared:
        psi = 10 / rng.gamma(11, size=psi.shape)
    scale = np.sqrt(psi)[..., None] * (np.arange(problem.factors) < problem.active)[:, None]
    free = rng.normal(size=states[0].deviations.shape) * problem.counted
    summed = free.sum(-1) + np.sqrt(prior.nu_scores) * rng.normal(size=free.shape[:2])
    free -= summed[..., None] * problem.counted / (problem.counted.sum() + prior.nu_scores)
    slopes = scale * rng.normal(size=states[0].slopes.shape)
    common = {"deviations": scale * free, "slopes": slopes, "score_variance": psi}
    return [
        s._replace(functions=f, **common) for s, f in zip(states, functions, strict=True)
    ], log_weight


def draw_noise_state(rng, problem, even):
    over_time, heavy, by_subject, serial = problem.uneven.parts
    most = MOST_SERIAL_TAILS if serial else MOST_TAILS, MOST_SPREAD
    tails, spread = (rng.uniform(LEAST, x, (len(even.tails), 1)) for x in most)
    earlier = problem.uneven.earlier
    half, a = 1 / (2 * tails), (2 * spread) ** -2
    real = by_subject & (problem.uneven.of_subject > 0)
    return even._replace(
        profile=over_time * rng.normal(size=even.profile.shape),
        tails=heavy * tails[:, 0],
        spread=by_subject * spread[:, 0],
        correlation=rng.uniform(LEAST, earlier.most, len(tails)) if serial else even.correlation,
        subjects=np.where(real, rng.gamma(a, 1 / a, even.subjects.shape), 1),
        rows=np.where(heavy, rng.gamma(half, 1 / half, even.rows.shape), 1),
    )


def noise_sd(problem, state):
    """Of each row, given its precision."""
    sd, noise, model = state.sigma[..., None], state.noise, problem.uneven
    if model is None:
        return sd
    precision = noise.subjects[..., model.owner] * noise.rows
    plain = np.exp(2 * noise.profile[..., :4] @ model.basis[:4])
    variance = (plain + 0.04 * np.average(plain, -1, model.at_point, keepdims=True)) / 1.04
    variance *= np.exp(2 * noise.profile[..., 4:] @ model.basis[4:])
    return sd * np.sqrt(variance[..., model.nearest] / precision)


def draw_state(rng, problem, count):
    problems = problem.outcomes
    empty = [small.empty_state(own) for own in problems]
    states = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], count, 0), empty)
    states, log_weight = draw_level(rng, problems, states)
    if problem.between is not None:
        upper = [own.subject_level for own in problems]
        levels, own_weight = draw_level(rng, upper, [own.between[0] for own in states])
        levels = [
            x._replace(functions=x.functions * (np.arange(upper[0].factors + 1) > 0))
            for x in levels
        ]
        states = [own._replace(between=(x,)) for own, x in zip(states, levels, strict=True)]
        log_weight += own_weight
    state, *others = (draw_rest(rng, *each) for each in zip(problems, states, strict=True))
    for term in problem.terms:
        model, own_weight = draw_state(rng, term.model, count)
        imputed = Imputed(draw_values(rng, term.model, model), model)
        state = state._replace(imputed=(*state.imputed, imputed))
        log_weight += own_weight
    return state._replace(others=tuple(others)), log_weight


def draw_rest(rng, problem, state):
    prior, count = problem.prior, len(state.sigma)
    sigma = np.sqrt(prior.noise_rate / rng.gamma(prior.noise_shape, size=count))
    centre, spread = NUISANCE_PRIORS.get(family_name(problem), (0, 2))
    effects = rng.normal(size=state.effects.mT.shape) * prior.effect_spreads @ prior.effect_shapes
    return state._replace(
        coefficients=prior.coefficient_scale * rng.normal(size=state.coefficients.shape),
        effects=effects.mT,
        noise=draw_noise_state(rng, problem, state.noise) if problem.uneven else state.noise,
        sigma=sigma if problem.family.direct else state.sigma,
        nuisance=centre + spread * rng.normal(size=state.nuisance.shape),
        sweeps=np.arange(count, dtype=np.int32),
    )


def predictor(problem, state):
    rows, weights = problem.rows, small.reading(problem)
    scores = state.deviations + state.slopes @ problem.covariates
    curves = state.functions[..., :1] + state.functions[..., 1:] @ scores
    curves = curves + state.effects @ problem.covariates[: state.effects.shape[-1]]
    for level in state.between:
        own = level.deviations[..., problem.between.owner] + level.slopes @ problem.covariates
        curves = curves + level.loadings @ own
    total, used = np.zeros((len(curves), len(weights))), 0
    for term, imputed in zip(problem.terms, state.imputed, strict=True):
        own = state.coefficients[:, used : used + term.size]
        used += term.size
        if isinstance(term, ConcurrentTerm):
            total += own @ term.basis * imputed.values[:, term.cell]
        else:
            past = np.pad(imputed.values, ((0, 0), (0, 1)))[
                :, term.cell.clip(max=term.missing.size)
            ]
            curves = curves + np.einsum("pgc,nc,nps->ngs", term.basis, own, past, optimize=True)
    return total + np.einsum("rg,ngr->nr", weights, curves[..., rows.subject])


def cut_points(state):
    return np.pad(np.exp(state.nuisance).cumsum(-1), ((0, 0), (1, 0)))


def draw_values(rng, problem, state):
    f = predictor(problem, state)
    noise = noise_sd(problem, state) * rng.normal(size=f.shape)
    if problem.uneven and problem.uneven.earlier:
        rho = state.noise.correlation
        for row in np.flatnonzero(problem.uneven.earlier.linked):
            noise[:, row] = rho * noise[:, row - 1] + np.sqrt(1 - rho**2) * noise[:, row]
    noisy = f + noise
    match family_name(problem):
        case "gaussian":
            value = noisy if problem.side is None else noisy.clip(*small.LIMITS)
        case "probit":
            value = noisy > 0
        case "logit":
            value = f + rng.logistic(size=f.shape) > 0
        case "ordinal":
            value = (noisy[..., None] > cut_points(state)[:, None]).sum(-1)
        case "count" | "inflated":
            size = np.exp(state.nuisance[:, :1])
            value = rng.poisson(np.exp(f) * rng.gamma(size, 1 / size, f.shape))
    if family_name(problem) == "inflated":
        odds = state.nuisance[:, 1:2] - np.abs(state.nuisance[:, 2:]) * f
        value *= odds + rng.logistic(size=f.shape) < 0
    return value * problem.rows.present


def statistics(problem, state, value):
    """Functions of parameters and data that wrong moves disturb."""
    prior, present, used = problem.prior, problem.rows.present > 0, slice(0, problem.active + 1)
    f, y = predictor(problem, state)[:, present], value[:, present]
    functions, deviations = state.functions[..., used], state.deviations[:, : problem.active]
    gram = functions.mT @ (prior.quadrature[:, None] * functions)
    first, second = np.triu_indices(problem.active, 1)
    real = functions[:, prior.quadrature > 0]
    fitted = np.exp(f) if family_name(problem) in NUISANCE_PRIORS else f
    noise, loadings = state.noise, functions[..., 1:].mT
    sd = np.broadcast_to(noise_sd(problem, state), value.shape)[:, present]
    found = {
        "size": np.diagonal(gram, axis1=1, axis2=2),
        "inner product": (gram[:, first + 1, second + 1] ** 2).clip(1e-24),  # above round-off
        "roughness": (np.diff(real, 2, axis=1) ** 2).sum(1),
        "roughness share": (np.diff(real, axis=1) ** 2).sum(1) / (real**2).sum(1),
        "end": real[:, -1] ** 2,
        "score spread": (deviations**2).sum(-1) / state.score_variance[:, : problem.active],
        "score product": (deviations @ deviations.mT)[:, first, second] ** 2,
        "score sum": deviations.sum(-1) ** 2,
        "slopes": state.slopes[:, : problem.active] ** 2,
        "coefficients": state.coefficients**2,
        "rung": state.rung[:, used],
        "rung gap": np.abs(np.diff(state.rung[:, used])),
        "amplitude": state.amplitude[:, used],
        "psi": state.score_variance,
        "sigma": state.sigma,
        "nuisance": np.concatenate([state.nuisance, state.nuisance**2], 1),
        "misfit": (((y - fitted) / sd) ** 2).sum(-1),
        "effects": np.concatenate([state.effects**2, np.diff(state.effects, axis=1) ** 2], 1).sum(
            1
        ),
        "effects along": (loadings * prior.quadrature @ state.effects) ** 2,
        "mean along": gram[:, 0, 1:] ** 2,
        "profile": np.concatenate([noise.profile, noise.profile**2], 1),
        "tails": noise.tails,
        "spread": noise.spread,
        "correlation": noise.correlation,
        "innovation": state.sigma**2 * (1 - noise.correlation**2),
        "subject noise": np.stack([np.log(noise.subjects).sum(1), (noise.subjects**2).sum(1)], 1),
        "row noise": np.log(noise.rows[:, present[: noise.rows.shape[1]]]).sum(1),
        "agreement": (y * f).sum(-1),
        "predictor": (f**2).sum(-1),
    }
    if problem.uneven and problem.uneven.earlier:
        found["sigma spread"] = np.log(state.sigma**2 * prior.noise_shape / prior.noise_rate) ** 2
    for level in state.between:
        own_factors = slice(problem.between.active)
        upper, scores = level.loadings[..., own_factors], level.deviations[:, own_factors]
        products = upper.mT * prior.quadrature
        own = products @ upper
        found |= {
            "subject size": np.sort(np.diagonal(own, axis1=1, axis2=2)),
            "subject inner product": (np.triu(own, 1) ** 2).sum((1, 2)).clip(1e-24),
            "subject roughness": (np.diff(upper[:, prior.quadrature > 0], 2, axis=1) ** 2).sum(
                (1, 2)
            ),
            "subject scores": np.stack([(scores**2).sum((1, 2)), (scores.sum(2) ** 2).sum(1)], 1),
            "subject slopes": (level.slopes[:, : problem.between.active] ** 2).sum((1, 2)),
            "subject amplitude": level.amplitude[:, 1],
            "overlap": ((products @ functions) ** 2).sum(1),
            "score overlap": ((scores[..., problem.between.owner] @ deviations.mT) ** 2).sum(
                (1, 2)
            ),
        }
    for i, (term, z) in enumerate(zip(problem.terms, state.imputed, strict=True)):
        own = statistics(term.model, z.model, z.values)
        found |= {f"term {i} {name}": each for name, each in own.items()}
        found[f"term {i} imputed"] = z.values[:, term.missing] ** 2
    return {name: each.reshape(len(f), -1) for name, each in found.items()}


def all_statistics(problem, state, values):
    found = {}
    for i, each in enumerate(zip(problem.outcomes, state.outcomes, values, strict=True)):
        found |= {f"outcome {i} " * bool(i) + x: own for x, own in statistics(*each).items()}
    if problem.others:
        whole = np.concatenate([own.loadings for own in state.outcomes], 1)
        gram = whole.mT * np.tile(problem.prior.quadrature, len(values)) @ whole
        found["joint inner product"] = (np.triu(gram, 1) ** 2).sum((1, 2)).clip(1e-24)[:, None]
    return found


def with_values(problem, value):
    problem = replace(problem, rows=problem.rows._replace(value=value))
    if problem.uneven and (earlier := problem.uneven.earlier):
        earlier = earlier._replace(value=earlier.linked * jax.numpy.roll(value, 1))
        problem = replace(problem, uneven=problem.uneven._replace(earlier=earlier))
    if problem.side is not None:
        low, high = small.LIMITS
        problem = replace(problem, side=1.0 * (value == high) - (value == low))
    return replace(problem, evidence=gather_evidence(problem, value))


def run(move, problem, state, values, repeats):
    """Apply `move(random, state, problem)` repeatedly to each replicate."""

    def replicate(problem, key, state, values):
        first, *others = map(with_values, problem.outcomes, values)
        problem = replace(first, others=tuple(others))

        def once(i, state):
            return move(Randomness(jax.random.fold_in(key, i), problem, 400), state, problem)

        return jax.lax.fori_loop(0, repeats, once, state)

    @jax.jit
    def everything(problem, *each):
        return jax.lax.map(lambda one: replicate(problem, *one), each)

    keys = jax.random.split(jax.random.key(1, impl="philox4x32"), len(values[0]))
    return jax.device_get(everything(problem, keys, state, values))


def z_scores(move, problem, replicates=6000, repeats=4, seed=0):
    """The worst z-score of each statistic that the move changes."""
    rng = np.random.default_rng(seed)
    state, log_weight = draw_state(rng, problem, replicates)
    values = [
        draw_values(rng, *each) for each in zip(problem.outcomes, state.outcomes, strict=True)
    ]
    moved = run(move, problem, state, values, repeats)
    before, after = (all_statistics(problem, own, values) for own in (state, moved))
    weight, scores = np.exp(log_weight - log_weight.max())[:, None], {}
    for name in before:
        assert np.isfinite(after[name]).all(), f"{name} is not finite"
        changed = (~np.isclose(before[name], after[name], rtol=1e-4, atol=0)).mean(0) > 0.05
        if changed.any():
            ranks = stats.rankdata(np.concatenate([before[name], after[name]])[:, changed], axis=0)
            difference = weight * (ranks[replicates:] - ranks[:replicates])
            scores[name] = np.abs(difference.mean(0) / stats.sem(difference)).max()
    return scores


def assert_exact(move, problem, changes, **sizes):
    """The move leaves the joint distribution alone, and really does change the named statistics."""
    scores = z_scores(move, problem, **sizes)
    assert set(changes) <= set(scores), f"unmoved: {set(changes) - set(scores)}"
    assert max(scores.values()) < LIMIT, {name: f"{z:.1f}" for name, z in scores.items() if z > 3}


def assert_caught(move, problem, **sizes):
    assert max(z_scores(move, problem, **sizes).values()) > LIMIT
