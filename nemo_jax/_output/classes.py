"""`Classes`, the subgroups that `Fit.classes` finds."""

from typing import TYPE_CHECKING, Any

from nemo_jax._answers.classes import Subgroups

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Classes(Subgroups):
    """Subgroups of subjects, beyond what covariates explain. They count from 1, largest first.

    Tables and plots take their arguments as those of `Fit` do. Their bands allow for the doubt
    about who belongs where, but not for that about the number of classes.
    """

    def _draw(self, plot: str, ax: Any, outcomes: Any = (None,), **options: Any) -> "Figure":
        from nemo_jax._output import figures  # matplotlib is slow to import

        views = [figures.View(self._fit._result, name) for name in outcomes]
        return figures.draw(getattr(figures.classes, plot), views, ax, classes=self, **options)

    def plot(self, *, prob: float = 0.95, outcome: str | None = None, ax: Any = None) -> "Figure":
        """The classes' mean curves, over the subjects' values in their likeliest class's colour."""
        return self._draw("curves", ax, self._fit._outcomes(outcome), prob=prob)

    def plot_shares(self, *, prob: float = 0.95, ax: Any = None) -> "Figure":
        """The intervals of `shares`."""
        return self._draw("shares", ax, prob=prob)

    def plot_membership(self, *, given: Any = None, ax: Any = None) -> "Figure":
        """A strip for each subject, divided by its probabilities. Sure ones have one colour."""
        return self._draw("membership", ax, given=given)

    def plot_predictors(
        self, names: Any, *, data: Any = None, prob: float = 0.95, ax: Any = None
    ) -> "Figure":
        """The intervals of `predictors`."""
        return self._draw("predictors", ax, names=names, data=data, prob=prob)

    def plot_evidence(self, *, ax: Any = None) -> "Figure":
        """The BIC of each number of classes, and whether they are distinct."""
        return self._draw("evidence", ax)
