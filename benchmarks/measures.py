"""How one simulated fit is scored against its truth. Each measure gives named numbers."""

from typing import Any

import numpy as np
from common import score
from scipy.special import log_ndtr, logsumexp

from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._paper import by_bands

NEW_SUBJECTS = 10


def _columns(table: Any, truth: Any) -> np.ndarray:
    """(estimate, lower, upper) by (group, time)."""
    return table[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, -1, truth.time.size)


def _integral(values: np.ndarray, truth: Any) -> np.ndarray:
    return np.trapezoid(values, truth.time)


def factors(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    return {"factors": fit.n_factors}


def bands(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    """The number of factors that the paper's rule keeps of an over-fitted model."""
    draws = fit.idata.posterior
    return {
        "factors": by_bands(
            np.concatenate(draws["loadings"].to_numpy()), trapezoid(draws["time"].to_numpy())
        )
    }


def visible(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    """Of a probit design with two factors: the log likelihood that the true second one adds."""
    records = fit._posterior.records
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    scores, mass = (
        np.reshape(np.meshgrid(nodes, nodes), (2, -1)),
        np.outer(weights, weights).ravel(),
    )
    counts = np.zeros((2, len(records.subjects), truth.time.size))
    at = records.value.astype(int), records.subject, np.searchsorted(truth.time, records.time)
    np.add.at(counts, at, 1)

    def log_likelihood(kept: int) -> float:
        f = truth.mean[:, None] + truth.loadings[:, :kept] @ scores[:kept]
        return logsumexp(counts[0] @ log_ndtr(-f) + counts[1] @ log_ndtr(f), 1, mass).sum()

    gain = log_likelihood(2) - log_likelihood(1)
    return {
        "share where it adds under 5": gain < 5,
        "share where it adds under 20": gain < 20,
        "share of the rest with 2 chosen": fit.n_factors == 2 if gain >= 20 else np.nan,
    }


def error(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    """Integrated squared errors of the mean, and of the loadings scaled to norm 1."""
    mean = _columns(fit.mean(time=truth.time), truth)[0, 0]
    found = {"ISE μ": _integral((mean - truth.mean) ** 2, truth)}
    estimates = _columns(fit.loadings(time=truth.time), truth)[0]
    for k, pair in enumerate(zip(estimates, truth.loadings.T, strict=False)):
        ours, true = (each / np.sqrt(_integral(each**2, truth)) for each in pair)
        found[f"ISE λ{k + 1}"] = 2 - 2 * abs(_integral(ours * true, truth))
    return found | {f"root {name}": np.sqrt(value) for name, value in found.items()}


def multivariate_ess(draws: np.ndarray) -> float:
    """Of one chain's (draw, element) array, by batch means (Vats, Flegal and Jones, 2019)."""
    count, size = draws.shape
    batches = max(int(np.sqrt(count)), 2 * size)  # enough for their covariance to have full rank
    length = count // batches
    means = draws[: batches * length].reshape(batches, length, size).mean(1)
    within, between = (np.linalg.slogdet(np.cov(each.T))[1] for each in (draws, means))
    return count / length * np.exp((within - between) / size)


def mixing(fit: Any, truth: Any, _: Any) -> dict[str, float]:
    draws = fit.idata.posterior
    verdict = score(draws, draws["time"], min(4, truth.loadings.shape[1]))
    first = multivariate_ess(draws["loadings"].to_numpy()[0, ..., 0])
    return {
        "mESS λ1 per 1,000": 1000 * first / draws.sizes["draw"],
        "worst ESS per 1,000": 1000 * verdict.ess / draws["mu"][..., 0].size,
    } | ({"worst R-hat": verdict.rhat} if draws.sizes["chain"] > 1 else {})


def coverage(fit: Any, truth: Any, new: Any) -> dict[str, float]:
    """The share of times inside 95% pointwise bands, and of curves inside simultaneous ones."""
    found, ids = {}, new["id"].unique()
    rows = new.drop(columns=["time", "value"]).drop_duplicates("id")
    rows = rows.loc[rows.index.repeat(truth.time.size)].assign(time=np.tile(truth.time, ids.size))
    for kind, simultaneous in (("pointwise", False), ("simultaneous", True)):
        options = {"time": truth.time, "simultaneous": simultaneous}
        loadings = _columns(fit.loadings(**options), truth)[:, : truth.loadings.shape[1]]
        true = truth.loadings.T[: loadings.shape[1]]
        signs = np.sign(_integral(loadings[0] * true, truth))[:, None]
        bands = {
            "mean": (_columns(fit.mean(**options), truth), truth.mean + _shift(fit, truth, new)),
            "loadings": (loadings, signs * true),
            "new curves": (
                _columns(fit.predict(rows, given=new, simultaneous=simultaneous), truth),
                truth.curves[ids],
            ),
        }
        for name, effect in truth.effects.items():
            bands["effect"] = (_columns(fit.effect(name, **options), truth), effect)
        for name, ((_, lower, upper), target) in bands.items():
            inside = (lower <= target) & (target <= upper)
            found[f"covered: {name}, {kind}"] = (inside.all(-1) if simultaneous else inside).mean()
    for name, coefficients in truth.coefficients.items():
        slopes = signs[0] * fit.idata.posterior["slopes"].sel(covariate=name, factor=1).to_numpy()
        lower, upper = np.quantile(slopes, [0.025, 0.975])
        found["covered: Θ"] = float(lower <= coefficients[0] <= upper)
    return found


def _shift(fit: Any, truth: Any, new: Any) -> np.ndarray | float:
    """The truth's mean is at the average covariates of all subjects, the new ones included."""
    share, pairs = (
        NEW_SUBJECTS / len(truth.scores),
        zip(fit._posterior.setup.covariates, truth.effects.items(), strict=True),
    )
    return sum(
        share * (scale.centre - new[name].mean()) * effect for scale, (name, effect) in pairs
    )


def _inside(table: Any, truth: Any, target: np.ndarray) -> float:
    _, lower, upper = _columns(table, truth)
    return ((lower <= target) & (target <= upper)).mean()


def _loadings_inside(tables: dict[str, Any], truths: dict[str, Any]) -> dict[str, float]:
    """Of outcomes that share their factors, and so their signs. A factor not found is a miss."""
    found, pairs = {}, [(_columns(tables[name], own), own) for name, own in truths.items()]
    count = min(pairs[0][0].shape[1], pairs[0][1].loadings.shape[1])
    signs = np.sign(
        sum(
            _integral(x[0, :count] * own.loadings.T[:count], own) / own.sigma**2 for x, own in pairs
        )
    )
    for name, (columns, own) in zip(truths, pairs, strict=True):
        target, (_, lower, upper) = signs[:, None] * own.loadings.T[:count], columns[:, :count]
        inside = ((lower <= target) & (target <= upper)).sum() / own.loadings.size
        found[f"covered: loadings, {name}"] = inside
    return found


def levels(fit: Any, truths: Any, _: Any) -> dict[str, float]:
    """Of a design with visits: both numbers of factors, and 95% pointwise bands."""
    first, counts = truths["subject"], fit.variance_explained()["level"].value_counts()
    found = {f"factors between {level}s": counts.get(level, 0) for level in truths}
    right = all(counts.get(level, 0) == own.loadings.shape[1] for level, own in truths.items())
    between, within = ((truths[level].loadings ** 2).sum(1) for level in ("subject", "visit"))
    share = between / (between + within)
    found |= {
        "share with both right": right,
        "covered: mean": _inside(fit.mean(time=first.time), first, first.mean),
        "covered: share": _inside(fit.between_share(time=first.time), first, share),
    }
    for level, own in truths.items():
        found |= _loadings_inside({level: fit.loadings(time=own.time, level=level)}, {level: own})
        for name, effect in own.effects.items():
            found[f"covered: effect, {level}"] = _inside(
                fit.effect(name, time=own.time), own, effect
            )
    return found


def outcomes(fit: Any, truths: Any, _: Any) -> dict[str, float]:
    """Of a design with several outcomes: 95% pointwise bands, on the link's scale."""
    options = {name: {"time": own.time, "outcome": name} for name, own in truths.items()}
    found = {
        f"covered: mean, {name}": _inside(fit.mean(**options[name]), own, own.mean)
        for name, own in truths.items()
    }
    return found | _loadings_inside({x: fit.loadings(**own) for x, own in options.items()}, truths)


MEASURES = {
    each.__name__: each
    for each in (factors, bands, visible, error, mixing, coverage, levels, outcomes)
}
