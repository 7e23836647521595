"""A fit in words."""

import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from nemo_jax._answers import hazard_ratios
from nemo_jax._answers.overview import amounts, grouping, scale_name
from nemo_jax._curves.mesh import HAIR
from nemo_jax._draws.kept import trajectories
from nemo_jax._draws.verdict import LEAST_ESS, MOST_RHAT, SEPARATE, Iteration
from nemo_jax._output.approximation import rough_parts
from nemo_jax._posterior import variance
from nemo_jax._posterior.components import components
from nemo_jax._posterior.hazard import recorded_outcomes
from nemo_jax._posterior.identified import located
from nemo_jax._posterior.posterior import Posterior, end_to_end
from nemo_jax._posterior.result import Result
from nemo_jax._table.notes.describe import contrast, event
from nemo_jax._table.phrases import count, quote

NOTABLE_FAILURES = 0.01  # a share of the sweeps. Fewer make no difference to how chains mix.


def verdict(result: Result) -> str:
    """Whether the chains converged and, if not, on what and what to try."""
    found = result.verdict
    if isinstance(found, Iteration):
        if found.converged:
            return (
                f"Approximate: the fit settled in {found.steps} steps. Confirm what you report "
                "with the default sampler, which is exact."
            )
        return (
            f"Approximate, and not settled: the fit was still changing after {found.steps} steps. "
            "Use the default sampler, or fewer factors."
        )
    if found.converged:
        return f"Converged: smallest ESS {found.ess:.0f}, largest R-hat {found.rhat:.3f}."
    if result.settings.chains == 1:
        return (
            f"Not converged: one chain cannot show it (smallest ESS {found.ess:.0f}). Use chains=4."
        )
    furthest = located(result.posterior, found.furthest, found.furthest_at)
    slowest = located(result.posterior, found.slowest, found.slowest_at)
    faults = []
    if not found.agree:
        rhat = max(found.rhat, MOST_RHAT + 1e-4)  # so that it does not round to the limit
        faults.append(f"R-hat of {furthest} is {rhat:.4f} (wanted: below {MOST_RHAT})")
    if not found.enough:
        faults.append(f"ESS of {slowest} is {found.ess:.0f} (wanted: above {LEAST_ESS})")
    if result.settings.sampler == "paper":
        remedy = "Use sampler='blocked'."
    elif found.rhat > SEPARATE and result.posterior.draws.sizes["draw"] >= 1000:
        remedy = (
            "The chains may be in different modes: look at fit.plot_trace(), and try one factor "
            "more or fewer."
        )
    else:
        remedy = "Draw more, with fit.extend(2000) or a larger draws= or max_sweeps=."
    return f"Not converged: {'; '.join(faults)}. {remedy}"


def cautions(result: Result) -> list[str]:
    """What else the user should know about how the model met the data."""
    found = [*rough_parts(result), *result.notes, *_refusals(result)]
    for name, own in result.by_outcome.items():
        found += [f"{name}: " * own.posterior.has_several + note for note in _about_outcome(own)]
    if result.ending.interrupted:
        found.append("The run was interrupted; these are the draws made until then.")
    return found


def _refusals(result: Result) -> Iterator[str]:
    """Where the chains' proposals often failed."""
    if result.states is None or result.divergences is None:
        return
    states, diverged = result.states, int(result.divergences.sum())
    kernels = max(len(trajectories(states.diagnostics)), 1)
    tried = kernels * result.divergences.size * result.ending.thin
    if diverged >= NOTABLE_FAILURES * tried:
        yield (
            f"{diverged:,} of {tried:,} trajectories diverged, and were refused. The Gibbs "
            "steps still reach every part of the posterior, but slowly where that happens, so "
            "trust its far tails less than the verdict suggests. Fewer factors may help."
        )
    others = sum(
        x.failures.sum()
        for name, x in states.diagnostics.items()
        if name not in trajectories(states.diagnostics)
    )
    if others >= NOTABLE_FAILURES * (states.sweeps - states.tuned).sum():
        remedy = (
            "precision='float64'" if result.settings.precision == "float32" else "fewer factors"
        )
        yield f"{int(others):,} proposals diverged or were lost to round-off. Try {remedy}."


