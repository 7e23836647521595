"""The numbers that sum up a curve. Each is a function of close times and of curves at them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pandas.api.types import is_list_like

from nemo_jax._answers.window import average
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._posterior.tables import apart
from nemo_jax._spec import checks

Reduce = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Crossing:
    """For `Fit.derive`: the first time in the window at which a curve passes through a level.

    Args:
        level: On the response's scale.
        direction: "up", "down", or "either".
    """

    level: float
    direction: str = "either"

    def __post_init__(self) -> None:
        _number("Crossing's level", self.level)
        checks.one_of("direction", self.direction, ("either", "up", "down"))

    def __call__(self, time: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """NaN for a curve that makes no such crossing."""
        above = curves >= self.level
        passes = above[..., 1:] != above[..., :-1]
        if self.direction != "either":
            passes &= above[..., 1:] == (self.direction == "up")
        step = passes.argmax(-1)
        before, after = _pick(curves, step), _pick(curves, step + 1)
        rise = np.where(passes.any(-1), after - before, np.nan)
        return time[step] + np.diff(time)[step] * (self.level - before) / rise

    def __str__(self) -> str:
        return f"crossing {self.level:g} {self.direction}".removesuffix(" either")


@dataclass(frozen=True)
class TimeIn:
    """For `Fit.derive`: how long a curve is from `low` to `high` within the window.

    Both are on the response's scale, and either may be None.
    """

    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        low, high = self._ends
        _number("TimeIn's low", low)
        _number("TimeIn's high", high)
        if not low < high or np.isinf([low, high]).all():
            raise ValueError(
                f"TimeIn needs a low below its high, or one of them alone, not {self.low!r} and "
                f"{self.high!r}."
            )

    @property
    def _ends(self) -> tuple[float, float]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def __call__(self, time: np.ndarray, curves: np.ndarray) -> np.ndarray:
        low, high = self._ends
        return (_time_below(time, curves, high) - _time_below(time, curves, low)).clip(0)

    def __str__(self) -> str:
        low, high = self._ends
        if np.isinf([low, high]).any():
            return f"time below {high:g}" if np.isinf(low) else f"time above {low:g}"
        return f"time in {low:g} to {high:g}"


def _number(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise ValueError(f"{name} must be a number, not {value!r}.")


def _pick(curves: np.ndarray, place: np.ndarray) -> np.ndarray:
    return np.take_along_axis(curves, place[..., None], -1)[..., 0]


def _time_below(time: np.ndarray, curves: np.ndarray, level: float) -> np.ndarray:
    """The trapezoid rule gives half of each step that crosses the level. That is then put right."""
    below = curves < level
    total = np.asarray(below @ trapezoid(time))
    *curve, step = np.nonzero(below[..., 1:] != below[..., :-1])
    before, after = curves[*curve, step], curves[*curve, step + 1]
    share = (level - np.minimum(before, after)) / abs(after - before)
    np.add.at(total, tuple(curve), (share - 0.5) * np.diff(time)[step])
    return total


def _peak(time: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The time and height of the top of a parabola through the highest point and its neighbours."""
    top = curves.argmax(-1)
    middle = top.clip(1, time.size - 2)
    (t0, t1, t2), (y0, y1, y2) = zip(
        *((time[middle + i], _pick(curves, middle + i)) for i in (-1, 0, 1)), strict=True
    )
    slope = (y1 - y0) / (t1 - t0)
    bend = ((y2 - y1) / (t2 - t1) - slope) / (t2 - t0)
    with np.errstate(divide="ignore", invalid="ignore"):
        when = np.where(bend < 0, ((t0 + t1 - slope / bend) / 2).clip(t0, t2), time[top])
    return when, y0 + (when - t0) * (slope + bend * (when - t1))


