"""The draws themselves: of the outer levels' scores first, and then of each curve's own.

With normal noise of a known scale, they are exact. Otherwise a curve's own scores are chosen by
importance weights, among candidates from a Student t at each mode (Rubin 1988). Weights would fail
in as many dimensions as all of a subject's visits have, so outer scores are by Laplace's method.
A subject's noise scales are drawn with its scores.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp

from nemo_jax._core.arrays import consecutive
from nemo_jax._core.data import first_curves
from nemo_jax._core.matrices import apply
from nemo_jax._core.scores import Elimination
from nemo_jax._posterior.conditioning import modes
from nemo_jax._posterior.conditioning.numbers import Numbers, Seed
from nemo_jax._posterior.conditioning.scales import LogScales, ScaleProposal
from nemo_jax._posterior.conditioning.target import Known, PerOwner, PerRow, Scores, Target

CANDIDATES = 12  # at each mode
HEAVY_TAILS = 6  # The candidates' degrees of freedom are this many more than there are factors.
WIDER = 1.15  # than the curvature at the mode suggests. Weights vary least with this.
# The relative variance of the sum of a draw's weights is about the share of the candidates' own
# error that is left after the choice. A subject with more gets so many times as many candidates.
MOST_VARIANCE, MORE = 0.07, 4
SCALE_CANDIDATES = 6  # With outer levels, each costs a search, and Laplace's is the larger error.
DRAWS_A_PILOT = 250
NUMBERS_IN_A_BLOCK = 300_000  # of rows × factors × draws, which then stay in the processor's cache


class Conditioned(NamedTuple):
    deviations: Scores  # the scores, less what covariates explain
    log_scales: Float[np.ndarray, "outcome curve draw"]  # of the noise
    log_marginal: Float[np.ndarray, "curve draw"]  # of all the values of the curve's owner
    # Of the normal at the heaviest mode:
    mode: Scores
    covariance: Float[np.ndarray, "factor factor curve draw"]


def condition(
    known: Sequence[Known],
    units: Int[np.ndarray, "level curve"],
    counts: tuple[int, ...],
    seeds: Sequence[Seed],
    effort: int = 1,
) -> Conditioned:
    """For curves that lie in these units, which ascend, under a prior of N(0, I) at each level.

    Args:
        counts: Of the factors at each level.
        seeds: For each curve, that of its owner.
        effort: Multiplies the number of candidates, for a closer `log_marginal`.
    """
    units = np.cumsum(np.diff(units, prepend=-1) != 0, 1) - 1
    within_owner = units - units[:, first_curves(units[0])][:, units[0]]
    by_level = [
        [(*seed, level, place) for seed, place in zip(seeds, places.tolist(), strict=True)]
        for level, places in enumerate(within_owner)
    ]
    found = _in_blocks(known, units, counts, by_level, effort)
    if len(counts) > 1:
        own = given_outer(
            known, found.deviations[: -counts[-1] or None], found.log_scales, by_level[-1]
        )
        found.deviations[len(found.deviations) - counts[-1] :] = own
    return found


def given_outer(
    known: Sequence[Known], outer: Scores, log_scales: np.ndarray, seeds: Sequence[Seed]
) -> Scores:
    """Each curve's own scores, given its outer levels' and its noise's scales."""
    inner = []
    for x, log_scale in zip(known, log_scales, strict=True):
        upper, lower = np.split(x.loadings, [len(outer)], -1)
        shift = np.einsum("drk,krd->dr", x.reader @ upper, outer[:, x.curve])
        scale = np.exp(log_scale[x.curve]).T
        inner.append(x._replace(expected=x.expected + shift, loadings=lower, scale=scale))
    units = np.arange(outer.shape[1])[None]
    return _in_blocks(inner, units, (lower.shape[-1],), [list(seeds)], 1).deviations


