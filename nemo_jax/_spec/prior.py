"""The prior, as users state it."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._correlations import KERNELS
from nemo_jax._spec import checks

TIMES = ("period", "length_scale", "mean_length_scale")
_OPTIONAL = (
    "period",
    "length_scale",
    "amplitude",
    "mean_length_scale",
    "mean_amplitude",
    "amplitude_scale",
    "nugget",
)
_POSITIVE = (
    "length_scale_median",
    "length_scale_spread",
    "nu_loadings",
    "nu_scores",
    "noise_rate",
    "coefficient_scale",
)


class Days(float):
    """A length of time that was given as a duration, and so suits only dates and durations."""


def _length(name: str, value: Any) -> float:
    if isinstance(value, str) and value.rstrip()[-1:].isalpha():  # "24h", as a config gives it
        with suppress(ValueError):
            value = pd.Timedelta(value)
    if isinstance(value, timedelta | np.timedelta64):
        return Days(checks.above(name, pd.Timedelta(value) / pd.Timedelta(days=1)))
    return value if isinstance(value, Days) else checks.above(name, value)


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior of the mean, the loadings and the noise.

    The period and fixed hyperparameters are in the data's units (days, for dates). Everything else
    is in standardised units, where time spans [0, 1] and Gaussian values have variance 1.

    Attributes:
        kernel: "matern52", "matern32", "squared_exponential" or "periodic".
        period: Of the periodic kernel, which needs one. With dates or clock times, it and the
            length scales may be durations, such as `pandas.Timedelta("24h")` or "24h".
        length_scale, amplitude: Fix these for every loading. None learns them.
        mean_length_scale, mean_amplitude: The same for the mean.
        length_scale_prior: "lognormal", or "paper" for an inverse gamma fitted to the grid.
        length_scale_median, length_scale_spread: The lognormal's median and its log's sd.
        shared: Whether the loadings have one length scale and amplitude, or each its own.
        amplitude_scale: Of the amplitudes' half-normal. None is 1, or 2 for other families.
        nu_loadings: The variance that the inner product of two loadings is allowed.
        nu_scores: The variance that the sum of a factor's scores is allowed.
        nugget: White noise added to the loadings' kernel, relative to its variance. None is 1e-9
            for the Matérn kernels (1e-11 on sparse curves), and 1e-6 for the smoother ones.
        noise_shape, noise_rate: Of the gamma prior on 1/σ². A shape of -0.5 is flat in σ.
        coefficient_scale: The prior sd of the coefficients of time-varying terms.
        max_factors: The ceiling for `factors="auto"`. None lets it rise with the data.
        selection: How it chooses: by likelihood "support", or by the paper's "bands".
        clock: The time on which the kernel measures distance: "linear", "log" for curves that
            change fast early and slowly late, or "auto" to choose from the data.
        paper_model: Whether the noise, the effects, the trend and the clock default to the paper's.
        sample_length_scale: Whether chains sample the length scale that the loadings share. By
            default they keep the approximate fit's estimate of it, which is faster.
    """

    kernel: str = "matern52"
    period: float | None = None
    length_scale: float | None = None
    amplitude: float | None = None
    mean_length_scale: float | None = None
    mean_amplitude: float | None = None
    length_scale_prior: str = "lognormal"
    length_scale_median: float = 0.3
    length_scale_spread: float = 0.7
    shared: bool = True
    amplitude_scale: float | None = None
    nu_loadings: float = 1e-18
    nu_scores: float = 1e-8
    nugget: float | None = None
    noise_shape: float = -0.5
    noise_rate: float = 1e-6
    coefficient_scale: float = 2.0
    max_factors: int | None = None
    selection: str = "support"
    clock: str = "auto"
    paper_model: bool = False
    sample_length_scale: bool = False

    def __post_init__(self) -> None:
        checks.one_of("kernel", self.kernel, KERNELS)
        checks.one_of("length_scale_prior", self.length_scale_prior, ("lognormal", "paper"))
        checks.one_of("selection", self.selection, ("support", "bands"))
        checks.one_of("clock", self.clock, ("auto", "linear", "log"))
        checks.flag("shared", self.shared)
        checks.flag("paper_model", self.paper_model)
        checks.flag("sample_length_scale", self.sample_length_scale)
        if self.clock == "log" and self.kernel == "periodic":
            raise ValueError("Curves that repeat need the linear clock, not clock='log'.")
        given = [name for name in _OPTIONAL if getattr(self, name) is not None]
        for name in (*given, *_POSITIVE):
            check = _length if name in TIMES else checks.above
            object.__setattr__(self, name, check(name, getattr(self, name)))
        object.__setattr__(self, "noise_shape", checks.above("noise_shape", self.noise_shape, -1))
        if self.max_factors is not None:
            object.__setattr__(
                self, "max_factors", checks.whole("max_factors", self.max_factors, 1)
            )
        if (self.kernel == "periodic") != (self.period is not None):
            raise ValueError("kernel='periodic' and period (in the units of time) go together.")

    @classmethod
    def paper(cls, **changes: Any) -> "Prior":
        """The settings of Matuk, Herring and Dunson, applied in standardised units."""
        settings: dict[str, Any] = {
            "kernel": "squared_exponential",
            "length_scale_prior": "paper",
            "shared": False,
            "nugget": 1e-5,
            "amplitude_scale": 1.0,
            "nu_loadings": 1e-4,
            "nu_scores": 1e-4,
            "noise_shape": 1e-6,
            "max_factors": 8,
            "selection": "bands",
            "paper_model": True,
        }
        return cls(**settings | changes)