def _about_outcome(result: Result) -> list[str]:
    posterior, found = result.posterior, []
    draws, setup = posterior.draws, posterior.setup
    names = "mean_length_scale", "length_scale", "serial_length_scale"
    lengths = np.dstack([draws[name] for name in names if name in draws])
    shortest = np.median(lengths, (0, 1)).min()
    steps = np.diff(setup.readings) * setup.time.spread
    spacing = steps.min() if setup.refined else np.median(steps)
    if not setup.merged and shortest < 2 * spacing:
        found.append(
            f"A length scale ({shortest:.3g}) is near the grid's spacing ({spacing:.3g}), so finer "
            f"detail may be lost. Try Model(grid={2 * len(setup.grid)}"
            + ", noise=Noise(serial=True)" * ("serial_scale" in draws)
            + ")."
        )
    if setup.extra_zeros and posterior.spec.extra_zeros == "auto":
        found.append(
            "There are too many zeros for a negative binomial alone, so extra ones are modelled. "
            "Model(extra_zeros=False) turns that off."
        )
    if setup.tied:
        found.append(_ties(posterior))
    found += _forecasts(posterior)
    if len(result.outliers):
        found.append(_outliers(result))
    return found


def _ties(posterior: Posterior) -> str:
    setup, spec = posterior.setup, posterior.spec
    times = [posterior.time_label(setup.grid[point]) for point in setup.tied]
    when = ", ".join(times[:5]) + (f" and {len(times) - 5} more" if times[5:] else "")
    values = {f"{x:g}" for x in setup.stated(np.array(setup.tied_values))}
    rows = int((np.isnan(posterior.values) & ~np.isnan(posterior.records.value)).sum())
    return (
        f"At {spec.time} {when}, every {spec.value!r} is "
        f"{values.pop() if len(values) == 1 else 'the same'}. That is taken as known, so those "
        f"{rows:,} rows say nothing of the noise or the factors, and loo and the checks skip them."
    )


def _forecasts(posterior: Posterior) -> list[str]:
    """Where the user's grid reaches beyond the table's rows."""
    setup, time = posterior.setup, posterior.records.time
    first, last = setup.time.standardise(np.array([time.min(), time.max()]))
    sides = (("before", time.min(), first), ("after", time.max(), 1 - last))
    return [
        f"The grid goes on {side} {posterior.spec.time} {posterior.time_label(end)}, where the "
        "data stop, so whatever is reported there is a forecast."
        for side, end, share in sides
        if share > HAIR and setup.period is None
    ]


def _transform(posterior: Posterior) -> str:
    title, spec = posterior.setup.transformation.title, posterior.spec
    if title is None:
        return "none (chosen from the data)" * (spec.transform == "auto")
    line = f"{title}{' (chosen from the data)' * (spec._named_transform is None)}, the scale of "
    if posterior.default_scale == "link":
        return line + "the loadings, the effects and the noise"
    return line + f"the loadings and the noise. Means and effects are of {spec.value} itself"


def _bounds(posterior: Posterior) -> str:
    bounds, ends = posterior.setup.bounds, []
    for word, end in (("floor", bounds.low), ("ceiling", bounds.high)):
        piled = int((posterior.records.value == end).sum())
        there = f", where {count(piled, 'value is', 'values are')}" * (piled > 0)
        ends += [f"a {word} at {end:g}{there}"] * bool(np.isfinite(end))
    found = " (found from the data)" * (posterior.spec.bounds == "auto")
    return " and ".join(ends) + found if ends else ""


