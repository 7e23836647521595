"""Sites for Gaussian values, and the parts of their noise.

The noise is learnt from each row's residual against the other rows' prediction of it. Those are
what a marginal likelihood sees, whereas fitted residuals look too small and too normal.
"""

from copy import copy
from typing import Any

import numpy as np
from scipy import special

from nemo_jax._approximate.bounded import Bounded
from nemo_jax._approximate.convolution import LEAST_TAILS, Convolved, ScaleSlopes
from nemo_jax._approximate.data import OutcomeRows
from nemo_jax._approximate.sites import Cavity, Moments, PerRow, Sites
from nemo_jax._core import noise as model_noise
from nemo_jax._core.noise import Parts

# A part that is "auto" is kept if it is clearly there, and large enough to change an interval.
WALD_LEVEL = 1e-3  # of the test that the scale is the same at all times
LEAST_PROFILE, LEAST_SPREAD = 0.05, 0.1  # sds of the log scale
# Of a row's error, what a serial process may leave. With less in the typical row, the noise is too
# slight for its scale to have a form; with less in every row, there is no outlier.
TYPICAL_LEFT, OUTLIER_LEFT = 0.1, 0.5
CLEAR = 0.025  # the posterior quantile that must exceed those
# A subject's unknown scale looks like heavy tails here, and hides the evidence for real ones.
# Beside such scales, tails are kept if their median is that of 15 degrees of freedom or fewer.
LIKELY_TAILS = 1 / 15

DAMPING = (
    0.6  # of the weights' changes. Undamped, two outliers in one curve can take turns for ever.
)
LONGEST_STEP = 1.0  # of the log variance at any time
MOST_LENGTHENING = 4.0  # of a step. With more, the noise and a serial process overshoot in turn.
LARGEST_CHANGE = 10.0  # of σ² in one step, up or down


