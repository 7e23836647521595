"""Student t noise plus a normal error, which is how a row lies about its cavity."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from nemo_jax._approximate.sites import PerRow
from nemo_jax._core import noise

LEAST_TAILS = 1e-6  # which stand for a normal's


class ScaleSlopes(NamedTuple):
    """The slope of the log likelihood in a row's log noise variance is (squares - expected) / 2."""

    squares: PerRow
    expected: PerRow


class Convolved(NamedTuple):
    """As the t with the same variance and kurtosis.

    Where the noise is a small share of the two, as beside a serial process, that t's tails are far
    too light for an outlier. It is then mixed with the noise's own t, in the proportion that gives
    the true density far out.
    """

    total: PerRow  # the squared scale
    share: PerRow  # the noise's part of the slope in that
    tails: Any  # 1/ν
    far_tails: Any = 0.0
    far_share: PerRow | None = None  # of the mixture, if it is one

    @classmethod
    def of(cls, variance: PerRow, error: PerRow, tails: Any, mixed: bool) -> "Convolved":
        """From the noise's squared scale and its tails, and the error's variance."""
        total = variance + error
        share = variance / total
        if not np.any(tails):
            return cls(total, share, 0.0)
        total = total * (1 + 2 * tails * share * (1 - share))
        if not mixed:
            return cls(total, share, tails * share**2)
        far = np.clip(share ** (1 / (2 * tails)), 1e-300, 1 - 1e-9)
        near = np.maximum(tails * (share**2 - far) / (1 - far), LEAST_TAILS)
        return cls(total, share, near, tails + 0 * far, far)

    def _parts(self, squares: PerRow) -> tuple[PerRow, PerRow]:
        """To first order a t's constant is -1/4ν. In full it would take most of the time."""
        near = noise.log_student_kernel(self.tails, squares) - self.tails / 4
        if self.far_share is None:
            return near, np.full_like(near, -np.inf)
        far = noise.log_student_kernel(self.far_tails, squares) - self.far_tails / 4
        return near + np.log1p(-self.far_share), far + np.log(self.far_share)

    def log_density(self, residual: PerRow) -> PerRow:
        own = self._replace(tails=np.maximum(self.tails, LEAST_TAILS))
        near, far = own._parts(residual**2 / self.total)
        mixed = near if self.far_share is None else np.logaddexp(near, far)
        return mixed - np.log(2 * np.pi * self.total) / 2

    def slopes(self, squares: PerRow) -> tuple[PerRow, ScaleSlopes]:
        """With the weight that the tails give a row. `squares` are in units of the scale."""
        discount, share = noise.row_precision(self.tails, squares), self.share
        if self.far_share is None:
            return discount, ScaleSlopes(share * discount * squares, share)
        near, far = self._parts(squares)
        is_far, power = expit(far - near), (1 - share) / self.far_tails  # of the far t's share
        discount += is_far * (noise.row_precision(self.far_tails, squares) - discount)
        expected = share + power * (1 - is_far) * self.far_share / (1 - self.far_share)
        return discount, ScaleSlopes(share * discount * squares + power * is_far, expected)
