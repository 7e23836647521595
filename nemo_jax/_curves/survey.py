"""The clock and the grid that suit a sketch of the curves."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from nemo_jax._core.smoothness import log_amplitude_prior, log_evidence, spectrum
from nemo_jax._correlations import kernel_named
from nemo_jax._curves import clock, interpolation
from nemo_jax._curves.sketch import Sketch
from nemo_jax._spec import Prior

BENDS = (4.0, 16.0, 64.0, 256.0, 1024.0)
# The log marginal likelihood that a bent clock must gain. The sketch is rough, and a bend that is
# not needed costs a little accuracy late in the range.
LEAST_GAIN = 10.0
# Of the range. Samples that end in a gap so wide were planned for curves that change fastest early.
# A linear clock would fill it with early bends, so a bent one is taken unless it loses this much.
LATE_GAP, MOST_LOSS = 1 / 3, 3.0
LENGTHS, AMPLITUDES = np.geomspace(0.02, 4, 12), np.geomspace(0.03, 4, 16)  # summed over
CLOCK_BINS = 48  # enough to see a bend; the cost is their cube

MOST_POINTS = 128  # of a refined grid; a sweep's cost grows as their cube
STANDS_OUT = 4.0  # times the typical cell's misfit. Roughness everywhere is left to the noise.
# A cell's mean square misfit, as a share of one observation's variance, that is worth refining a
# grid for; and then, that is worth one more point.
GROSS, MATERIAL = 0.5, 0.02
LEAST_VARIANCE = 1e-3  # of standardised values. Misfit far below it cannot be seen in any result.
UNEVEN = 2.5  # the largest ratio of neighbouring steps that refining may create


def choose_bend(sketch: Sketch, prior: Prior, is_log: bool) -> float:
    """The bend under which the sketch is likeliest, unless the linear clock is nearly as good.

    Where the mildest bend is best, as for many growth curves, the linear clock can follow too.
    """
    scores = [logsumexp(_evidence(sketch, bend, prior), 1).sum() for bend in (0, *BENDS)]
    best = int(np.argmax(scores[1:]))
    gain, steps = scores[1 + best] - scores[0], np.diff(sketch.time)
    is_planned = steps.size > 2 and steps[-1] == steps.max() > LATE_GAP
    needed = is_log or (best > 0 and gain > LEAST_GAIN) or (is_planned and gain > -MOST_LOSS)
    return BENDS[best] if needed else 0.0


def _evidence(sketch: Sketch, bend: float, prior: Prior) -> Float[np.ndarray, "2 length"]:
    """The log likelihood and prior of each length scale, for the mean and for the components."""
    group = np.arange(sketch.time.size) * min(CLOCK_BINS / sketch.time.size, 1) // 1
    members = (group == np.unique(group)[:, None]) * sketch.rows / sketch.variance
    precision = members.sum(1)[:, None]
    read = clock.reading(members @ sketch.time / precision[:, 0], bend)
    functions = members @ sketch.functions / precision
    log_prior = -((np.log(LENGTHS / prior.length_scale_median) / prior.length_scale_spread) ** 2)
    log_prior = log_prior[:, None] / 2 + log_amplitude_prior(AMPLITUDES, 1.0)
    root, distance = np.sqrt(precision), abs(read[:, None] - read)
    kernel = kernel_named(prior.kernel)(distance, LENGTHS[:, None, None], None)
    variances, squares = spectrum(root * kernel * root.T, root * functions)
    groups = squares[..., :1], squares[..., 1:]
    evidence = [log_evidence(variances, x.sum(-1), x.shape[-1], AMPLITUDES) for x in groups]
    return logsumexp(log_prior + evidence, -1)


def refine(points: np.ndarray, sketch: Sketch, bend: float) -> np.ndarray:
    """The points to add to a grid: it halves the cells in which it cannot follow the sketch."""
    grid = given = clock.reading(points, bend)
    variance = np.maximum(sketch.variance, LEAST_VARIANCE)
    read, root = clock.reading(sketch.time, bend), np.sqrt(sketch.rows / variance)[:, None]
    while True:
        reader = root * interpolation.matrix(grid.size, *interpolation.stencils(grid, read))
        target = root * sketch.functions
        squares = ((target - reader @ np.linalg.lstsq(reader, target)[0]) ** 2).sum(1)
        cell = np.searchsorted(grid, read, "right").clip(1, grid.size - 1) - 1
        bins, misfit, rows = (
            np.bincount(cell, x, grid.size - 1) for x in (None, squares, sketch.rows)
        )
        expected, mean = bins * target.shape[1], misfit / np.maximum(bins, 1)
        coarse = misfit > expected + 5 * np.sqrt(2 * expected) + 10  # χ², at about 1 in 100,000
        coarse &= mean > STANDS_OUT * np.median(mean[bins > 0])
        coarse &= misfit > (GROSS if grid is given else MATERIAL) * rows
        coarse &= np.diff(grid) > 1.2 * np.interp(grid[:-1], read[:-1], np.diff(read))
        worst = np.argsort(-misfit * coarse)[: min(coarse.sum(), (MOST_POINTS - grid.size) // 2)]
        if not worst.size or grid.size >= MOST_POINTS:
            return clock.time_at(np.setdiff1d(grid, given), bend)
        grid = _halved(grid, worst)


def _halved(grid: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """With these cells halved, and any neighbours that would be left much wider."""
    while cells.size:
        middles = (grid[cells] + grid[cells + 1]) / 2
        grid = np.union1d(grid, middles)
        steps, new = np.pad(np.diff(grid), 1), np.searchsorted(grid, middles)
        wider = steps[np.r_[new - 1, new + 2]] > UNEVEN * steps[np.r_[new, new]]
        cells = np.unique(np.r_[new - 2, new + 1][wider])
    return grid
