"""A result as the groups of a netCDF file, and back."""

import json
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nemo_jax import __version__
from nemo_jax._draws.verdict import Iteration, Verdict
from nemo_jax._errors import DataError
from nemo_jax._posterior.posterior import OutcomeDraws, Posterior
from nemo_jax._posterior.result import Ending, Result, observed_rows, subject_scales
from nemo_jax._saving import file_format, migrations, netcdf
from nemo_jax._saving.file_format import Arrays, Saved, describe, fields_of
from nemo_jax._spec import Settings, Spec
from nemo_jax._table import Clusters, Coding, Endpoints, Records


def save(result: Result, path: str | os.PathLike[str], overwrite: bool) -> None:
    posterior = result.posterior
    records = posterior.parts[0].records
    model = result.model._to_dict()
    if model["grid"] is not None and not isinstance(model["grid"], int):
        grid = records.coding.encode_time(list(model["grid"]))
        model["grid"] = (
            grid.tolist()
            if records.coding.time_kind == "number"
            else [str(time) for time in records.coding.decode_time(grid)]
        )
    description = {
        "model": model,
        "setups": [describe(part.setup) for part in posterior.parts],
        "codings": [asdict(part.records.coding) for part in posterior.parts],
        "table_notes": records.notes,
        "settings": describe(result.settings),
        "verdict": describe(result.verdict),
        "notes": result.notes,
        "ending": describe(result.ending),
    }
    saved = Saved(description, {})
    saved.put("state", result.states or ())
    if result.divergences is not None:
        saved.put("divergences", result.divergences)
    attributes = {
        "nemo_jax_format": file_format.FORMAT,
        "nemo_jax_version": __version__,
        "description": json.dumps(description),
    }
    varying = np.reshape(list(records.varying.values()), (-1, records.time.size))
    private = {
        "nemo_covariates": {"fixed": records.covariates, "varying": varying},
        "nemo_state": saved.arrays,
    }
    if records.origins is not None:
        private["nemo_covariates"]["origins"] = records.origins
    if records.endpoints is not None:
        private["nemo_covariates"]["endpoints"] = np.array(records.endpoints)
    if records.clusters is not None:
        private["nemo_clusters"] = {
            "labels": records.clusters.labels,
            "of_curve": records.clusters.of_curve,
        }
    groups = result.public_groups() | {
        name: _unlabelled(arrays) for name, arrays in private.items()
    }
    groups |= {f"nemo_term{i + 1}": model for i, model in enumerate(posterior.covariates)}
    if result.model._lists_outcomes or posterior.has_processes:
        for i, (outcome, part) in enumerate(zip(posterior.outcomes, posterior.parts, strict=True)):
            groups[f"nemo_outcome{i + 1}"] = outcome.draws
            own = observed_rows(outcome.records).assign(subject_scales(outcome))
            groups[f"nemo_outcome{i + 1}_own"] = (
                own if part.paths is None else own.assign(paths=part.paths)
            )
    if posterior.has_processes:  # The public groups then have the components, and not the factors.
        groups["nemo_scores"] = posterior.scores.to_dataset()
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    netcdf.write(tree, path, overwrite)


def _unlabelled(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ([f"{name}.axis{i}" for i in range(array.ndim)], array)
            for name, array in arrays.items()
        }
    )


def load(path: str | os.PathLike[str], kind: type[Spec]) -> Result:
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    tree, sealed = netcdf.read(path)
    if "nemo_jax_format" not in tree.attrs:
        raise DataError(f"{path} was not written by Fit.save.")
    groups = {name: node.to_dataset().drop_encoding() for name, node in tree.children.items()}
    with file_format.understanding(path):
        version = file_format.readable(tree.attrs["nemo_jax_format"], path)
        if version >= file_format.FIRST_WITH_CHECKSUM and not sealed:
            warnings.warn(
                f"{path} has lost its checksum, as it does when another program edits it, so "
                "damage would go unnoticed. Save the fit again to give it a new one.",
                stacklevel=3,
            )
        states: Arrays = {
            str(name): array.to_numpy() for name, array in groups["nemo_state"].items()
        }
        saved = Saved(json.loads(tree.attrs["description"]), states, groups)
        migrations.upgrade(saved, version)
        return _restore(saved, kind)


def _restore(saved: Saved, kind: type[Spec]) -> Result:
    groups, description = saved.groups, saved.description
    model, rows = kind._from_dict(description["model"]), groups["observed_data"]
    kept, fixed = groups.get("thinned_scores", groups["posterior"]), groups["nemo_covariates"]
    clusters = None
    if model.cluster is not None:
        own = groups["nemo_clusters"]
        clusters = Clusters(model.cluster, _labels(own["labels"]), own["of_curve"].to_numpy())
    setups, codings = file_format.setups_from(description["setups"]), description["codings"]
    covariates = tuple(groups[f"nemo_term{i + 1}"] for i in range(len(model.terms)))
    outcomes = []
    for i, (spec, setup, coding) in enumerate(zip(model._outcomes, setups, codings, strict=True)):
        draws, values, scales = groups["posterior"], rows, kept.get("subject_noise")
        if f"nemo_outcome{i + 1}" in groups:
            draws, values = groups[f"nemo_outcome{i + 1}"], groups[f"nemo_outcome{i + 1}_own"]
            scales = values.get("subject_noise")
        records = Records(
            subjects=_labels(kept["subject"]),
            subject=rows["subject_index"].to_numpy(),
            time=rows["time"].to_numpy(),
            value=values["value"].to_numpy(),
            covariates=fixed["fixed"].to_numpy(),
            varying=dict(zip(spec._schema.varying, fixed["varying"].to_numpy(), strict=True)),
            coding=Coding.from_dict(coding),
            notes=tuple(description["table_notes"]),
            censored=values["censored"].to_numpy() if "censored" in values else None,
            origins=fixed["origins"].to_numpy() if "origins" in fixed else None,
            endpoints=Endpoints(*fixed["endpoints"].to_numpy()) if "endpoints" in fixed else None,
            clusters=clusters,
        )
        draws = draws.drop_vars(["scores", "subject_noise", "subject"], errors="ignore")
        outcomes.append(OutcomeDraws(spec, records, setup, draws, scales, values.get("paths")))
    settings = Settings(**fields_of(Settings, description["settings"]))
    approximate = settings.sampler == "approximate"
    verdict = Iteration if approximate else Verdict
    return Result(
        model,
        Posterior(tuple(outcomes), groups.get("nemo_scores", kept)["scores"], covariates),
        settings,
        verdict(**fields_of(verdict, description["verdict"])),
        tuple(description["notes"]),
        Ending(**fields_of(Ending, description["ending"])),
        None if approximate else _states(saved),
        saved.arrays.get("divergences"),
    )


def _labels(saved: xr.DataArray) -> np.ndarray:
    labels = saved.to_numpy()
    return labels.astype(object) if labels.dtype.kind in "UT" else labels


def _states(saved: Saved) -> Any:
    from nemo_jax.gibbs import State  # JAX is slow to import, and an approximate fit needs none

    return saved.get("state", State)