def _outliers(result: Result) -> str:
    table, posterior = result.outliers, result.posterior
    *ids, time, value, fitted, _, _ = (table.iloc[:1, i] for i in range(table.shape[1]))
    schema = posterior.spec._schema
    labels = {name: column.iloc[0] for name, column in zip(schema.ids, ids, strict=True)}
    subject = "/".join(str(labels[name]) for name in schema.subject_ids)
    subject += "".join(f", {name} {labels[name]}" for name in schema.visit_ids)
    at = posterior.time_label(posterior.records.coding.encode_time(time)[0])
    return (
        f"{count(len(table), 'value is', 'values are')} discounted as far from the curve; "
        f"fit.outliers() has the list. The furthest is subject {subject}, {posterior.spec.time} "
        f"{at}: {value.iloc[0]:g}, where {fitted.iloc[0]:.4g} is expected."
    )


def _noise(posterior: Posterior) -> str:
    """Its typical scale, and how it departs from constant and normal."""
    draws, parts = posterior.draws, []
    if "noise_scale" in draws:
        scale = draws["noise_scale"].mean(("chain", "draw")).to_numpy()
        scale = np.delete(scale, list(posterior.setup.tied))
        parts.append(f"from {scale.min():.3g} to {scale.max():.3g} over {posterior.spec.time}")
    if "noise_df" in draws:
        parts.append(f"heavy tails ({float(draws['noise_df'].median()):.1f} degrees of freedom)")
    if "noise_spread" in draws:
        parts.append(
            f"differs by subject (sd of its log {float(draws['noise_spread'].mean()):.2f})"
        )
    parts += _noise_shape(posterior)
    if "noise_correlation" in draws:
        parts.append(f"serial correlation {float(draws['noise_correlation'].mean()):.2f}")
    chosen = " (chosen from the data)" * ("auto" in posterior.setup.noise)
    return f"{float(draws['sigma'].mean()):.4g}, {', '.join(parts) or 'constant'}{chosen}"


def _population(posterior: Posterior) -> str:
    """How the subjects' scores depart from one normal."""
    shape = posterior.learnt.scores
    if shape is None or (shape.draws.classes == 1 and shape.partition.name is None):
        return ""
    found = ["the subjects' curves are not normally distributed"] * (shape.draws.classes > 1)
    if shape.partition.name is not None:
        found.append(f"the spread of curves differs with {shape.partition.name}")
    return f"{', and '.join(found)}. Centiles, groups and new subjects allow for that"


def _noise_shape(posterior: Posterior) -> list[str]:
    if (shape := posterior.learnt.noise.get(posterior.selected)) is None:
        return []
    found = ["not normal, and its far values count in full"] * (shape.draws.classes > 1)
    return found + [f"differs with {shape.partition.name}"] * (shape.partition.name is not None)


def _serial(posterior: Posterior) -> str:
    draws = posterior.draws
    if "serial_scale" not in draws:
        return ""
    scale = np.delete(draws["serial_scale"].mean(("chain", "draw")), list(posterior.setup.tied))
    length = float(draws["serial_length_scale"].median())
    unit = (
        " days" if posterior.records.coding.time_kind != "number" else f" in {posterior.spec.time}"
    )
    lasting = "" if posterior.setup.bend else f", with a length scale of {length:.3g}{unit}"
    chosen = " (chosen from the data)" * (posterior.setup.noise.serial == "auto")
    least, most = (f"{float(end):.3g}" for end in (scale.min(), scale.max()))
    return (f"sd {least}" if least == most else f"sd from {least} to {most}") + lasting + chosen


def notes(result: Result) -> list[str]:
    posterior = result.posterior
    thinned = (
        f"To bound memory, scores were kept for {posterior.scores.sizes['draw']} draws a chain."
    )
    return [*posterior.records.notes, *cautions(result), *[thinned] * posterior.thinned]


def _by_level(posterior: Posterior, line: Callable[[Posterior], str]) -> str:
    found = {level: line(components(posterior).level(level)) for level in posterior.levels}
    where = {level: f" between {level}s" * (len(found) > 1) for level in found}
    return "; ".join(text + where[level] for level, text in found.items() if text)


