"""One HTML page that needs no other file, no network and no script."""

import os
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from html import escape
from io import BytesIO
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nemo_jax import __version__
from nemo_jax._answers.answers import Answers
from nemo_jax._answers.classes import distinct_classes
from nemo_jax._answers.endpoint import scale_name
from nemo_jax._answers.overview import amounts, grouping
from nemo_jax._answers.survival import event_name
from nemo_jax._files import atomically
from nemo_jax._output import figures
from nemo_jax._output.card import card
from nemo_jax._output.figures import View
from nemo_jax._posterior.group_checks import EVERYONE
from nemo_jax._posterior.result import Result
from nemo_jax._spec import Concurrent, Historical

_DPI, _PIXELS_PER_INCH = 150, 96
_MODES = 6  # later factors seldom move a curve visibly
_PAIRS = 6  # of outcomes whose correlation is shown: all those of four
_OUTLIERS = 10  # listed; the table has them all
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem; color: #222; background: #fff;
       font: 16px/1.5 system-ui, sans-serif; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2 }
h2 { font-size: 1.2rem; margin: 0 0 .2rem }
section { margin-top: 2rem; padding-top: 1rem; border-top: 1px solid #ddd; break-inside: avoid }
figure { margin: 0 }
figcaption { max-width: 48rem; margin-bottom: .6rem }
img { max-width: 100%; height: auto }
td { overflow-wrap: anywhere }
section table { display: block; overflow-x: auto; margin-top: .6rem; border-collapse: collapse }
section th, section td { overflow-wrap: normal; padding: .1rem 0 .1rem 1.5rem; text-align: right }
footer { margin-top: 2rem; color: #666; font-size: .85rem }
"""


class Section(NamedTuple):
    title: str
    sentence: str
    figure: Figure
    table: pd.DataFrame | None = None


def write(result: Result, path: str | os.PathLike[str], overwrite: bool) -> None:
    with atomically(path, overwrite=overwrite) as temporary:
        temporary.write_text(_page(result), encoding="utf-8")


def _page(result: Result) -> str:
    title = escape(f"{_names(_views(result))} by {result.model.time}")
    until = "the fit settles" if result.approximate else "the chains agree"
    doubt = f"<p>Until {until}, treat every estimate and band below as provisional.</p>"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{card(result)}
{"" if result.verdict.converged else doubt}
<p>Lines are posterior means, and bands hold 95% of the posterior at each time.</p>
{"".join(map(_html, _sections(result)))}
<footer>Bayesian functional factor analysis by nemo_jax {__version__}.</footer>
</body>
</html>
"""


def _html(section: Section) -> str:
    image, title = BytesIO(), escape(section.title)
    section.figure.savefig(image, format="png", dpi=_DPI, facecolor="white")
    width = round(section.figure.get_figwidth() * _PIXELS_PER_INCH)
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    table = "" if section.table is None else _table(section.table)
    return (
        f"<section><h2>{title}</h2><figure><figcaption>{escape(section.sentence)}</figcaption>"
        f'<img alt="Plot: {title}" width="{width}" src="{source}"></figure>{table}</section>\n'
    )


def _table(table: pd.DataFrame) -> str:
    return table.to_html(index=False, border=0, float_format="{:.6g}".format, escape=True)


def _views(result: Result, level: str | None = None) -> list[View]:
    return [View(result, name, level) for name in result.by_outcome]


def _names(views: Sequence[View]) -> str:
    *first, last = (view.posterior.spec.value for view in views)
    return f"{', '.join(first)} and {last}" if first else last


def _on_scales(views: Sequence[View]) -> str:
    """A sentence for each outcome that is transformed or bounded."""
    return "".join(
        f" Here {view.posterior.spec.value} is on the {title} scale."
        for view in views
        if (title := view.posterior.setup.scale_title)
    )


def _draw(plot: Callable[..., None], views: Sequence[View], **options: Any) -> Figure:
    return figures.draw(plot, views, pyplot=False, **options)


def _sections(result: Result) -> Iterator[Section]:
    """The traces come first when they are the thing to look at."""
    if not result.verdict.converged:
        yield from _traces(result)
    views = _views(result)
    yield from _event(views)
    yield from _groups(views)
    yield from _effects(views)
    yield from _endpoint(views)
    yield from _data(views)
    yield from _classes(views)
    yield from _levels(views)
    for level in result.posterior.levels:
        yield from _factors(_views(result, level))
    for part in (_noise, _adequacy):
        yield from part(views)
    if result.verdict.converged:
        yield from _traces(result)


def _traces(result: Result) -> Iterator[Section]:
    if not result.approximate:  # whose draws are independent, whether it is good or poor
        yield Section(
            "Chains",
            "These are the quantities on which the chains differ most: chains that agree overlap "
            "throughout, and none drifts or keeps to a level of its own.",
            _draw(figures.trace, [View(result)]),
        )


def _groups(views: list[View]) -> Iterator[Section]:
    posterior = views[0].posterior
    others = ", so that the groups are alike in the other covariates"
    for name in grouping(posterior):
        yield Section(
            f"Mean by {name}",
            f"Each curve is the population's average of {_names(views)} with every subject at that "
            f"level{others if posterior.spec.covariates[1:] else ''}. Bands may overlap where "
            "levels clearly differ, so judge a difference by the effects below.",
            _draw(figures.mean, views, by=name, scale="response"),
        )
    for name in amounts(posterior):
        shape = "may bend" if name in posterior.bending else "is straight"
        yield Section(
            f"Mean against {name}",
            f"Each curve is the population's average of {_names(views)} with every subject at that "
            f"value, and ticks mark their own values. Dots are not adjusted for other covariates "
            f"or dropout. In this model the effect {shape}"
            + " on the link's scale" * (not all(view.posterior.is_linear for view in views))
            + ".",
            _draw(figures.mean_against, views, name=name, scale="response"),
        )


def _data(views: list[View]) -> Iterator[Section]:
    first, unit, marks = views[0], views[0].unit, []
    has_event = first.posterior.setup.has_event
    if lines := [view for view in views if not view.posterior.records.coding.levels]:
        marks.append(f"Each line joins one {unit}'s observations of {_names(lines)}.")
    if tiles := [view for view in views if view.posterior.records.coding.levels]:
        marks.append(f"Each row is a {unit}, and each tile is one observation of {_names(tiles)}.")
    if _censored(views):
        marks.append(
            "A triangle is a limit: the true value lies beyond it, the way that it points."
        )
    if any(len(view.result.outliers) for view in views):
        marks.append("Crosses are outliers, which the lines pass by.")
    yield Section("Data", " ".join(marks), _draw(figures.data, views))
    yield Section(
        "Missing values",
        f"Where many {unit}s have no value, the results rest on the few that do, and on the "
        "assumption that being missing does not depend on the unseen value."
        + " After the event it may, through the subject's true curve."
        * has_event,
        _draw(figures.missing, views),
    )
    unexposed = ", with every time-varying covariate at its baseline" * bool(
        first.posterior.spec.terms
    )
    yield Section(
        "Mean",
        f"This is the average of {_names(views)} in the population that the subjects came "
        f"from{unexposed}" + ", had the event ended nobody's curve" * has_event + ".",
        _draw(figures.mean, views, scale="response"),
    )


def _classes(views: list[View]) -> Iterator[Section]:
    if (classes := distinct_classes(views[0].answers)) is None:
        return
    table = classes.shares().set_index("class").map("{:.1%}".format)
    interval = table["lower"] + " to " + table["upper"]
    yield Section(
        "Subgroups",
        f"Beyond what covariates explain, the subjects fall into {classes.count} distinct classes. "
        "Thick lines are their means, and a subject's thin line has the colour of its likeliest "
        "class. The bands allow for the doubt about who belongs where.",
        _draw(figures.classes.curves, views, classes=classes),
        pd.DataFrame({"Class": table.index, "Share": table["estimate"], "95% interval": interval}),
    )


def _levels(views: list[View]) -> Iterator[Section]:
    posterior = views[0].posterior
    if not (views[0].nested and posterior.factors):
        return
    title, sentence = (
        "Subjects and visits",
        "This is the share of the differences between curves that lasts from one visit of a "
        "subject to the next, leaving aside noise and covariates. The rest is the visits'.",
    )
    if posterior.setup.has_clusters:
        title, sentence = (
            "Clusters and subjects",
            "These are the shares of the differences between curves that lie at each level, "
            "leaving aside noise and covariates. That between clusters is also the correlation "
            f"of the curves of two subjects who share a {posterior.spec.cluster}.",
        )
    yield Section(title, sentence, _draw(figures.between_share, views))


def _factors(views: list[View]) -> Iterator[Section]:
    """Of one level."""
    first = views[0]
    count, unit, where = first.components.factors, first.unit, first.where
    if not count:
        return
    who = "a subject's visits" if unit == "visit" else f"{unit}s"
    if count > 1:
        yield Section(
            f"Variance explained{where}",
            f"Each bar is a factor's share of the differences between the curves of {who}, leaving "
            "aside noise and covariates."
            + " What the bars leave is in small wiggles of each curve's own, the serial process."
            * any("serial_scale" in view.posterior.draws for view in views),
            _draw(figures.scree, views),
        )
    shared = " A factor acts on every outcome. The table has each outcome's share of it."
    yield Section(
        f"Loadings{where}",
        f"A loading is one way in which {who} differ: what a score of 1 on that factor adds to "
        "the curve (its sign is a convention)." + _on_scales(views) + shared * bool(views[1:]),
        _draw(figures.loadings, views),
        _shares(first.whole, unit) if views[1:] else None,
    )
    yield Section(
        f"Modes of variation{where}" + f" (the first {_MODES})" * (count > _MODES),
        f"Each panel shows the curves of {unit}s that are one standard deviation high or low on "
        "that factor, and average in every other way."
        + " On the scale of categories or counts, the average subject's curve is not the "
        "population's average."
        * (not first.whole.model._is_gaussian)
        + " Under a transform, the average subject's curve lies below the population's average."
        * any(view.posterior.setup.transform for view in views),
        _draw(figures.modes, views, factors=range(1, min(count, _MODES) + 1)),
    )
    marks = f"Each point is a {unit}'s" if count > 1 else f"The bars count {unit}s by their"
    yield Section(
        f"Scores{where}",
        f"{marks} estimated score: beyond ±3 is unusual, and {unit}s with few observations "
        "are drawn towards the middle.",
        _draw(figures.scores, [View(first.whole, level=unit)]),
    )
    if pairs := [View(a.whole, a.outcome, unit, b.outcome) for a, b in combinations(views, 2)]:
        yield Section(
            f"Correlation of outcomes{where}"
            + f" (the first {_PAIRS} pairs)" * (len(pairs) > _PAIRS),
            "Red means that a curve that is high in one outcome at one time (across) tends to be "
            "high in the other at another (upwards), and blue that it tends to be low. Noise and "
            "covariates are left aside.",
            _draw(figures.covariance, pairs[:_PAIRS], correlation=True),
        )


def _shares(result: Result, level: str) -> pd.DataFrame:
    """A row for each outcome, and a column for each factor."""
    table, names = Answers(result).outcome_shares(level=level), list(result.by_outcome)
    shares = table["estimate"].map("{:.0%}".format).to_numpy().reshape(-1, len(names))
    return pd.DataFrame({"Outcome": names} | {f"Factor {k}": x for k, x in enumerate(shares, 1)})


def _effects(views: list[View]) -> Iterator[Section]:
    spec = views[0].posterior.spec
    if not spec.covariates and not spec.terms:
        return
    sentence = (
        f"Each curve is the difference in {_names(views)} that goes with a covariate when the "
        "others are held fixed; where its band includes zero, the direction is uncertain."
    )
    if not all(view.posterior.is_linear for view in views):
        sentence += (
            " The population's effect is a difference in its average. A subject-specific one "
            "compares subjects who are alike in all else, and an odds ratio of that kind is "
            "further from 1 than the population's."
        )
    for term in spec.terms:
        if isinstance(term, Historical):
            sentence += (
                f" The triangle for {term.name} shows how exposure at one time (upwards) bears on "
                "a later time (across), and the next panel adds that up from the start."
            )
    if now := [term.name for term in spec.terms if isinstance(term, Concurrent)]:
        sentence += f" The effect of {', '.join(now)} is on the value at the same time only."
    sentence += " The table has each effect's average over time, and its value at the end."
    figure = _draw(figures.effects, views, scale="response")
    yield Section("Effects", sentence, figure, _effects_table(views[0]))


def _effects_table(view: View) -> pd.DataFrame:
    """`effects` of `Fit.tables`, in words and with the digits that the intervals warrant."""
    table, posterior = view.answers._effects_table(), view.posterior
    first, last = (posterior.time_label(posterior.setup.grid[end]) for end in (0, -1))
    when = np.where(table["first"] == table["last"], f"at {last}", f"{first} to {last}")
    widths = (table["upper"] - table["lower"]).replace(0, 1)
    digits = (2 - np.floor(np.log10(widths))).clip(lower=0).astype(int)
    estimates, lowers, uppers = (
        [f"{x:.{places}f}" for x, places in zip(table[end], digits, strict=True)]
        for end in ("estimate", "lower", "upper")
    )
    words = table.loc[:, :"scale"].rename(columns={"scale": "difference in"})
    words = words.assign(time=when, estimate=estimates).rename(columns=str.capitalize)
    words["95% interval"] = [f"{x} to {y}" for x, y in zip(lowers, uppers, strict=True)]
    return words


def _endpoint(views: list[View]) -> Iterator[Section]:
    posterior, whole = views[0].posterior, [View(views[0].whole)]
    if (endpoint := posterior.setup.endpoint) is None or posterior.setup.has_hazard:
        return
    if not endpoint.is_event and len(table := whole[0].answers.association()):
        yield Section(
            f"Association with {endpoint.name}",
            f"Each interval is the change in {scale_name(endpoint)} for a score of 1 on a factor, "
            "or a unit of a covariate, with the others held fixed. So a covariate's is what it "
            "does beyond changing the curve.",
            _draw(figures.association, whole),
            table.round(4).rename(columns=str.capitalize),
        )
    if posterior.level("subject").factors:
        yield Section(
            "Weight function",
            f"Where the weight is positive, a curve that lies above the mean raises "
            f"{scale_name(endpoint)}. It says nothing of shapes that the curves do not vary in.",
            _draw(figures.weight_function, views),
        )


def _event(views: list[View]) -> Iterator[Section]:
    posterior, whole = views[0].posterior, [View(views[0].whole)]
    if not posterior.setup.has_event:
        return
    for name in grouping(posterior) or [""]:
        yield Section(
            "Survival" + f" by {name}" * bool(name),
            f"Each curve is the population's share that is still free of {event_name(posterior)}. "
            "The steps are Kaplan-Meier estimates, which do not adjust for other covariates.",
            _draw(figures.survival, whole, by=name or None),
        )
        if posterior.records.coding.causes[1:]:
            yield Section(
                "Incidence" + f" by {name}" * bool(name),
                "Each curve is the share that has had one cause, with the others competing. The "
                "steps are Aalen-Johansen estimates.",
                _draw(figures.incidence, whole, by=name or None),
            )
    if len(table := whole[0].answers.hazard_ratios()):
        yield Section(
            "Hazard ratios",
            table.attrs["caption"] + " A covariate's is what it does beyond changing the curve.",
            _draw(figures.hazard_ratios, whole),
            pd.DataFrame(table).round(4).fillna("").rename(columns=str.capitalize),
        )
    if not posterior.is_retired:
        yield Section(
            "Subjects' risks",
            "For a few subjects, the risk of the event from their values until each curve starts.",
            _draw(figures.risk, whole),
        )


def _noise(views: list[View]) -> Iterator[Section]:
    if _uneven(views):
        yield Section(
            "Noise",
            f"This is how far single observations scatter about a {views[0].unit}'s curve. "
            "Where it is large, observations count for less and predictions of them are wider."
            + _on_scales(views),
            _draw(figures.noise, views),
        )
    for view in views:
        if not len(table := view.result.outliers):
            continue
        listed = f"the worst {_OUTLIERS} of {len(table):,}" if len(table) > _OUTLIERS else "them"
        yield Section(
            "Outliers" + f" of {view.outcome}" * bool(views[1:]),
            f"Crosses are values so far from their {view.unit}'s curve that the fit discounts "
            "them; check them against their source. Bands include noise. The table lists "
            f"{listed}: z is the distance in standard deviations of ordinary noise, and a value on "
            "its curve has weight 1.",
            _draw(figures.outliers, [view]),
            table[:_OUTLIERS].round({"z": 1, "weight": 3}),
        )


def _uneven(views: list[View]) -> bool:
    """Whether any noise has more than one scale."""
    return any("noise_scale" in x.posterior.draws or x.posterior.scales is not None for x in views)


def _censored(views: list[View]) -> bool:
    return any(view.posterior.records.censored is not None for view in views)


def _adequacy(views: list[View]) -> Iterator[Section]:
    yield Section(
        "Subjects",
        "Dots are a subject's observations and the line is their fitted curve"
        + ", in a colour for each visit" * views[0].posterior.setup.has_visits
        + "; the band leaves out noise, so dots may lie outside it.",
        _draw(figures.subjects, views),
    )
    if views[0].whole.model._is_gaussian:
        expected = "should centre on zero" + " with an even spread" * (not _uneven(views))
    else:
        expected = "should average zero, though they fall in stripes where values are discrete"
    drawn = " A censored value's residual is one draw of what it may have been."
    yield Section(
        "Residuals",
        f"Observed less fitted values {expected}; a trend over time is something that the model "
        "misses, while a slight rise with the fitted value is normal."
        + drawn * _censored(views)
        + _on_scales(views),
        _draw(figures.residuals, views),
    )
    yield Section(
        "Predictive checks",
        "Bars hold 95% of the values in data simulated from the fit, so many more than one "
        "observed value in twenty outside them is a sign of misfit.",
        _draw(figures.checks, views),
    )
    for name in grouping(views[0].posterior) or [EVERYONE]:
        yield Section(
            "Means, spreads and centiles" + f" by {name}" * (name != EVERYONE),
            "Marks are the data's own means, sds, and 10th, 50th and 90th centiles. Bands hold 95% "
            "of those of as many new subjects, simulated from the fit. A run of diamonds, which "
            "lie outside, says that the fit is off there, or that those seen then are not typical.",
            _draw(figures.group_checks, views, by=name),
        )