def _in_blocks(
    known: Sequence[Known],
    units: np.ndarray,
    counts: tuple[int, ...],
    seeds: list[list[Seed]],
    effort: int,
) -> Conditioned:
    """Owners go together if they have as many modes, and about as many rows."""
    draws, factors, (owner, curves) = (
        len(known[0].expected),
        sum(counts),
        (units[0], units.shape[1]),
    )
    rows = np.sum([np.bincount(x.curve, minlength=curves) for x in known], 0)
    sizes = np.bincount(owner, (rows + factors + 1) * (factors + 1))
    pilots = np.arange(0, draws, DRAWS_A_PILOT)
    starts = np.zeros((modes.MOST_MODES, factors, curves, pilots.size))
    found = np.zeros(sizes.size, int)  # the number of modes, or none if the density is normal
    is_normal = _is_normal(known, owner)
    for block in _blocks(
        owner, np.where(is_normal, -1, 0), sizes * pilots.size * modes.RANDOM_STARTS
    ):
        at_modes, counted = modes.search(Target.of(known, units, counts, block, pilots))
        starts[: len(at_modes), :, block], found[np.unique(owner[block])] = at_modes, counted
    found = found.clip(max=1) if len(counts) > 1 else found

    shapes = (factors,), (len(known),), (), (factors,), (factors, factors)
    whole = Conditioned._make(np.empty((*shape, curves, draws)) for shape in shapes)
    variances = np.zeros(curves)
    for multiple in (effort, MORE * effort):
        for block in _blocks(owner, found, sizes * draws):
            target, pilot = (
                Target.of(known, units, counts, block, x) for x in (slice(None), pilots)
            )
            numbers = [Numbers([level[curve] for curve in block], draws) for level in seeds]
            at_modes = starts[: found[owner[block[0]]], :, block]
            approximations = [_Approximation.of(target, pilot.predictors(x)) for x in at_modes]
            if not approximations:
                part = _exactly(target, numbers)
            elif len(counts) > 1:
                part = _by_laplace(target, approximations[0], numbers, multiple)
            else:
                part, variances[block] = _by_weights(target, approximations, numbers[0], multiple)
            for array, piece in zip(whole, part, strict=True):
                array[..., block, :] = piece
        found[variances[first_curves(owner)] <= MOST_VARIANCE] = -1
    return whole


def _is_normal(known: Sequence[Known], owner: np.ndarray) -> np.ndarray:
    """Whether each owner's scores are exactly so, with no scale left to draw."""
    is_normal = np.full(
        owner[-1] + 1, all(x.link.spread is None or x.scale is not None for x in known)
    )
    for x in known:
        is_normal[owner[x.curve[~x.link.is_normal(x.side)]]] = False
    return is_normal