def _explained(posterior: Posterior) -> str:
    """Of the variance of single values, at the times at which they were observed."""
    if not (posterior.family.is_gaussian and posterior.factors):
        return ""
    share = variance.share_of_values(posterior)
    words = f"{share:.0%}" if 0.005 < share < 0.995 else "over 99%" if share > 0.5 else "under 1%"
    about = "the mean and the effects" if posterior.spec.covariates else "the mean"
    return f"{words} of the scatter about {about}, and the rest is noise"


def _shares(posterior: Posterior) -> str:
    """Of all outcomes together. A single factor has all, which says nothing."""
    if posterior.factors < (1 if posterior.has_processes else 2):
        return ""
    loadings, quadrature = end_to_end(posterior.parts)
    sizes = quadrature @ np.concatenate(loadings) ** 2
    rest = sum(variance.remaining_variance(x) / x.setup.value.spread**2 for x in posterior.outcomes)
    shares = (sizes / (sizes.sum(-1) + rest)[:, None]).mean(0)
    return ", ".join(f"{share:.1%}" if share >= 5e-4 else "<0.1%" for share in shares)


def _effects(posterior: Posterior) -> str:
    has_effects = posterior.spec.covariates or posterior.spec.terms
    if posterior.is_linear or posterior.default_scale == "response" or not has_effects:
        return ""
    return f"{scale_name(posterior, False)}; scale='response' gives the population's"


def _bends(posterior: Posterior) -> str:
    """And the few-valued numbers that have none, whose means could pass for those of groups."""
    is_chosen, found = posterior.spec.smooth == "auto", []
    if posterior.bending:
        found.append(
            f"{', '.join(posterior.bending)}{' (chosen from the data)' * is_chosen}. Means follow "
            "the bend, and effects average it"
        )
    levels = set(grouping(posterior)) - set(posterior.bending)
    straight = [name for name in amounts(posterior) if name in levels]
    if straight and is_chosen and not posterior.spec.prior.paper_model:
        found.append(
            f"None is clear for {', '.join(straight)}, whose means therefore lie on a line. For "
            f"doses or codes of groups, smooth={[*posterior.bending, *straight]} frees them"
        )
    return ". ".join(found)


def _endpoint(posterior: Posterior) -> str:
    if (endpoint := posterior.setup.endpoint) is None:
        return ""
    subjects = count(endpoint.subjects, "subject")
    if endpoint.is_event:
        causes = posterior.records.coding.causes
        name = endpoint.name + f" = {' or '.join(map(quote, causes))}" * (causes != (None,))
        return (
            f"{name}, in {endpoint.events:,} of {subjects}, followed at most to "
            f"{posterior.spec.time} {posterior.time_label(endpoint.edges[-1])}"
        )
    family, levels = endpoint.family, posterior.records.coding.endpoint_levels
    line = f"{endpoint.name} ({family.title}{event(levels, family.accepts)}), known for {subjects}"
    if not family.is_gaussian:
        return line
    return f"{line}; residual sd {float(posterior.draws['endpoint_sigma'].mean()):.4g}"


def _hazard(result: Result) -> str:
    """What it reads, and what the fit found that it needs."""
    posterior, endpoint = result.posterior, result.posterior.setup.endpoint
    if endpoint is None or not endpoint.is_event:
        return ""
    if not endpoint.kinds:
        return "reads the scores"
    terms = list(hazard_ratios.terms(posterior, list(result.by_outcome)))
    parts = [f"reads the current {endpoint.association}"]
    for number in recorded_outcomes(posterior):
        parts.append(
            f"also the last recorded {posterior.parts[number].spec.value}, as under a stopping rule"
        )
    if changing := [term.name for term in terms if term.changes]:
        parts.append(f"the effect of {' and of '.join(changing)} changes with time")
    if endpoint.has_late_entry:
        parts.append(f"allows for late entry, which hides about {endpoint.hidden:,.0f} subjects")
    return "; ".join(parts)