def _steepest(time: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_peak`, of the slopes in the middle of each step. A line continues those to the ends."""
    middles, slopes = (time[1:] + time[:-1]) / 2, np.diff(curves) / np.diff(time)

    def at_end(end: int, inner: int) -> np.ndarray:
        reach = (time[end] - middles[end]) / (middles[end] - middles[inner])
        return slopes[..., [end]] + reach * (slopes[..., [end]] - slopes[..., [inner]])

    whole = np.concatenate([at_end(0, 1), slopes, at_end(-1, -2)], -1)
    return _peak(np.r_[time[0], middles, time[-1]], whole)


class Quantity(NamedTuple):
    name: str
    reduce: Reduce
    unit: str = ""  # for an axis, with places for the names of the value and of time
    linear: bool = False  # If so, the population's average of it is that of the mean curve.
    is_time: bool = False  # a moment, and not an amount
    of_shape: bool = False  # It needs a curve that is smooth between the times.


def _height(name: str, reduce: Reduce, unit: str = "{value}") -> Quantity:
    return Quantity(name, reduce, unit, of_shape=True)


def _moment(name: str, reduce: Reduce) -> Quantity:
    return Quantity(name, reduce, "{time}", is_time=True, of_shape=True)


NAMED = {
    quantity.name: quantity
    for quantity in (
        Quantity("auc", lambda t, y: y @ trapezoid(t), "{value} × {time}", linear=True),
        Quantity("average", average, "{value}", linear=True),
        _height("max", lambda t, y: _peak(t, y)[1]),
        _height("min", lambda t, y: -_peak(t, -y)[1]),
        _moment("time_of_max", lambda t, y: _peak(t, y)[0]),
        _moment("time_of_min", lambda t, y: _peak(t, -y)[0]),
        _height("max_slope", lambda t, y: _steepest(t, y)[1], "{value} / {time}"),
        _moment("time_of_max_slope", lambda t, y: _steepest(t, y)[0]),
        _height("min_slope", lambda t, y: -_steepest(t, -y)[1], "{value} / {time}"),
        _moment("time_of_min_slope", lambda t, y: _steepest(t, -y)[0]),
    )
}


def quantities(what: Any) -> list[Quantity]:
    """From one, a list of them, or a dictionary that names them."""
    if isinstance(what, Mapping):
        asked = [_quantity(each)._replace(name=str(name)) for name, each in what.items()]
    else:
        asked = [_quantity(each) for each in (what if is_list_like(what) else [what])]
    if not asked:
        raise ValueError("what is empty. Give at least one quantity, such as 'auc'.")
    names: list[str] = []
    for quantity in asked:
        names.append(apart(quantity.name, names))
    return [quantity._replace(name=name) for quantity, name in zip(asked, names, strict=True)]


def _quantity(what: Any) -> Quantity:
    if isinstance(what, Crossing):
        return _moment(str(what), what)
    if isinstance(what, TimeIn):
        return Quantity(str(what), what, "{time}")
    if what is Crossing or what is TimeIn:
        raise ValueError(f"Give {what.__name__} its level, as in nemo.{what.__name__}(140).")
    if callable(what):
        name = getattr(what, "__name__", "<lambda>").replace("<lambda>", "function")
        return Quantity(name, _checked(what, name))
    if not isinstance(what, str) or what not in NAMED:
        near = get_close_matches(str(what).lower(), NAMED, 1)
        raise ValueError(
            f"There is no quantity {what!r}. {f'Did you mean {near[0]!r}? ' if near else ''}Use "
            f"one of {', '.join(NAMED)}, nemo.Crossing(level), nemo.TimeIn(low, high), or a "
            "function of (time, curves)."
        )
    return NAMED[what]


def _checked(function: Reduce, name: str) -> Reduce:
    """The user's function, on copies that it is free to change."""

    def reduce(time: np.ndarray, curves: np.ndarray) -> np.ndarray:
        result = np.asarray(function(time.copy(), curves.copy()))
        if result.shape != curves.shape[:-1] or result.dtype.kind not in "biuf":
            raise ValueError(
                f"The function {name!r} was given curves of shape {curves.shape}, with time last, "
                f"and must return numbers of shape {curves.shape[:-1]}. It returned "
                f"{result.dtype} of shape {result.shape}. Reduce the last axis alone, as "
                "curves.max(axis=-1) does."
            )
        return result.astype(float)

    return reduce
