"""The methods of `Fit` that draw."""

from typing import TYPE_CHECKING, Any

from nemo_jax._answers import Answers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Answers):
    """Each plot returns its matplotlib figure.

    `ax` is an Axes to draw in, or a list with one for each panel. `prob` and `simultaneous` set the
    bands, as in the tables. `factors` is a number or several, counted from 1.
    """

    def _draw(self, plot: str, ax: Any, **options: Any) -> "Figure":
        from nemo_jax._output import figures  # matplotlib is slow to import

        return getattr(figures, plot)(self, figures.Canvas(ax), **options)

    def plot_data(self, *, ax: Any = None) -> "Figure":
        """The observations: a line for each subject, or a row of tiles if values are categories."""
        return self._draw("data", ax)

    def plot_missing(self, *, ax: Any = None) -> "Figure":
        """The share of subjects who lack the response, or a time-varying covariate, over time."""
        return self._draw("missing", ax)

    def plot_mean(
        self,
        *,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        of: str = "population",
        scale: str = "link",
        ax: Any = None,
    ) -> "Figure":
        """The mean curve, or with `derivative=1` its slope. The options are those of `mean`."""
        return self._draw(
            "mean",
            ax,
            prob=prob,
            simultaneous=simultaneous,
            derivative=derivative,
            of=of,
            scale=scale,
        )

    def plot_loadings(
        self, *, factors: Any = None, prob: float = 0.95, simultaneous: bool = False, ax: Any = None
    ) -> "Figure":
        """A panel for each loading. Given one Axes, it draws them all there."""
        return self._draw("loadings", ax, factors=factors, prob=prob, simultaneous=simultaneous)

    def plot_modes(
        self, *, factors: Any = None, score: float = 1.0, prob: float = 0.95, ax: Any = None
    ) -> "Figure":
        """For each factor, the curves of subjects with 0 and ±`score`, on the response's scale."""
        return self._draw("modes", ax, factors=factors, score=score, prob=prob)

    def plot_scree(self, *, prob: float = 0.95, ax: Any = None) -> "Figure":
        """Each factor's share of the variance between curves."""
        return self._draw("scree", ax, prob=prob)

    def plot_scores(self, *, factors: Any = None, ax: Any = None) -> "Figure":
        """Subjects' mean scores on each pair of the first four factors, or a histogram of one."""
        return self._draw("scores", ax, factors=factors)

    def plot_subjects(
        self, subjects: Any = None, *, kind: str = "curve", prob: float = 0.95, ax: Any = None
    ) -> "Figure":
        """Fitted curves over the observations, for one id, several, or six at random.

        With `kind="observation"` the band includes noise, as in `predict`.
        """
        return self._draw("subjects", ax, subjects=subjects, kind=kind, prob=prob)

    def plot_effect(
        self,
        name: str,
        *,
        until: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """`effect(name)`: a curve, one for each level, or a `Historical` term's surface.

        With `until=`, a `Historical` term has a curve for exposure up to each of those times.
        """
        return self._draw(
            "effect", ax, name=name, until=until, prob=prob, simultaneous=simultaneous
        )

    def plot_effects(
        self, *, prob: float = 0.95, simultaneous: bool = False, ax: Any = None
    ) -> "Figure":
        """A panel for each effect. A `Historical` term has two: its surface, and exposures."""
        return self._draw("effects", ax, prob=prob, simultaneous=simultaneous)

    def plot_residuals(self, *, ax: Any = None) -> "Figure":
        """Two panels: residuals against time, and against fitted values."""
        return self._draw("residuals", ax, found=self.check())

    def plot_checks(self, *, prob: float = 0.95, ax: Any = None) -> "Figure":
        """Three panels, one for each posterior predictive check of `check`."""
        return self._draw("checks", ax, found=self.check(prob=prob))

    def plot_trace(self, *, quantities: Any = None, ax: Any = None) -> "Figure":
        """The chains' draws of some rows of `summary`; by default, six on which they differ most.

        A name without its index, such as "mu", stands for its element on which they differ most.
        """
        return self._draw("trace", ax, quantities=quantities)
