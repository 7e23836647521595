"""The plotting methods of `Fit`. They import matplotlib only when they are called."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from nemo_jax._answers.answers import USUAL_CENTILES, Answers
from nemo_jax._answers.description import outcome_pair
from nemo_jax._spec import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Answers):
    def _draw(
        self,
        plot: str,
        ax: Any,
        outcomes: Iterable[str | None],
        levels: Iterable[str | None] = (None,),
        other: str | None = None,
        **options: Any,
    ) -> "Figure":
        from nemo_jax._output import figures  # matplotlib is slow to import

        views = [
            figures.View(self._result, name, level, other) for name in outcomes for level in levels
        ]
        return figures.draw(getattr(figures, plot), views, ax, **options)

    def plot_data(self, *, by: Any = None, outcome: str | None = None, ax: Any = None) -> "Figure":
        """The observations: a line for each curve, or a row of tiles if values are categories.

        With `by`, a covariate or a list, there is a panel for each level.
        """
        return self._draw("data", ax, self._outcomes(outcome), by=by)

    def plot_missing(
        self, *, by: Any = None, outcome: str | None = None, ax: Any = None
    ) -> "Figure":
        """The share of curves that lack the response, or a time-varying covariate, over time.

        With `by`, there is a line for the response in each level.
        """
        return self._draw("missing", ax, self._outcomes(outcome), by=by)

    def plot_mean(
        self,
        *,
        by: Any = None,
        at: dict[str, Any] | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        of: str = "population",
        among: str = "all",
        scale: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The mean curve, or with `derivative=1` its slope. The options are those of `mean`."""
        return self._draw(
            "mean",
            ax,
            self._outcomes(outcome),
            by=by,
            at=at,
            prob=prob,
            simultaneous=simultaneous,
            derivative=derivative,
            of=of,
            among=among,
            scale=scale,
        )

    def plot_mean_against(
        self,
        name: str,
        *,
        time: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        prob: float = 0.95,
        scale: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The mean against a numeric covariate, with ticks at the subjects' own values.

        Each `time` has a panel: by default the first, the middle and the last. Without `by` or
        `at`, dots are the plain means of the values then.
        """
        options = {"name": name, "time": time, "by": by, "at": at, "prob": prob, "scale": scale}
        return self._draw("mean_against", ax, self._outcomes(outcome), **options)

    def plot_centiles(
        self,
        centiles: Any = USUAL_CENTILES,
        *,
        by: Any = None,
        at: dict[str, Any] | None = None,
        rows: Any = None,
        prob: float = 0.95,
        derivative: int = 0,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A centile chart over the fitted values, in a panel for each level of `by`.

        `rows`, a table of subjects' measurements, are drawn on it, each in its level's panel.
        With `derivative=1` the chart is of slopes, and so are the lines for `rows`.
        """
        options = {"percents": centiles, "by": by, "at": at, "rows": rows, "prob": prob}
        return self._draw("centiles", ax, self._outcomes(outcome), derivative=derivative, **options)

    def plot_derived(
        self,
        what: Any,
        *,
        over: Any = None,
        given: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        contrast: bool | str = False,
        reference: Any = None,
        summary: str = "mean",
        prob: float = 0.95,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A panel for each quantity of `derive`: the groups' intervals, or the curves' in order."""
        return self._draw(
            "derived",
            ax,
            self._outcomes(outcome),
            what=what,
            over=over,
            given=given,
            by=by,
            at=at,
            contrast=contrast,
            reference=reference,
            summary=summary,
            prob=prob,
        )

    def plot_loadings(
        self,
        *,
        factors: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A panel for each loading. Given one Axes, it draws them all there."""
        parts = self._outcomes(outcome), self._levels(level)
        return self._draw(
            "loadings", ax, *parts, factors=factors, prob=prob, simultaneous=simultaneous
        )

    def plot_modes(
        self,
        *,
        factors: Any = None,
        score: float = 1.0,
        prob: float = 0.95,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """For each factor, the curves of subjects with 0 and ±`score`, on the response's scale."""
        parts = self._outcomes(outcome), self._levels(level)
        return self._draw("modes", ax, *parts, factors=factors, score=score, prob=prob)

    def plot_scree(
        self,
        *,
        prob: float = 0.95,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Each factor's share of the variance between curves."""
        return self._draw("scree", ax, self._outcomes(outcome), self._levels(level), prob=prob)

    def plot_scores(
        self,
        *,
        factors: Any = None,
        by: Any = None,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Mean scores on each pair of the first four factors, or a histogram of one.

        With `by`, a covariate or a list, each level has a colour. Outcomes share their scores, so
        `outcome` changes nothing.
        """
        self._outcomes(outcome)
        return self._draw("scores", ax, [None], self._levels(level), factors=factors, by=by)

    def plot_between_share(
        self,
        *,
        prob: float = 0.95,
        simultaneous: bool = False,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """`between_share` over time, with a curve for each level that it has."""
        parts = self._outcomes(outcome), self._levels(level) if level else [None]
        return self._draw("between_share", ax, *parts, prob=prob, simultaneous=simultaneous)

    def plot_covariance(
        self,
        *,
        correlation: bool = False,
        level: str | None = None,
        outcome: str | tuple[str, str] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A map of `covariance`. With a pair of outcomes, the first runs across the page."""
        one, other = outcome_pair(outcome)
        self._outcomes(other)
        return self._draw(
            "covariance",
            ax,
            self._outcomes(one),
            self._levels(level),
            other,
            correlation=correlation,
        )

    def plot_subjects(
        self,
        subjects: Any = None,
        *,
        given: Any = None,
        kind: str = "curve",
        prob: float = 0.95,
        derivative: int = 0,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Fitted curves over the observations, for one id, several, or a few at random.

        With `kind="observation"` the band includes noise, as in `predict`. With visits, a subject's
        panel has up to four of them, and `[(id, visit), ...]` gives those visits a panel each.
        With `given`, a table of observations, the subjects are that table's. With `derivative=1`
        the curves are slopes, and ticks mark the times of the observations.
        """
        return self._draw(
            "subjects",
            ax,
            self._outcomes(outcome),
            subjects=subjects,
            given=given,
            kind=kind,
            derivative=derivative,
            prob=prob,
        )

    def plot_effect(
        self,
        name: str,
        *,
        until: Any = None,
        reference: Any = None,
        derivative: int = 0,
        scale: str | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """`effect(name)`: a curve, one for each level, or a `Historical` term's surface.

        With `until=`, a `Historical` term has a curve for exposure up to each of those times.
        """
        return self._draw(
            "effect",
            ax,
            self._outcomes(outcome),
            name=name,
            until=until,
            reference=reference,
            derivative=derivative,
            scale=scale,
            prob=prob,
            simultaneous=simultaneous,
        )

    def plot_effects(
        self,
        *,
        scale: str | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A panel for each effect. A `Historical` term has two: its surface, and exposures.

        With `scale="response"`, interactions and surfaces stay on the link's scale.
        """
        return self._draw(
            "effects",
            ax,
            self._outcomes(outcome),
            scale=scale,
            prob=prob,
            simultaneous=simultaneous,
        )

    def plot_association(
        self,
        *,
        curve: bool = False,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The intervals of `association`, or with `curve=True` its weight function over time."""
        outcomes = self._outcomes(outcome)
        options: dict[str, Any] = {"prob": prob, "simultaneous": simultaneous}
        if checks.flag("curve", curve):
            return self._draw("weight_function", ax, outcomes, **options)
        return self._draw("association", ax, [None], **options)

    def plot_survival(
        self,
        *,
        by: Any = None,
        at: dict[str, Any] | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """`survival`; and without `at`, each level's Kaplan-Meier estimate and numbers at risk."""
        options = {"by": by, "at": at, "prob": prob, "simultaneous": simultaneous}
        return self._draw("survival", ax, [None], **options)

    def plot_incidence(
        self,
        *,
        cause: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """As `plot_survival`, with a panel for each cause's `incidence`."""
        options = {"cause": cause, "by": by, "at": at, "prob": prob, "simultaneous": simultaneous}
        return self._draw("incidence", ax, [None], **options)

    def plot_hazard_ratios(
        self,
        *,
        time: Any = None,
        per: dict[Any, float] | None = None,
        prob: float = 0.95,
        ax: Any = None,
    ) -> "Figure":
        """A forest plot of `hazard_ratios`."""
        return self._draw("hazard_ratios", ax, [None], time=time, per=per, prob=prob)

    def plot_risk(
        self,
        ids: Any = None,
        *,
        given: Any = None,
        since: Any = None,
        cause: Any = None,
        prob: float = 0.95,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """How `risk` changes as values arrive, for one id, several, or a few at random.

        A subject has a curve from each of up to three of its times, or from each time in `since`.
        With `given`, a table of observations, the subjects are that table's. Dots are the values of
        `outcome`, by default the first.
        """
        self._outcomes(outcome)
        options = {"given": given, "since": since, "cause": cause, "prob": prob, "outcome": outcome}
        return self._draw("risk", ax, [None], ids=ids, **options)

    def plot_calibration(
        self,
        table: Any,
        *,
        since: Any,
        time: Any,
        cause: Any = None,
        prob: float = 0.95,
        ax: Any = None,
    ) -> "Figure":
        """The share of new subjects who had the event, against their risks. See `validate`."""
        options = {"table": table, "since": since, "time": time, "cause": cause, "prob": prob}
        return self._draw("calibration", ax, [None], **options)

    def plot_noise(
        self,
        *,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The scale of the noise over time, and its range among subjects if they differ."""
        return self._draw(
            "noise", ax, self._outcomes(outcome), prob=prob, simultaneous=simultaneous
        )

    def plot_outliers(
        self, *, prob: float = 0.95, outcome: str | None = None, ax: Any = None
    ) -> "Figure":
        """A panel for each of the few curves with the worst `outliers`. Bands include noise."""
        return self._draw("outliers", ax, self._outcomes(outcome), prob=prob)

    def plot_residuals(self, *, outcome: str | None = None, ax: Any = None) -> "Figure":
        """Two panels: residuals against time, and against fitted values."""
        return self._draw("residuals", ax, self._outcomes(outcome))

    def plot_checks(
        self,
        *,
        by: str | None = None,
        prob: float = 0.95,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Three panels of `check`: the subjects' sizes, the means and the eigenvalues.

        With `by`, a covariate or "all", they are the means, sds and centiles of its `groups`.
        """
        if by is None:
            return self._draw("checks", ax, self._outcomes(outcome), prob=prob)
        return self._draw("group_checks", ax, self._outcomes(outcome), by=by, prob=prob)

    def plot_trace(
        self, *, quantities: Any = None, outcome: str | None = None, ax: Any = None
    ) -> "Figure":
        """The chains' draws of some rows of `summary`; by default, six on which they differ most.

        A name without its index, such as "mu", stands for its element on which they differ most.
        With `outcome`, the six are among that outcome's.
        """
        self._outcomes(outcome)
        return self._draw(
            "trace", ax, [outcome if quantities is None else None], quantities=quantities
        )
