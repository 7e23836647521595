"""The error of `loo(by="subject")` under heavy tails and subjects' scales, against quadrature.

    python benchmarks/subject_loo.py

An estimate of a log likelihood whose error has mean m and variance v lowers a subject's elpd by
about v/2 - m, since leave-one-out averages its inverse. This takes about a minute.
"""

import warnings

import numpy as np
from scipy import special, stats

import nemo_jax as nemo

SUBJECTS, DRAWS = 8, 40  # that the quadrature is run for
NOISE = nemo.Noise(over_time=False, heavy_tails=True, by_subject=True, serial=False)


def log_marginal(draw, curves, nodes):
    """Over the subject's scale, its two scores, and the third score of each visit if it has one."""
    spacing = np.linspace(-4, 4, nodes)
    log_weight = stats.norm.logpdf(spacing) + np.log(spacing[1] - spacing[0])
    factors, df = draw.sizes["factor"], float(draw["noise_df"])
    scores = np.stack(np.meshgrid(*[spacing] * factors, indexing="ij"), -1)
    spread = float(draw["noise_spread"])
    shape, log_scales = (2 * spread) ** -2, spread * np.linspace(-4, 6, 25)
    precision = np.exp(-2 * log_scales)
    total = stats.gamma.logpdf(precision, shape, scale=1 / shape)
    total += np.log(2 * precision * (log_scales[1] - log_scales[0]))
    total = total[:, None, None] + log_weight[:, None] + log_weight
    for curve in curves:
        at = draw.sel(time=curve["time"].to_numpy(), method="nearest")
        residual = curve["value"].to_numpy() - at["population_mean"].to_numpy()
        squares = (residual - scores @ at["loadings"].to_numpy().T) ** 2
        for i, sd in enumerate(float(draw["sigma"]) * np.exp(log_scales)):
            each = -(df + 1) / 2 * np.log(np.prod(1 + squares / (df * sd**2), -1))
            each += len(curve) * stats.t.logpdf(0, df, scale=sd)
            total[i] += each if factors == 2 else special.logsumexp(each + log_weight, -1)
    return special.logsumexp(total)


def measure(name, model, table, nodes):
    rng = np.random.default_rng(0)
    scale = 0.5 * np.exp(0.6 * rng.normal(size=table["id"].max() + 1))[table["id"]]
    table["value"] += scale * rng.standard_t(3, len(table))
    fit = model.fit(table, seed=1, chains=2, draws=500, progress=False)
    posterior = fit.idata.posterior
    estimates = fit.log_likelihood(by="subject")
    errors = np.zeros((DRAWS, SUBJECTS))
    for i, pooled in enumerate(range(0, len(estimates), len(estimates) // DRAWS)):
        chain, draw = divmod(pooled, posterior.sizes["draw"])
        for j, (_, rows) in enumerate(list(table.groupby("id"))[:SUBJECTS]):
            curves = [curve for _, curve in rows.groupby(model.visit or "id")]
            exact = log_marginal(posterior.isel(chain=chain, draw=draw), curves, nodes)
            errors[i, j] = estimates[pooled, j] - exact
    mean, variance = errors.mean(), errors.var(0).mean()
    print(
        f"{name}: error {mean:.3f} ± {variance**0.5:.2f}; elpd too low by {variance / 2 - mean:.3f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", nemo.ConvergenceWarning)
    single = nemo.simulate.sine(seed=1, subjects=40, times=12, missing=0).table
    measure("one curve a subject", nemo.Model(factors=2, noise=NOISE), single, 81)
    visits = nemo.simulate.visits(seed=2, subjects=20, visits=(2, 3), times=10, missing=0).table
    measure("visits", nemo.Model(visit="visit", factors=(2, 1), noise=NOISE), visits, 29)
