"""One HTML page that needs no other file, no network and no script."""

import os
from base64 import b64encode
from collections.abc import Iterator
from html import escape
from io import BytesIO
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from nemo_jax import __version__
from nemo_jax._files import atomically
from nemo_jax._output import figures
from nemo_jax._output.card import card
from nemo_jax._spec import Concurrent, Historical

if TYPE_CHECKING:
    from nemo_jax._fit import Fit

_DPI, _PIXELS_PER_INCH = 150, 96
_MODES = 6  # later factors seldom move a curve visibly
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
section table { margin-top: .6rem; border-collapse: collapse }
section th, section td { padding: .1rem 0 .1rem 1.5rem; text-align: right }
footer { margin-top: 2rem; color: #666; font-size: .85rem }
"""


class Section(NamedTuple):
    title: str
    sentence: str
    figure: Figure
    table: pd.DataFrame | None = None


def write(fit: "Fit", path: str | os.PathLike[str], overwrite: bool) -> None:
    with atomically(path, overwrite=overwrite) as temporary:
        temporary.write_text(_page(fit), encoding="utf-8")


def _page(fit: "Fit") -> str:
    spec = fit._posterior.spec
    title = escape(f"{spec.value} by {spec.time}")
    doubt = "<p>Until the chains agree, treat every estimate and band below as provisional.</p>"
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
{card(fit._result)}
{"" if fit.converged else doubt}
<p>Lines are posterior means, and bands hold 95% of the posterior at each time.</p>
{"".join(map(_html, _sections(fit)))}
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


def _canvas() -> figures.Canvas:
    return figures.Canvas(pyplot=False)


def _sections(fit: "Fit") -> Iterator[Section]:
    """The traces come first when they are the thing to look at."""
    trace = Section(
        "Chains",
        "These are the quantities on which the chains differ most: chains that agree overlap "
        "throughout, and none drifts or keeps to a level of its own.",
        figures.trace(fit, _canvas()),
    )
    if not fit.converged:
        yield trace
    for part in (_data, _factors, _effects, _noise, _adequacy):
        yield from part(fit)
    if fit.converged:
        yield trace


def _data(fit: "Fit") -> Iterator[Section]:
    spec = fit._posterior.spec
    if fit._posterior.records.coding.levels:
        marks = f"Each row is a subject, and each tile is one observation of {spec.value}."
    else:
        marks = f"Each line joins one subject's observations of {spec.value}."
    if fit._posterior.records.censored is not None:
        marks += " A triangle is a limit: the true value lies beyond it, the way that it points."
    if len(fit._result.outliers):
        marks += " Crosses are outliers, which the lines pass by."
    yield Section("Data", marks, figures.data(fit, _canvas()))
    yield Section(
        "Missing values",
        "Where many subjects have no value, the results rest on the few who do, and on the "
        "assumption that being missing does not depend on the unseen value.",
        figures.missing(fit, _canvas()),
    )
    unexposed = ", with every time-varying covariate at its baseline" if spec.terms else ""
    yield Section(
        "Mean",
        f"This is the average of {spec.value} in the population that the subjects came "
        f"from{unexposed}.",
        figures.mean(fit, _canvas(), scale="response"),
    )


def _factors(fit: "Fit") -> Iterator[Section]:
    if not fit.n_factors:
        return
    if fit.n_factors > 1:
        yield Section(
            "Variance explained",
            "Each bar is a factor's share of the differences between subjects' curves, leaving "
            "aside noise and covariates.",
            figures.scree(fit, _canvas()),
        )
    yield Section(
        "Loadings",
        "A loading is one way in which subjects differ: what a score of 1 on that factor adds to "
        "the curve (its sign is a convention).",
        figures.loadings(fit, _canvas()),
    )
    curved = not fit._posterior.spec._family.direct
    yield Section(
        "Modes of variation" + f" (the first {_MODES})" * (fit.n_factors > _MODES),
        "Each panel shows the curves of subjects who are one standard deviation high or low on "
        "that factor, and average in every other way."
        + curved
        * " On this scale the average subject's curve is not the population's average.",
        figures.modes(fit, _canvas(), factors=range(1, min(fit.n_factors, _MODES) + 1)),
    )
    marks = "Each point is a subject's" if fit.n_factors > 1 else "The bars count subjects by their"
    yield Section(
        "Scores",
        f"{marks} estimated score: beyond ±3 is unusual, and subjects with few observations "
        "are drawn towards the middle.",
        figures.scores(fit, _canvas()),
    )


def _effects(fit: "Fit") -> Iterator[Section]:
    spec = fit._posterior.spec
    if not spec.covariates and not spec.terms:
        return
    sentence = (
        f"Each curve is the difference in {spec.value} that goes with a covariate when the others "
        "are held fixed; where its band includes zero, the direction is uncertain."
    )
    for term in spec.terms:
        if isinstance(term, Historical):
            sentence += (
                f" The triangle for {term.name} shows how exposure at one time (upwards) bears on "
                "a later time (across), and the next panel adds that up from the start."
            )
    if now := [term.name for term in spec.terms if isinstance(term, Concurrent)]:
        sentence += f" The effect of {', '.join(now)} is on the value at the same time only."
    yield Section("Effects", sentence, figures.effects(fit, _canvas()))


def _noise(fit: "Fit") -> Iterator[Section]:
    if _uneven(fit):
        yield Section(
            "Noise",
            "This is how far single observations scatter about a subject's curve. Where it is "
            "large, observations count for less and predictions of them are wider.",
            figures.noise(fit, _canvas()),
        )
    if len(table := fit.outliers()):
        listed = f"the worst {_OUTLIERS} of {len(table):,}" if len(table) > _OUTLIERS else "them"
        yield Section(
            "Outliers",
            "Crosses are values so far from their subject's curve that the fit discounts them; "
            f"check them against their source. Bands include noise. The table lists {listed}: z is "
            "the distance in standard deviations of ordinary noise, and a value on its curve has "
            "weight 1.",
            figures.outliers(fit, _canvas()),
            table[:_OUTLIERS].round({"z": 1, "weight": 3}),
        )


def _uneven(fit: "Fit") -> bool:
    """Whether the noise has more than one scale."""
    return "noise_scale" in fit._posterior.draws or fit._posterior.scales is not None


def _adequacy(fit: "Fit") -> Iterator[Section]:
    yield Section(
        "Subjects",
        "Dots are a subject's observations and the line is their fitted curve; the band leaves "
        "out noise, so dots may lie outside it.",
        figures.subjects(fit, _canvas()),
    )
    found = fit.check()
    if fit._posterior.spec._family.direct:
        expected = "should centre on zero" + " with an even spread" * (not _uneven(fit))
    else:
        expected = "should average zero, though they fall in stripes because values are discrete"
    drawn = " A censored value's residual is one draw of what it may have been."
    yield Section(
        "Residuals",
        f"Observed less fitted values {expected}; a trend over time is something that the model "
        "misses, while a slight rise with the fitted value is normal."
        + drawn
        * (fit._posterior.records.censored is not None),
        figures.residuals(fit, _canvas(), found=found),
    )
    yield Section(
        "Predictive checks",
        "Bars hold 95% of the values in data simulated from the fit, so many more than one "
        "observed value in twenty outside them is a sign of misfit.",
        figures.checks(fit, _canvas(), found=found),
    )
