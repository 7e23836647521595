"""The components that results report: the principal axes of the curves' whole covariance.

Without a serial process they are the factors themselves. With one, the factors are only a part of
that covariance, and a score is the projection of a curve on an axis.
"""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from jaxtyping import Float

from nemo_jax._approximate.choices import MANY_FACTORS
from nemo_jax._core.arrays import consecutive
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.mesh import Mesh
from nemo_jax._posterior.convert import EACH, align
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.posterior import OutcomeDraws, Posterior, end_to_end
from nemo_jax._posterior.serial import SerialDraws
from nemo_jax._spec import Spec
from nemo_jax._threads import serial_blas

# A draw's leading axes lie close to the span of its loadings and of the average covariance's
# leading axes, if those are so many more than the factors. Its eigenvalues are then within 1%.
SPARE_AXES = 12
AVERAGED_DRAWS = 16
LEAST_SHARE = 0.05  # of the variance, for a component beyond the number of the model's factors

Loadings = Float[np.ndarray, "draw point factor"]

_found: WeakKeyDictionary[OutcomeDraws, Posterior] = WeakKeyDictionary()


def whole_loadings(outcomes: Sequence[OutcomeDraws], level: str) -> tuple[np.ndarray, np.ndarray]:
    """As `end_to_end`, at one level, with further columns that stand for any serial processes.

    Those columns are Nyström's approximation (Williams and Seeger 2001), within `SPARE_AXES`.
    """
    (loadings, quadrature), levels = end_to_end(outcomes), outcomes[0].levels
    loadings = loadings[..., levels[level]]
    processes = [SerialDraws.of(x.draws, Mesh.of_grid(x.setup)) for x in outcomes]
    if level != list(levels)[-1] or not any(processes) or not loadings.size:
        return loadings, quadrature
    flat, root = np.concatenate(loadings), np.sqrt(quadrature)[:, None]
    some = np.linspace(0, len(flat) - 1, AVERAGED_DRAWS).astype(int)
    points = consecutive(len(x.setup.grid) for x in outcomes)
    own = [
        (x, rows, y.setup.value.spread)
        for x, rows, y in zip(processes, points, outcomes, strict=True)
        if x
    ]
    average = np.tensordot(flat[some], flat[some], ([0, 2], [0, 2]))
    for process, rows, unit in own:
        white = process.take(some).whitened(np.eye(process.is_free.size)) / unit
        average[rows, rows] += np.tensordot(white, white, ([0, 2], [0, 2]))
    axes = np.linalg.eigh(root * average * root.T)[1][:, ::-1][:, : flat.shape[-1] + SPARE_AXES]
    tests = root * axes
    products = np.zeros((len(flat), *tests.shape))
    for process, rows, unit in own:
        products[:, rows] = (
            np.moveaxis(process.paths(process.whitened(tests[rows])), -1, 0) / unit**2
        )
    gram = tests.T @ products
    gram += (
        1e-10 * gram.trace(0, 1, 2)[:, None, None] * np.eye(tests.shape[1])
    )  # It may be singular.
    further = products @ np.linalg.inv(np.linalg.cholesky(gram)).mT
    return np.concatenate([loadings, further.reshape(*loadings.shape[:3], -1)], -1), quadrature


def components(posterior: Posterior) -> Posterior:
    """With them in the factors' place. It describes the fit, and predicts nothing."""
    if not (posterior.has_processes and list(posterior.counts.values())[-1]):
        return posterior
    if posterior.parts[0] not in _found:
        _found[posterior.parts[0]] = align(_components(posterior))
    return replace(_found[posterior.parts[0]], selected=posterior.selected)


@serial_blas()
def _components(posterior: Posterior) -> Posterior:
    level = list(posterior.levels)[-1]
    whole, quadrature = whole_loadings(posterior.parts, level)
    whole = np.concatenate(whole)
    variances, axes = np.linalg.eigh(whole.mT * quadrature @ whole)
    totals = [total_variance(x.level(level)) for x in posterior.outcomes]
    total = np.array([part.setup.value.spread**-2 for part in posterior.parts]) @ totals
    shares = (variances[:, ::-1] / total[:, None]).mean(0)
    count = reported(posterior.spec, posterior.counts[level], shares)
    loadings = whole @ axes[..., ::-1][..., :count]
    pieces = [
        piece * part.setup.value.spread
        for piece, part in zip(np.split(loadings, len(totals), 1), posterior.parts, strict=True)
    ]
    projection = Projection(posterior, pieces)
    parts = [
        replace(part, draws=_draws(part, piece, projection, variance), paths=None)
        for part, piece, variance in zip(posterior.parts, pieces, totals, strict=True)
    ]
    return replace(posterior, parts=tuple(parts), scores=_scores(posterior, projection, parts[0]))


