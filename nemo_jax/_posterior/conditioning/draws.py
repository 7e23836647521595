"""Three ways to draw from a `Target`.

With normal noise of a known scale, the draw is exact. Otherwise one level's scores are chosen by
importance weights, among candidates from a Student t at each mode (Rubin 1988), and from the prior
where those would miss much (Hesterberg 1995). Weights would fail in as many dimensions as all of a
subject's visits have, or a serial process, so those take Laplace's method. A subject's noise
scales are drawn with its scores.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, logsumexp, softmax

from nemo_jax._core.data import first_curves
from nemo_jax._core.matrices import apply
from nemo_jax._posterior.conditioning import modes
from nemo_jax._posterior.conditioning.numbers import Numbers
from nemo_jax._posterior.conditioning.scales import LogScales, ScaleProposal
from nemo_jax._posterior.conditioning.target import Normal, PerOwner, PerRow, Scores, Target

CANDIDATES = 12  # at each mode
HEAVY_TAILS = 6  # The candidates' degrees of freedom are this many more than there are factors.
WIDER = 1.15  # than the curvature at the mode suggests. Weights vary least with this.
SCALE_CANDIDATES = 6  # With nested levels each costs a search, and Laplace's is the larger error.
# The modes' candidates miss scores whose density is so many times theirs. The prior's join them if
# such scores have this share of the mass, which would move the end of a 95% interval.
MISSED, MOST_MISSED = 12.0, 0.005


class Conditioned(NamedTuple):
    # The scores, less what covariates explain, and then the normals behind any serial processes.
    deviations: Scores
    log_scales: Float[np.ndarray, "outcome curve draw"]  # of the noise
    log_marginal: Float[np.ndarray, "curve draw"]  # of all the values of the curve's owner
    # Of the normal at the heaviest mode:
    mode: Scores
    covariance: Float[np.ndarray, "factor factor curve draw"]

    def after(self, first: Scores) -> "Conditioned":
        """With the scores on the first factors, which were given."""
        if not len(first):
            return self
        before = len(first), 0
        return self._replace(
            deviations=np.concatenate([first, self.deviations]),
            mode=np.concatenate([first, self.mode]),
            covariance=np.pad(self.covariance, (before, before, (0, 0), (0, 0))),
        )


class ModeAndScales(NamedTuple):
    """A mode at the likeliest noise scales."""

    scales: ScaleProposal
    mode: modes.Mode
    normal: Normal
    resolved: PerOwner  # the degrees of freedom that the scores take up

    @classmethod
    def of(cls, target: Target, near: Sequence[PerRow]) -> "ModeAndScales":
        """From predictors that are near it."""
        first = target.normal(target.normal_at(near).likelihood)
        start, resolved = first.means(), first.resolved()
        scales = ScaleProposal.of(target, target.predictors(start), resolved)
        mode = modes.climb(target.scaled(scales.centre), start)
        return cls(scales, mode, target.normal(mode.likelihood), resolved)

    @classmethod
    def of_prior(cls, target: Target) -> "ModeAndScales":
        """For the chance that all of the values are noise, which need not be a mode."""
        zeros, none = np.zeros(target.shape), np.zeros(target.shape[1:])
        scales = ScaleProposal.of(target, target.predictors(zeros), none)
        mode = modes.Mode(zeros, zeros, none, none, (zeros * zeros[:, None], zeros))
        return cls(scales, mode, target.normal(mode.likelihood), none)


def exactly(target: Target, numbers: list[Numbers]) -> Conditioned:
    normal = target.normal(target.normal_at([x.expected for x in target.outcomes]).likelihood)
    mean = normal.means()
    log_marginal = target.log_density(mean) - normal.log_determinants() / 2
    drawn, covariances = mean + normal.scatter(numbers), normal.elimination.covariances()
    return Conditioned(drawn, np.zeros(1), log_marginal[target.owner], mean, covariances)


def by_laplace(
    target: Target, first: ModeAndScales, numbers: list[Numbers], effort: int
) -> Conditioned:
    """At each of a few scales, of which one is chosen by its weight."""
    scales, owners = first.scales, first_curves(target.owner)
    of_owners = Numbers([numbers[0].seeds[curve] for curve in owners], numbers[0].draws)
    count = effort * SCALE_CANDIDATES if scales.shapes else 1
    candidates = scales.centre + scales.width * of_owners.stratified_normals(
        count, len(scales.centre)
    )
    log_weights, drawn = [], []
    for log_scales in candidates:
        mode = (
            modes.climb(target.scaled(log_scales), first.mode.scores)
            if scales.shapes
            else first.mode
        )
        normal = target.normal(mode.likelihood)
        log_ratio = scales.log_prior(log_scales) - scales.log_density(log_scales)
        log_weights.append(modes.log_mass(mode, normal) + log_ratio)
        drawn.append(mode.scores + mode.step + normal.scatter(numbers))
    chosen = (log_weights + of_owners.gumbels(count)).argmax(0)
    return Conditioned(
        _pick(np.array(drawn), chosen[target.owner]),
        _pick(candidates, chosen)[:, target.owner],
        (logsumexp(log_weights, 0) - np.log(count))[target.owner],
        first.mode.scores + first.mode.step,
        first.normal.elimination.covariances(),
    )


class _Student:
    """Candidates at one mode of one level's scores. They spread wider with larger noise scales."""

    def __init__(self, at_mode: ModeAndScales):
        self.scales, mode, normal, resolved = at_mode
        self.centre, self.precision = mode.scores + mode.step, mode.likelihood[0]
        self.root, factors = normal.elimination.conditionals[0].root, len(self.centre)
        self.df = HEAVY_TAILS + factors
        self.power = resolved / max(factors * len(self.scales.centre), 1)
        constant = gammaln((self.df + factors) / 2) - gammaln(self.df / 2)
        self.constant = constant - factors / 2 * np.log(self.df / 2) + normal.log_determinants() / 2

    def sample(self, students: Scores, normals: LogScales) -> tuple[Scores, LogScales]:
        log_scales = self.scales.centre + self.scales.width * normals
        width = np.exp(self._log_width(log_scales))
        return self.centre + width * apply(self.root, students), log_scales

    def log_density(self, scores: Scores, log_scales: LogScales) -> PerOwner:
        gap, log_width = scores - self.centre, self._log_width(log_scales)
        squares = np.einsum("kcd,kcd->cd", gap, gap + apply(self.precision, gap))
        kernel = (self.df + len(gap)) / 2 * np.log1p(squares * np.exp(-2 * log_width) / self.df)
        return self.constant - kernel - len(gap) * log_width + self.scales.log_density(log_scales)

    def _log_width(self, log_scales: LogScales) -> PerOwner:
        return np.log(WIDER) + self.power * (log_scales - self.scales.centre).sum(0)


