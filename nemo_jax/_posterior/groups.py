"""A fit as the groups that ArviZ reads. Those that the file lacks are computed here."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._draws.kept import trajectories
from nemo_jax._posterior.convert import EACH, column_labels
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.result import Result
from nemo_jax._posterior.subjects import fitted_subjects
from nemo_jax._table import Records, cluster_column, id_columns

MOST_NUMBERS = 10**7  # in each pointwise group of `idata`: 80 MB, and a second or two to make
FEWEST_DRAWS = 400  # that thinning may leave; with fewer, Pareto smoothing has too short a tail

_AXES = (*EACH, "row")


def bounded(result: Result) -> dict[str, xr.Dataset]:
    """For `Fit.idata`: the file's groups whole, and pointwise ones for the draws that fit."""
    posterior, groups = result.posterior, _common(result)
    rows = result.public_groups()["observed_data"].copy(deep=True)
    groups["sample_stats"] = _sample_stats(result)
    groups["observed_data"] = rows.assign(time=("row", _times(posterior.records)))
    chains, scored = posterior.scores.shape[:2]
    observations = sum(int(_seen(outcome).size) for outcome in posterior.outcomes)
    most = MOST_NUMBERS // (chains * observations)
    groups |= _pointwise(result, max(most, 1), groups["observed_data"])
    if most < scored and most * chains < FEWEST_DRAWS:
        groups.pop("log_likelihood", None)
    # ArviZ's predictive checks take every variable of this group for an outcome.
    others = groups["observed_data"].data_vars.keys() - groups["posterior_predictive"].keys()
    return groups | {"observed_data": groups["observed_data"].set_coords(list(others))}


def thinned(result: Result, most: int | None) -> dict[str, xr.Dataset]:
    """For `Fit.to_arviz`: the same draws in every group, and observed values alone as data."""
    most = most or result.posterior.scores.sizes["draw"]
    groups = _common(result, most)
    groups["sample_stats"] = _sample_stats(result).sel(draw=groups["posterior"]["draw"])
    return groups | _pointwise(result, most, xr.Dataset())


def _common(result: Result, most: int | None = None) -> dict[str, xr.Dataset]:
    stored = result.public_groups(most).items()
    groups = {name: group.copy(deep=True) for name, group in stored if name != "observed_data"}
    groups["posterior"].attrs["sampler"] = result.settings.sampler
    return groups | {"constant_data": _constant(result)}


def _seen(posterior: Posterior) -> np.ndarray:
    return np.flatnonzero(~np.isnan(posterior.values))


def _times(records: Records) -> np.ndarray:
    """In the form of the grid's."""
    time = pd.Index(records.coding.decode_time(records.time))
    return (time.tz_convert(None) if records.coding.time_zone else time).to_numpy(copy=True)


def _name(column: str, taken: Collection[object]) -> str:
    """As near to the user's as a `DataTree`, which reads a slash as a path, allows."""
    name = column.replace("/", "_")
    while name in taken:
        name = f"observed_{name}"
    return name


def _constant(result: Result) -> xr.Dataset:
    records, spec = result.posterior.records, result.posterior.spec
    curve = records.subject
    columns = [
        *(cluster_column(records, curve) | id_columns(records, spec._schema, curve)).items(),
        (spec.time, _times(records)),
        *zip(column_labels(records.coding), records.covariates[records.subject].T, strict=True),
        *((name, values.copy()) for name, values in records.varying.items()),
    ]
    table = xr.Dataset(coords={"row": np.arange(records.time.size)})
    for column, values in columns:
        table[_name(column, table.variables)] = ("row", values)
    return table


def _sample_stats(result: Result) -> xr.Dataset:
    """`diverging` is each draw's. The rest are each chain's since warm-up, at all its draws."""
    draws, states = result.posterior.draws, result.states
    stats = xr.Dataset(coords={axis: draws[axis].to_numpy() for axis in EACH})
    if states is None:  # An approximate fit's draws are independent, and none is rejected.
        return stats
    reported = {
        "trajectory": "acceptance_rate",
        "mean": "mean_acceptance_rate",
        f"hyperparameters_{len(result.ending.factors) - 1}": "loadings_acceptance_rate",
        "separate_loadings": "loadings_acceptance_rate",
    }
    by_chain: dict[str, Any] = {"n_sweeps": np.full(draws.sizes["chain"], result.ending.thin)}
    for kernel, name in reported.items():
        # Saved chains may have zeros or NaN, where their sweep kept no count.
        if kernel in states.diagnostics and states.diagnostics[kernel].acceptance.max() > 0:
            accepted = np.asarray(states.diagnostics[kernel].acceptance, float)
            by_chain[name] = accepted / (states.sweeps - states.tuned)
    if trajectory := states.adaptation.kernels.get("trajectory"):
        by_chain["step_size"] = np.exp(np.asarray(trajectory["log_step"], float))
    if result.divergences is not None:
        by_chain["n_failed"] = np.sum([x.failures for x in states.diagnostics.values()], 0, int)
        if trajectories(states.diagnostics):
            stats["diverging"] = EACH, result.divergences > 0
    repeated = {name: np.repeat(x[:, None], draws.sizes["draw"], 1) for name, x in by_chain.items()}
    return stats.assign({name: (EACH, values) for name, values in repeated.items()})


def _pointwise(result: Result, most: int, observed: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each outcome's values, log likelihoods and simulations, at the rows that have a value."""
    likelihood, predictive = xr.Dataset(), xr.Dataset()
    rng = np.random.default_rng(result.settings.seed)
    for column, outcome in result.by_outcome.items():
        posterior = outcome.posterior.scored(most)
        seen = _seen(posterior)
        value = posterior.records.value[seen]
        (log_likelihood, simulated) = _at_rows(posterior, seen, rng)
        if not posterior.family.is_gaussian and not (simulated % 1).any():  # ArviZ goes by the type
            value, simulated = value.astype(int), simulated.astype(int)
        complete = seen.size == posterior.records.value.size
        reused = complete and column == "value" and not result.model._lists_outcomes
        name = column if reused else _name(column, [*_AXES, *observed.variables])
        axis = "row" if complete else f"{name}_row"
        labels = {dimension: posterior.draws[dimension].to_numpy() for dimension in EACH}
        labels[axis] = seen
        for group, draws in ((likelihood, log_likelihood), (predictive, simulated)):
            shaped = draws.reshape(*posterior.scores.shape[:2], seen.size)
            group[name] = xr.DataArray(shaped, labels, tuple(labels))
        observed = observed.assign({name: (axis, value)}).assign_coords({axis: seen})
    groups = {"observed_data": observed, "posterior_predictive": predictive}
    return groups if result.posterior.is_retired else groups | {"log_likelihood": likelihood}


def _at_rows(posterior: Posterior, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(2, draw, row): the log likelihood of each value, and a simulated one."""
    both = np.empty((2, posterior.size, seen.size))
    for predictor, batch in predictions(posterior, fitted_subjects(posterior)):
        place = np.searchsorted(seen, batch.rows.index)
        link, latent, both[0][:, place] = predictor.log_likelihood(batch)
        both[1][:, place] = link.simulate(rng, latent, rng.normal(size=latent.shape))
    both[0] += posterior.log_slopes[seen]
    both[1] = posterior.curves().link.stated(both[1]) if posterior.family.is_gaussian else both[1]
    return both