def _between(posterior: Posterior, level: str) -> str:
    sizes = posterior.counts
    sizes[list(sizes)[-1]] += posterior.has_processes
    if sizes[level] in (0, sum(sizes.values())):
        amount = "all" if sizes[level] else "none"
        return f"{amount} of the curves' variance, since one level has no factors"
    share, lower, upper = variance.between_share(posterior, level, None, True, 0.95, False).iloc[0]
    return f"{share:.0%} of the curves' variance ({lower:.0%} to {upper:.0%})"


def facts(result: Result) -> dict[str, str]:
    """The data, the model and the run, a line each."""
    posterior = result.posterior
    spec, setup, coding = posterior.spec, posterior.setup, posterior.records.coding
    first, last = (posterior.time_label(setup.grid[end]) for end in (0, -1))
    outcomes = {name: own.posterior for name, own in result.by_outcome.items()}
    values = ", ".join(f"{own.setup.observations:,} values of {x}" for x, own in outcomes.items())
    units = f"{setup.curves:,} subjects"
    if setup.has_visits:
        units = f"{setup.curves:,} visits of {setup.subjects:,} subjects"
    if setup.has_clusters:
        units += f" in {setup.units[0]:,} clusters ({spec.cluster})"

    def each(line: Callable[[Posterior], str]) -> str:
        found = {name: text for name, own in outcomes.items() if (text := line(own))}
        return "; ".join(f"{name}: " * posterior.has_several + text for name, text in found.items())

    lines = {
        "Data": f"{values} from {units}, {spec.time} {first} to {last}",
        "Family": each(
            lambda own: own.family.title + event(own.records.coding.levels, own.family.accepts)
        ),
        "Transform": each(_transform),
        "Bounds": each(_bounds),
        "Covariates": ", ".join(
            [
                *(contrast(coding, name) for name in spec.covariates),
                *(f"{t.name} ({type(t).__name__.lower()})" for t in spec.terms),
            ]
        ),
        "Bends": _bends(posterior),
        "Endpoint": _endpoint(posterior),
        "Hazard": _hazard(result),
        "Effects": each(_effects),
        "Factors": _by_level(posterior, lambda own: str(own.factors))
        + " (chosen from the data)" * ("auto" in spec._wanted),
        "Serial process": each(_serial),
        "Factors' shares": _by_level(posterior, _shares),
        "Population": _population(posterior),
        "Variance explained": each(_explained),
        **{
            f"Between {level}s": each(partial(_between, level=level))
            for level in (setup.level_names[:-1] if posterior.factors else ())
        },
        "Noise sd": each(lambda own: _noise(own) if own.family.is_gaussian else ""),
        "Clock": each(lambda own: "log, as the curves change fastest early" * bool(own.setup.bend)),
        "Grid": f"{len(setup.grid)} points, finer where the curves bend" * setup.refined,
        "Run": _run(result),
    }
    return {name: line for name, line in lines.items() if line}


def _run(result: Result) -> str:
    settings, ending, draws = result.settings, result.ending, result.posterior.draws.sizes["draw"]
    if result.approximate:
        how = "independent draws from an approximate posterior"
    else:
        thinned = f", thinned by {ending.thin}," if ending.thin > 1 else ""
        how = f"draws{thinned} after {ending.tune:,} warm-up sweeps"
    return f"{settings.chains} x {draws:,} {how}; seed {settings.seed}"


def describe(result: Result) -> str:
    """For printing: a character of the user's labels that the console lacks becomes its escape."""
    lines = facts(result) | {"Verdict": verdict(result)}
    width = max(map(len, lines)) + 2
    rows = [f"{name + ':':<{width}}{line}" for name, line in lines.items()]
    whole = "\n".join([*rows, *(f"{'Note:':<{width}}{note}" for note in notes(result))])
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return whole.encode(encoding, "backslashreplace").decode(encoding)