def _blocks(owner: np.ndarray, kinds: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """The curves of some owners of one kind, for each kind that is not negative."""
    curves = np.split(np.arange(owner.size), first_curves(owner)[1:])
    for kind in np.unique(kinds[kinds >= 0]):
        owners = np.flatnonzero(kinds == kind)
        owners = owners[np.argsort(sizes[owners], kind="stable")]
        block = np.cumsum(sizes[owners]) // NUMBERS_IN_A_BLOCK
        for members in np.split(owners, np.flatnonzero(np.diff(block)) + 1):
            yield np.concatenate([curves[member] for member in np.sort(members)])


class _Approximation(NamedTuple):
    """A mode at the likeliest noise scales."""

    scales: ScaleProposal
    mode: modes.Mode
    elimination: Elimination
    resolved: PerOwner  # the degrees of freedom that the scores take up

    @classmethod
    def of(cls, target: Target, of_pilots: Sequence[PerRow]) -> "_Approximation":
        """From the pilot draws' predictors there."""
        pilot = np.arange(target.shape[-1]) // DRAWS_A_PILOT
        near = [predictor.take(pilot, -1) for predictor in of_pilots]
        first = target.eliminate(target.normal_at(near).likelihood)
        resolved = first.total([(1 - x.covariance.diagonal()).sum(-1) for x in first.conditionals])
        start = first.means()
        scales = ScaleProposal.of(target, target.predictors(start), resolved)
        mode = modes.climb(target.scaled(scales.centre), start)
        return cls(scales, mode, mode.eliminated(target), resolved)


def _scatter(target: Target, elimination: Elimination, numbers: list[Numbers]) -> Scores:
    """A draw from the normal, less its mean."""
    *outer, own = (
        level.normals(count) for level, count in zip(numbers, target.counts, strict=True)
    )
    scatter, root = np.zeros(target.shape), elimination.outer_root()
    for normals, factors in zip(outer, consecutive(target.counts), strict=False):
        scatter += apply(root[factors], normals)
    scatter[len(root) :] += apply(elimination.conditionals[-1].root, own)
    return scatter


def _exactly(target: Target, numbers: list[Numbers]) -> Conditioned:
    elimination = target.eliminate(
        target.normal_at([x.expected for x in target.outcomes]).likelihood
    )
    mean = elimination.means()
    log_marginal = target.log_density(mean) - elimination.log_determinants() / 2
    drawn = mean + _scatter(target, elimination, numbers)
    return Conditioned(
        drawn, np.zeros(1), log_marginal[target.owner], mean, elimination.covariances()
    )


def _by_laplace(
    target: Target, first: _Approximation, numbers: list[Numbers], effort: int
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
        elimination = mode.eliminated(target)
        log_ratio = scales.log_prior(log_scales) - scales.log_density(log_scales)
        log_weights.append(modes.log_mass(mode, elimination) + log_ratio)
        drawn.append(mode.scores + mode.step + _scatter(target, elimination, numbers))
    chosen = (log_weights + of_owners.gumbels(count)).argmax(0)
    return Conditioned(
        _pick(np.array(drawn), chosen[target.owner]),
        _pick(candidates, chosen)[:, target.owner],
        (logsumexp(log_weights, 0) - np.log(count))[target.owner],
        first.mode.scores + first.mode.step,
        first.elimination.covariances(),
    )


class _Student:
    """Candidates at one mode of one level's scores. They spread wider with larger noise scales."""

    def __init__(self, approximation: _Approximation):
        self.scales, mode, elimination, resolved = approximation
        self.centre, self.precision = mode.scores + mode.step, mode.precision
        self.root, factors = elimination.conditionals[0].root, len(self.centre)
        self.df = HEAVY_TAILS + factors
        self.power = resolved / max(factors * len(self.scales.centre), 1)
        constant = gammaln((self.df + factors) / 2) - gammaln(self.df / 2)
        self.constant = (
            constant - factors / 2 * np.log(self.df / 2) + elimination.log_determinants() / 2
        )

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


def _by_weights(
    target: Target, approximations: list[_Approximation], numbers: Numbers, effort: int
) -> tuple[Conditioned, Float[np.ndarray, " curve"]]:
    """Candidates are weighted as from a mixture of all the modes'.

    The second result is the relative variance of the sum of a draw's weights, on average.
    """
    count = effort * CANDIDATES
    proposals, factors = list(map(_Student, approximations)), target.shape[0]
    students = numbers.students(count, factors, proposals[0].df)
    normals = numbers.stratified_normals(count, len(target.outcomes))
    candidates = [x.sample(*own) for x in proposals for own in zip(students, normals, strict=True)]
    log_weights = np.empty((len(candidates), *target.shape[1:]))
    for log_weight, (scores, log_scales) in zip(log_weights, candidates, strict=True):
        log_weight[...] = target.scaled(log_scales).log_density(scores)
        log_weight += proposals[0].scales.log_prior(log_scales)
        log_weight -= reduce(np.logaddexp, (x.log_density(scores, log_scales) for x in proposals))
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
        approximations[0].elimination.covariances(),
    )
    return drawn, (count * weights.var(1).sum(0) / total**2).mean(-1)


def _pick(candidates: Float[np.ndarray, "candidate k unit draw"], chosen: np.ndarray) -> np.ndarray:
    return np.take_along_axis(candidates, chosen[None, None], 0)[0]