class _Candidates(NamedTuple):
    """As many from each proposal, with the log densities there of the target and of those."""

    values: list[tuple[Scores, LogScales]]
    log_target: Float[np.ndarray, "candidate curve draw"]
    log_proposals: Float[np.ndarray, "proposal candidate curve draw"]

    @classmethod
    def of(
        cls, target: Target, proposals: list[_Student], numbers: Numbers, count: int
    ) -> "_Candidates":
        students = numbers.students(count, target.shape[0], proposals[0].df)
        normals = numbers.stratified_normals(count, len(target.outcomes))
        values = [x.sample(*own) for x in proposals for own in zip(students, normals, strict=True)]
        log_target = [
            target.scaled(log_scales).log_density(scores)
            + proposals[0].scales.log_prior(log_scales)
            for scores, log_scales in values
        ]
        log_proposals = [[x.log_density(*value) for value in values] for x in proposals]
        return cls(values, np.array(log_target), np.array(log_proposals))

    @property
    def log_weights(self) -> Float[np.ndarray, "candidate curve draw"]:
        """As from a mixture of all the proposals."""
        return self.log_target - reduce(np.logaddexp, self.log_proposals)


def needs_prior(
    target: Target, at_modes: list[ModeAndScales], numbers: Numbers
) -> Bool[np.ndarray, " curve"]:
    """Whether the modes' candidates would miss much, as when a few wild values are all there is."""
    proposals = list(map(_Student, [*at_modes, ModeAndScales.of_prior(target)]))
    found = _Candidates.of(target, proposals, numbers, CANDIDATES)
    log_weights = found.log_weights
    log_density = found.log_target - logsumexp(log_weights, 0) + np.log(CANDIDATES)
    is_missed = log_density > found.log_proposals[:-1].max(0) + np.log(MISSED)
    return (softmax(log_weights, 0) * is_missed).sum(0).mean(-1) > MOST_MISSED


def by_weights(
    target: Target, at_modes: list[ModeAndScales], numbers: Numbers, effort: int
) -> tuple[Conditioned, Float[np.ndarray, " curve"]]:
    """The second result is the relative variance of the sum of a draw's weights, on average."""
    count = effort * CANDIDATES
    proposals, factors = list(map(_Student, at_modes)), target.shape[0]
    found = _Candidates.of(target, proposals, numbers, count)
    candidates, log_weights = found.values, found.log_weights
    chosen = (log_weights + numbers.gumbels(len(candidates))).argmax(0)
    scores, log_scales = (_pick(np.array(each), chosen) for each in zip(*candidates, strict=True))
    has_rows = np.any([outcome.present.any(0) for outcome in target.outcomes], 0)
    largest = log_weights.max(0)
    weights = np.exp(log_weights - largest).reshape(len(proposals), count, *chosen.shape)
    total = weights.sum((0, 1))
    drawn = Conditioned(
        np.where(has_rows, scores, numbers.normals(factors)),
        log_scales,
        largest + np.log(total / count),
        proposals[0].centre,
        at_modes[0].normal.elimination.covariances(),
    )
    return drawn, (count * weights.var(1).sum(0) / total**2).mean(-1)


def _pick(candidates: Float[np.ndarray, "candidate k unit draw"], chosen: np.ndarray) -> np.ndarray:
    return np.take_along_axis(candidates, chosen[None, None], 0)[0]