def total_variance(posterior: Posterior) -> Float[np.ndarray, " draw"]:
    """Of the selected outcome's curves, averaged over time."""
    grid = np.eye(len(posterior.setup.grid))
    return posterior.curves().variance(grid) @ trapezoid(posterior.setup.points)


def reported(spec: Spec, factors: int, shares: np.ndarray) -> int:
    """How many of the axes with these shares are components. A number that the user gave stands."""
    if spec._wanted[-1] != "auto":
        return factors
    most = spec.prior.max_factors or MANY_FACTORS
    return max(factors, min(int((shares > LEAST_SHARE).sum()), most))


class Projection:
    """From the model's scores and paths to the last level's components, which have these loadings.

    Attributes:
        weights: For each outcome, those by which its curves are summed into scores.
        of_factors: The scores of the model's own loadings at that level.
        slopes: Of the scores, in the covariates that vary at that level.
    """

    def __init__(self, posterior: Posterior, loadings: Sequence[Loadings]):
        self.own = list(posterior.levels.values())[-1]
        parts = posterior.parts
        weights = [
            x * trapezoid(part.setup.points)[:, None] / part.setup.value.spread**2
            for x, part in zip(loadings, parts, strict=True)
        ]
        sizes = sum((x * y).sum(1, keepdims=True) for x, y in zip(weights, loadings, strict=True))
        self.weights = [x / sizes for x in weights]

        def scores_of(name: str) -> np.ndarray:
            pairs = zip(self.weights, parts, strict=True)
            return np.sum([x.mT @ pooled(part.draws[name]) for x, part in pairs], 0)

        self.of_factors = scores_of("loadings")[..., self.own]
        self.slopes = self.of_factors[..., :0]
        if posterior.spec.covariates:
            self.slopes = scores_of("effects") * posterior.setup.varies[-1]

    @classmethod
    def of(cls, posterior: Posterior) -> "Projection":
        shown = components(posterior)
        own = list(shown.levels.values())[-1]
        return cls(posterior, [pooled(x.draws["loadings"])[..., own] for x in shown.parts])

    def scores(
        self,
        pick: np.ndarray | slice,
        deviations: Float[np.ndarray, "draw factor curve"],
        paths: Sequence[Float[np.ndarray, "draw grid curve"] | None],
        centred: Float[np.ndarray, "curve column"],
    ) -> Float[np.ndarray, "draw component curve"]:
        """At these draws, from the scores of all levels less what covariates explain."""
        scores = self.of_factors[pick] @ deviations[:, self.own] + self.slopes[pick] @ centred.T
        for weights, own in zip(self.weights, paths, strict=True):
            if own is not None:
                scores += weights[pick].mT.astype(own.dtype) @ own
        return scores


def _scores(posterior: Posterior, projection: Projection, first: OutcomeDraws) -> xr.DataArray:
    old, draws = posterior.scores, posterior.draws
    places = draws.get_index("draw").get_indexer(old["draw"].to_numpy())
    pick = (draws.sizes["draw"] * np.arange(len(old))[:, None] + places).ravel()
    scores, centred = pooled(old).mT, posterior.centred(posterior.records.covariates)
    deviations = scores - (pooled(draws["slopes"])[pick] @ centred.T if "slopes" in draws else 0)
    paths = [None if x.paths is None else pooled(x.paths) for x in posterior.parts]
    new = projection.scores(pick, deviations, paths, centred).astype(old.dtype)
    whole = np.concatenate([scores[:, : projection.own.start], new], 1).mT
    coordinates = {name: old[name] for name in old.dims[:3]} | {"factor": first.draws["factor"]}
    return xr.DataArray(
        whole.reshape(*old.shape[:3], whole.shape[-1]), coordinates, old.dims, old.name
    )


def _draws(
    part: OutcomeDraws, loadings: Loadings, projection: Projection, variance: np.ndarray
) -> xr.Dataset:
    """An endpoint's loadings become its regression on the components' scores."""
    own, count, old = projection.own, loadings.shape[-1], part.draws
    like = np.r_[: own.start, np.minimum(own.start + np.arange(count), own.stop - 1)]
    draws = old.isel(factor=like).assign_coords(factor=np.arange(1, like.size + 1))
    changed = {"loadings": loadings}
    if "slopes" in old:
        changed["slopes"] = projection.slopes
    if "endpoint_loadings" in old:
        changed["endpoint_loadings"] = (
            projection.of_factors @ pooled(old["endpoint_loadings"])[:, own, None]
        )[..., 0]
    for name, values in changed.items():
        target = draws[name][{"factor": slice(own.start, None)}].to_numpy()
        target[...] = values.reshape(target.shape)
    left = variance - trapezoid(part.setup.points) @ (loadings**2).sum(-1).T
    return draws.assign(remaining_variance=(EACH, left.clip(0).reshape(old["mu"].shape[:2])))