class NoiseSites(Sites):
    def __init__(self, outcome: OutcomeRows, owner: np.ndarray, asked: Parts[bool | str]):
        model = outcome.model.noise
        self.basis = model.basis[:, : outcome.grid] if model else np.zeros((0, outcome.grid))
        self.counts = model.rows_at_point[: outcome.grid] if model else np.ones(outcome.grid)
        self.sigma, self.profile = 1.0, np.zeros(len(self.basis))
        self.is_skewed = False  # so that discounting would move a mean
        self.is_held = False  # by a serial process's wall
        # Where the level is on offer, noise starts in proportion.
        self.profile[model_noise.WAVES :] = 1
        self.information = np.eye(len(self.basis) + 1)  # of the profile and log σ²
        self.tails = Bounded.at(model_noise.LEAST, model_noise.MOST_TAILS, model_noise.MOST_TAILS)
        self.use(asked)
        self.spread = Bounded.at(model_noise.LEAST, model_noise.MOST_SPREAD, model_noise.LEAST)
        self._begin(outcome, owner)

    def use(self, parts: Parts[Any]) -> None:
        """Those that are "auto" count as wanted."""
        self.parts = Parts(*(x == "auto" or x for x in parts))._replace(serial=False)
        if 0 < (most := self.parts.most_tails) != self.tails.points[-1]:
            self.tails = Bounded.at(model_noise.LEAST, most, most)

    def _begin(self, outcome: OutcomeRows, owner: np.ndarray) -> None:
        self.outcome, self.owner = outcome, owner[outcome.curve]
        # The gamma posterior of each subject's precision.
        self.shapes, self.rates = np.full(
            (2, owner[-1] + 1), model_noise.subject_shape(self.spread.mean)
        )
        self.own_shape: Any = 0.0  # what each row adds to those
        self.own_rate: Any = 0.0
        self.left = np.ones(self.owner.size)  # the share of its error that a serial process leaves
        self.errors = np.zeros(self.owner.size)  # about the other rows' prediction, in its scales
        self.residuals = np.zeros(self.owner.size)  # about the fitted curves
        self.extra: Any = 0.0  # variance, from gaps in time-varying covariates
        self.value, self.weight = outcome.value, 1 / self.variance()

    def for_rows(self, outcome: OutcomeRows, owner: np.ndarray) -> "NoiseSites":
        more = copy(self)
        more._begin(outcome, owner)
        return more

    @property
    def are_fixed(self) -> bool:
        return not (self.parts.heavy_tails or self.parts.by_subject) and self._sides is None

    @property
    def follows_level(self) -> bool:
        return self.parts.over_time and self.profile.size > model_noise.WAVES

    def rescale(self, factor: float) -> None:
        self.sigma *= factor
        self.weight = self.weight / factor**2

    def keep_above(self, least: float) -> None:
        """Where this holds σ up, subjects' scales say nothing, and would only evade it."""
        self.is_held = self.sigma < least
        self.rescale(max(least / self.sigma, 1))

    def variance(self) -> PerRow:
        """The squared scale of each row's noise, with its subject's as the other rows have it."""
        variance = np.full(self.owner.size, self.sigma**2)
        if self.parts.over_time:
            variance *= self._over_time(self.profile)[self.outcome.nearest]
        if self.parts.by_subject:
            variance *= (self.rates[self.owner] - self.own_rate) / self._shape_of_others()
        return variance

    def _shape_of_others(self) -> PerRow:
        return self.shapes[self.owner] - self.own_shape

    def _over_time(self, profile: np.ndarray) -> np.ndarray:
        return model_noise.variance_over_time(profile, self.basis, self.counts)

    @property
    def _tails(self) -> float:
        return self.tails.mean if self.parts.heavy_tails else 0.0

    def update(self, moments: Moments, thorough: bool, pace: float) -> None:
        cavity, old, before = self.cavity(moments), self.weight, self.sigma
        if thorough and self.parts.heavy_tails:
            self._learn_tails(cavity)
        sigma, profile = self.sigma, self.profile
        self.left = np.maximum(1 - self.weight * moments.own, 1e-9)
        self._learn_scales(self._predictive(cavity)[1], thorough, self._lengthening)
        self.sigma = sigma * (self.sigma / sigma) ** pace
        self.profile = profile + pace * (self.profile - profile)
        total, _, discount, beyond = self._predictive(cavity)
        self.value, variance = self.outcome.value, total / discount - cavity.variance
        self.errors = (self.value - cavity.mean) / np.sqrt(total)
        self.residuals = self.value - moments.mean
        if beyond is not None:
            rows, z, mills = beyond
            self.errors[rows] = 0
            sd, curvature = np.sqrt(total[rows]), np.maximum(mills * (z + mills), 1e-6)
            variance[rows] = total[rows] / (curvature * discount[rows]) - cavity.variance[rows]
            self.value = self.value.copy()
            self.value[rows] = cavity.mean[rows] + self._sides[rows] * sd * mills / curvature
        # No t gives a row twice its weight, but a mixture of two may, where the cavity is vague.
        self.weight = 1 / np.maximum(variance, self.variance() / 2)
        if not self.are_fixed:
            rescaled = old * (before / self.sigma) ** 2
            self.weight = rescaled * (self.weight / rescaled) ** (DAMPING * pace)

    @property
    def _sides(self) -> Any:
        return self.outcome.side

    def _predictive(self, cavity: Cavity) -> tuple[PerRow, ScaleSlopes, PerRow, Any]:
        """Each row's squared scale about its cavity, the slopes in the noise's variance, and
        the weight that heavy tails give it. Last come the censored rows, with how far the cavity
        lies on the right side of the limit, and the inverse Mills ratio there."""
        convolved = self._convolved(cavity, self.variance(), self._tails)
        total = convolved.total
        z = (self.outcome.value - cavity.mean) / np.sqrt(total)
        squares, beyond = z * z, None
        if self._sides is not None:
            rows = np.flatnonzero(self._sides)
            inside = -self._sides[rows] * z[rows]
            mills = np.sqrt(2 / np.pi) / special.erfcx(-inside / np.sqrt(2))
            squares[rows], beyond = 1 - inside * mills, (rows, inside, mills)
        discount, slopes = convolved.slopes(squares)
        return total, slopes, discount, beyond

    @property
    def _lengthening(self) -> float:
        """By how much a serial process makes the steps of the scales too short."""
        left = self.left
        return float(np.clip(left.sum() / (2 * left @ left + 1e-300), 1, MOST_LENGTHENING))

    def _convolved(self, cavity: Cavity, noise: PerRow, tails: Any) -> Convolved:
        mixed = self.parts.heavy_tails and self.left.min(initial=1) < 1
        if self.parts.by_subject:  # An unknown scale gives a t of its own.
            tails = tails + 0.5 / self._shape_of_others()
        return Convolved.of(noise, cavity.variance + self.extra, tails, mixed)

    def log_predictive(self, moments: Moments, value: PerRow, side: PerRow) -> PerRow:
        """Of a value in each row, or of lying on a side of it, given all the other rows."""
        cavity = self.cavity(moments)
        convolved, residual = (
            self._convolved(cavity, self.variance(), self._tails),
            value - cavity.mean,
        )
        density, limits = convolved.log_density(residual), np.flatnonzero(side)
        z, df = (
            residual / np.sqrt(convolved.total),
            1 / (convolved.tails + LEAST_TAILS + 0 * residual),
        )
        density[limits] = np.log(special.stdtr(df[limits], (-side * z)[limits]).clip(1e-300))
        return density

    def left_out(self, moments: Moments) -> PerRow:
        value = self.outcome.value
        return self.log_predictive(
            moments, value, 0 * value if self._sides is None else self._sides
        )

    def _learn_tails(self, cavity: Cavity) -> None:
        exact = slice(None) if self._sides is None else self._sides == 0
        old, variance = self.tails.mean, self.variance()
        residual = self.outcome.value - cavity.mean

        def log_likelihood(tails: float) -> float:
            # A t's scale times 1 + 1/ν is orthogonal to ν, so it is held.
            convolved = self._convolved(cavity, variance * ((1 + old) / (1 + tails)) ** 2, tails)
            return convolved.log_density(residual)[exact].sum()

        self.tails = self.tails.given(log_likelihood)
        self.sigma *= (1 + old) / (1 + self.tails.mean)

    def _learn_scales(self, residuals: ScaleSlopes, thorough: bool, longer: float) -> None:
        """MacKay's (1992) update of σ, and then those of the other parts for what it leaves."""
        prior = self.outcome.model.prior.sigma
        efficiency = 1 / (1 + 3 * self._tails)  # a t's information about its scale, to a normal's
        squares = residuals.squares.sum() + 2 * prior.rate / self.sigma**2
        ratio = squares / max(residuals.expected.sum() + 2 * prior.shape, 0.5)
        self.sigma *= np.sqrt(np.clip(ratio**longer, 1 / LARGEST_CHANGE, LARGEST_CHANGE))
        residuals = residuals._replace(squares=residuals.squares / ratio)
        about_scale = max(efficiency * (residuals.expected**2).sum() / 2, 0.5)
        self.information = np.diag([*np.ones(self.profile.size), about_scale])
        if self.parts.over_time:
            residuals = self._learn_profile(residuals, efficiency, longer)
        if self.parts.by_subject:
            self._learn_subjects(residuals, efficiency, thorough)

    def _learn_profile(
        self, residuals: ScaleSlopes, efficiency: float, longer: float
    ) -> ScaleSlopes:
        """A step of Fisher scoring. Returns the residuals under the new variances."""
        nearest: Any = self.outcome.nearest
        size, waves = self.counts.size, self.profile.size
        squares, expected, known = (
            np.bincount(nearest, x, size) for x in (*residuals, residuals.expected**2)
        )
        before = np.log(self._over_time(self.profile))
        slopes = (np.log(self._over_time(self.profile + 1e-6 * np.eye(waves))) - before) / 1e-6
        slopes, prior = np.vstack([slopes, np.ones(size)]), np.diag([*np.ones(waves), 1e-6])
        gradient = slopes @ (squares - expected) / 2 - np.append(self.profile, 0)
        step = np.linalg.solve(
            slopes * np.maximum(squares, expected) @ slopes.T / (2 * longer) + prior, gradient
        )
        step /= max(abs(step @ slopes).max() / LONGEST_STEP, 1)
        self.profile, self.sigma = self.profile + step[:-1], self.sigma * np.exp(step[-1] / 2)
        self.information = efficiency * slopes * known @ slopes.T / 2 + prior
        return residuals._replace(
            squares=residuals.squares * np.exp(-step @ slopes / longer)[nearest]
        )

    def _learn_subjects(self, residuals: ScaleSlopes, efficiency: float, thorough: bool) -> None:
        """A subject's estimate of its variance is taken as χ², with a gamma prior for the scale."""
        squares, expected = (np.bincount(self.owner, x, self.shapes.size) for x in residuals)
        ratio = np.divide(squares, expected, out=np.ones_like(squares), where=expected > 0)
        half = efficiency * expected / 2
        energy = half * ratio ** (1 / efficiency) * self.rates / self.shapes

        if thorough:
            self.spread = self.spread.given(
                lambda spread: model_noise.log_subject_marginal(spread, half, energy).sum()
            )
        a = model_noise.subject_shape(self.spread.mean)
        variance = self.rates / self.shapes
        self.own_shape = residuals.expected / 2
        self.own_rate = residuals.squares / 2 * variance[self.owner]
        self.shapes, self.rates = a + expected / 2, a + squares / 2 * variance
        # The precisions average 1, and σ takes what they have in common.
        common = (self.shapes / self.rates).mean()
        self.rates, self.own_rate = self.rates * common, self.own_rate * common
        self.sigma /= np.sqrt(common)

    def shown(self) -> Parts[bool]:
        """The parts in use that the data clearly call for.

        Tails count however slight they are, since one gross outlier in many rows makes them so.
        """
        rows, waves = self.counts.sum(), self.profile.size
        covariance = np.linalg.inv(self.information)[:waves, :waves]
        wald = self.profile @ np.linalg.solve(covariance, self.profile)
        variation = np.sqrt((self.profile @ self.basis) ** 2 @ self.counts / rows)
        matters = np.median(self.left) > TYPICAL_LEFT
        by_subject = self.parts.by_subject and self.spread.quantile(CLEAR) > LEAST_SPREAD
        tails = self.tails.quantile(CLEAR) > model_noise.LEAST + 1 / np.sqrt(self.owner.size)
        tails = tails or (by_subject and self.tails.quantile(0.5) > LIKELY_TAILS)
        varies = wald > special.chdtri(max(waves, 1), WALD_LEVEL) and variation > LEAST_PROFILE
        clear = (
            varies and matters,
            tails and self.left.max() > OUTLIER_LEFT,
            by_subject and matters and not self.is_held,
            False,
        )
        return Parts(*(bool(used and seen) for used, seen in zip(self.parts, clear, strict=True)))

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        varying = slice(None) if self.parts.over_time else slice(-1, None)
        root = np.linalg.cholesky(np.linalg.inv(self.information[varying, varying]))
        errors = rng.normal(size=(count, len(root))) @ root.T
        draws = {"sigma": self.sigma * np.exp(errors[:, -1] / 2)}
        if self.parts.over_time:
            draws["profile"] = self.profile + errors[:, :-1]
        if self.parts.heavy_tails:
            draws["tails"] = self.tails.quantile(rng.random(count))
            draws["sigma"] *= (1 + self.tails.mean) / (1 + draws["tails"])
        if self.parts.by_subject:
            draws["spread"] = self.spread.quantile(rng.random(count))
            draws["sigma"] *= np.exp(rng.normal(0, draws["spread"] / np.sqrt(self.shapes.size)))
        return draws

    def precisions(self) -> tuple[np.ndarray, PerRow]:
        """The expected multiples of the noise's precision, for each subject and for each row."""
        subjects, rows = np.ones(self.shapes.size), np.ones(self.owner.size)
        if self.parts.by_subject:
            subjects = self.shapes / self.rates
        if self.parts.heavy_tails:
            exact = slice(None) if self._sides is None else self._sides == 0
            rows[exact] = np.minimum(self.weight * self.variance(), 1 + self._tails)[exact]
        return subjects, rows

    def draw_scales(self, rng: np.random.Generator, sigma: np.ndarray) -> np.ndarray:
        """(draw, subject) multiples of these draws of σ."""
        precisions = rng.standard_gamma(self.shapes, (sigma.size, self.shapes.size)) / self.rates
        return self.sigma / sigma[:, None] / np.sqrt(precisions)
