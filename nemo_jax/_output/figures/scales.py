"""Axes of time and of the response, in the user's names and units."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator

from nemo_jax._curves import clock
from nemo_jax._output.figures.marks import VERBATIM, label, zero
from nemo_jax._posterior.posterior import Posterior

_PER_DAY = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86400}
CROWDED = 0.15  # the share of the range that, if half the rows lie in it, a linear axis would blur
TICKS = 6


class TimeAxis:
    """Places the fit's numeric times, which for dates and durations are days.

    The axis follows a log clock where it must. Places are the same either way, so that users can
    draw on it.
    """

    def __init__(self, posterior: Posterior, linear: bool = False):
        self._coding, self.grid = posterior.records.coding, np.array(posterior.setup.grid)
        self.name, self._stretch, self._shift = posterior.spec.time, 1, 0.0
        if self._coding.dates:
            self._shift = float(dates.date2num(np.datetime64("1970-01-01")))
        elif self._coding.time_kind == "duration":
            span = np.ptp(self.grid)
            unit = next((unit for unit, n in _PER_DAY.items() if span * n >= 3), "seconds")
            self.name, self._stretch = f"{self.name} ({unit})", _PER_DAY[unit]
        self.step = self.name if self._coding.time_kind == "number" else "days"  # of an amount
        self.unit = f"unit of {self.name}" if self._coding.time_kind == "number" else "day"
        setup, self._scale, self._bend = posterior.setup, posterior.setup.time, 0.0
        crowded = setup.bend and self.share(np.median(posterior.records.time)) < CROWDED
        if crowded and not (linear or self._coding.dates):
            # Any more would only stretch the grid's first step.
            self._bend = min(setup.bend, 1 / setup.points[1])

    def share(self, time: np.ndarray) -> np.ndarray:
        """How far along the axis times lie, from 0 to 1."""
        return clock.reading((time - self._scale.centre) / self._scale.spread, self._bend)

    def time_at(self, share: np.ndarray) -> np.ndarray:
        return self._scale.centre + self._scale.spread * clock.time_at(share, self._bend)

    def even(self, count: int) -> np.ndarray:
        """Times at equal distances along the axis."""
        return self.time_at(np.linspace(0, 1, count)).clip(self.grid[0], self.grid[-1])

    def place(self, time: np.ndarray) -> np.ndarray:
        return time * self._stretch + self._shift

    def place_labels(self, labels: object) -> np.ndarray:
        """The places of a table's column of times."""
        return self.place(self._coding.encode_time(labels))

    def labels(self, time: np.ndarray) -> np.ndarray:
        """Times as the user would give them."""
        return self._coding.decode_time(time)

    def fine(self, least: int = 90) -> np.ndarray:
        """The grid, with enough points between for a curve to look smooth."""
        steps = self.grid.size - 1
        places = np.linspace(0, steps, steps * -(-least // steps) + 1)
        if not self._bend:
            return np.interp(places, np.arange(steps + 1), self.grid)
        return np.union1d(self.grid, self.even(2 * least)[1:-1])

    def dress(self, ax: Axes, side: str = "x", prefix: str = "") -> None:
        label(ax, **{side: prefix + self.name + " (on a log clock)" * bool(self._bend)})
        axis = ax.xaxis if side == "x" else ax.yaxis
        if self._bend:
            (ax.set_xscale if side == "x" else ax.set_yscale)(
                "function",
                functions=(
                    lambda place: self.share(place / self._stretch),
                    lambda share: self.place(self.time_at(share)),
                ),
            )
            axis.set_major_locator(FixedLocator(self._round_places()))
            axis.set_major_formatter("{x:.12g}")
            ax.autoscale_view()  # margins were measured on the linear axis
        if self._coding.dates:
            zone = getattr(self.labels(self.grid[:1])[0], "tzinfo", None)
            axis.axis_date(zone)
            locator = dates.AutoDateLocator(zone, minticks=2, maxticks=6)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))

    def _round_places(self) -> list[float]:
        """The roundest number in the middle half of each of some even stretches of the axis."""
        shares = (np.arange(TICKS)[:, None] + [-0.25, 0.25]) / (TICKS - 1)
        found = []
        for low, high in self.place(self.time_at(shares.clip(0, 1))):
            steps = 10 ** np.floor(np.log10(high - low)) * np.array([100, 50, 10, 5, 2, 1])
            found.append(next(x for x in np.ceil(low / steps) * steps if x <= high) + 0.0)
        return found


def link_name(posterior: Posterior) -> str:
    """The response's name, on the scale of the linear predictor."""
    name, scale = (
        posterior.spec.value,
        posterior.family.scale or posterior.setup.scale_title,
    )
    return f"{name} ({scale} scale)" if scale else name


def response_name(posterior: Posterior) -> str:
    """The name of the response's expected value."""
    return posterior.family.mean_name(posterior.spec.value, posterior.records.coding.levels)


def dress_response(ax: Axes, posterior: Posterior) -> None:
    label(ax, y=response_name(posterior))
    if not (levels := posterior.records.coding.levels):
        return
    places, step = heights(posterior, np.arange(len(levels))), -(-len(levels) // 10)
    if posterior.family.accepts.ordered:
        ax.set_yticks(places[::step], [str(x) for x in levels[::step]], **VERBATIM)
    ax.set_ylim(places[0] - 0.04 * np.ptp(places), places[-1] + 0.04 * np.ptp(places))


def dress_slope(ax: Axes, name: str, axis: TimeAxis) -> None:
    zero(ax)
    label(ax, y=f"Change in {name} per {axis.unit}")


def heights(posterior: Posterior, values: np.ndarray) -> np.ndarray:
    """Where recorded values lie on the response's axis."""
    return posterior.curves().link.stated(values) if posterior.family.accepts.ordered else values


def whole_numbers(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
