"""How the files of earlier formats are brought up to date.

A migration edits a file's description and its arrays in place, under the file's names. An array of
tuning that a file lacks needs none: `padding.resize` gives it its first value.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from itertools import count, takewhile
from types import ModuleType
from typing import Any

import numpy as np

from nemo_jax import _paper
from nemo_jax._core.noise import NoiseParameters, Parts
from nemo_jax._curves.measure import measure
from nemo_jax._curves.setup import Gather
from nemo_jax._errors import DataError
from nemo_jax._saving.file_format import Arrays, Saved, describe
from nemo_jax._spec import Spec
from nemo_jax._table import Records

_NOISE_PARTS, _SERIAL = 4, 3
# The modules that a `FactorScores` pickled by release 0.3 names, and where their classes are now.
_MOVED = {
    "_chains.progress": "_posterior.result",
    "_chains.verdict": "_draws.verdict",
}


def restore_pickled_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"nemo_jax.{old}"] = import_module(f"nemo_jax.{new}")
    noise: Any = ModuleType("nemo_jax.gibbs._model.noise")
    noise.Parts, noise.NoiseParameters = Parts, _PickledNoise
    sys.modules[noise.__name__] = noise


class _PickledNoise:
    """Release 0.3 had an autoregression's correlation among the fields."""

    def __new__(cls, *fields: Any) -> Any:
        return NoiseParameters(*fields[:4], *fields[5:])


def upgrade(saved: Saved, version: int) -> None:
    """Make what was read from a file of that format what today's code would have written."""
    for last, migrate in MIGRATIONS:
        if version <= last:
            migrate(saved)


def complete_checkpoint(
    saved: Saved, spec: Spec, records: Sequence[Records], gather: Gather
) -> None:
    """The part of an upgrade that needs the model and the data, which no checkpoint holds."""
    description = saved.description
    if description["setups"] is None:  # Format 1 kept none, and always had the paper's defaults.
        plain = _paper.with_defaults(spec, "paper")
        description["setups"] = list(map(describe, measure(plain, records, gather, choose=False)))
    # Formats 1 and 2 chose the factors by a pilot, whose draws no result ever held.
    if description["progress"]["stage"] == "pilot" and not _paper.needs_pilot(spec):
        description["progress"]["stage"] = "choosing"


def _from_format_1(saved: Saved) -> None:
    """Format 1 had constant noise, effects through the factors and the linear clock."""
    arrays = saved.arrays
    for path in [path for path in arrays if path.endswith(".sigma")]:  # Each model has one.
        prefix, zero = path.removesuffix("sigma"), np.zeros_like(arrays[path])
        nothing, noise = zero[..., None][..., :0], prefix
        if path.startswith("state."):
            noise += "noise."
            arrays |= {f"{noise}subjects": nothing, f"{noise}rows": nothing}
            arrays[f"{prefix}tuning.accepted"] = np.full((*zero.shape, 3), np.nan, zero.dtype)
        arrays |= {
            f"{prefix}effects": arrays[f"{prefix}functions"][..., :0],
            f"{noise}profile": nothing,
        }
        arrays |= {noise + name: zero for name in ("tails", "spread", "correlation")}
    if (scores := arrays.get("draws.0.scores.0")) is not None:
        arrays["draws.0.scales.0"] = np.zeros((*scores.shape[:2], 0), scores.dtype)
    if model := saved.description.get("model"):
        model |= {"noise": "constant", "effects": "factors"}
        model["prior"]["clock"] = "linear"
    else:  # a checkpoint, whose setup is measured anew
        saved.description["frame"] = None


def _from_format_2(saved: Saved) -> None:
    """Format 2 had a first outcome with "others", a level "between", and factors to spare."""
    description = saved.description
    description.pop("blanks", None)
    first = description.pop("frame")
    setups = [first, *first.get("others", ())] if first else []
    for setup in setups:
        subjects, curves = setup.pop("owners", 0), setup.pop("subjects")
        setup["units"] = [subjects, curves] if subjects else [curves]
        for name in ("others", "rank", "detail"):
            setup.pop(name, None)
    description["setups"] = setups or None
    if "coding" in description:
        description["codings"] = [description.pop("coding"), *description.pop("other_codings", ())]

    run = description.get("ending") or description["progress"]
    if "posterior" in saved.groups:
        draws = saved.groups["posterior"]
        between = int((draws["level"] == "subject").sum()) if "level" in draws.coords else 0
        run |= {"between": between, "factors": draws.sizes["factor"] - between}
    between, room = run.pop("between", 0), run.pop("between_capacity", 0)
    in_use = np.r_[:between, room : room + run["factors"]]
    run["factors"] = [between, run["factors"]] if room else [run["factors"]]
    del run["capacity"]
    parts = run.get("noise") or [False] * _NOISE_PARTS * max(len(setups), 1)
    run["noise"] = np.reshape(parts, (-1, _NOISE_PARTS)).tolist()

    old = saved.arrays
    saved.arrays = {path: array for path, array in old.items() if not path.startswith("state.")}
    if "state.sweeps" in old:
        saved.arrays |= _prefixed("state.", _state(_within(old, "state."), run["factors"]))
    if "draws.0.shared.0.sigma" in old:
        saved.arrays["draws.0.divergences"] = np.full_like(old["draws.0.shared.0.sigma"], np.nan)
        for prefix in (f"draws.0.shared.{number}." for number in range(len(run["noise"]))):
            saved.arrays[f"{prefix}slopes"] = old[f"{prefix}slopes"][:, :, in_use]
            for path in (prefix + name for name in ("functions", "rung", "amplitude")):
                saved.arrays[path] = old[path][..., np.r_[0, in_use + 1]]


def _from_format_3(saved: Saved) -> None:
    """Format 3 did not say which level a shear was for, or which outcome an endpoint was.

    It had no serial process, and its noise could be autoregressive instead. A fit of that model
    keeps its draws of `noise_correlation`, by which it is known. An event always read the scores.
    """
    description = saved.description
    run = description.get("ending") or description["progress"]
    run.pop("abandoned", None)
    if "progress" in description and any(parts[_SERIAL] for parts in run["noise"]):
        raise DataError(
            "This checkpoint is of a model with autoregressive noise, which the serial process has "
            "replaced. Use another folder, to fit it again."
        )
    run["noise"] = [[*parts[:_SERIAL], False] for parts in run["noise"]]
    _without_processes(saved.arrays)
    if isinstance(event := description.get("model", {}).get("endpoint"), dict):
        event["association"] = "scores"
    outcomes = len(_members(saved.arrays, "state.position.outcomes"))
    saved.arrays = {
        path.replace(".shear.", ".shear_0.").replace(".endpoint.", f".endpoint_{outcomes - 1}."): x
        for path, x in saved.arrays.items()
    }


def _without_processes(arrays: Arrays) -> None:
    for path in [path for path in arrays if path.endswith(".correlation")]:  # Each model has one.
        prefix = path.removesuffix("correlation").removesuffix("noise.")
        nothing = arrays.pop(path)[..., None][..., :0]
        arrays[f"{prefix}serial"] = nothing
        if path.startswith("state."):
            arrays[f"{prefix}paths"] = nothing[..., None]
        else:
            arrays[f"{prefix}mean_path"] = nothing
    for path in [path for path in arrays if path.startswith("draws.0.scales.")]:
        scores = arrays["draws.0.scores.0"]
        arrays[path.replace("scales", "paths")] = scores[:, :, :0].astype(np.float32)


def _state(old: Arrays, factors: list[int]) -> Arrays:
    outcomes, level = [old, *_members(old, "others")], len(factors) - 1
    sums = np.mean([outcome["tuning.accepted"] for outcome in outcomes], 0)
    names = "trajectory", "mean", f"hyperparameters_{level}"
    state = {"sweeps": old["sweeps"], "tuned": old["tuning.sweeps"]}
    for name, accepted in zip(names, sums.T, strict=True):
        state[f"diagnostics.{name}.acceptance"] = accepted
        state[f"diagnostics.{name}.failures"] = np.zeros_like(accepted)
    state |= _prefixed("position.", _position(old, factors))
    return state | _prefixed("adaptation.", _adaptation(old, factors))


def _position(old: Arrays, factors: list[int]) -> Arrays:
    new: Arrays = {}
    for number, outcome in enumerate([old, *_members(old, "others")]):
        parameters = {name: outcome[name] for name in ("effects", "coefficients", "nuisance")}
        parameters |= _prefixed("noise.", _within(outcome, "noise.") | {"sigma": outcome["sigma"]})
        levels = list(zip(_levels(outcome), factors, strict=True))
        for name in ("functions", "rung", "amplitude"):
            loadings = [level[name][..., 1 : used + 1] for level, used in levels]
            parameters[name] = np.concatenate([outcome[name][..., :1], *loadings], -1)
        new |= _prefixed(f"outcomes.{number}.", parameters)
    for number, (level, used) in enumerate(zip(_levels(old), factors, strict=True)):
        for name in ("deviations", "slopes", "score_variance"):
            new[f"levels.{number}.{name}"] = level[name][:, :used]
    for number, imputed in enumerate(_members(old, "imputed")):
        model = _within(imputed, "model.")
        new[f"imputed.{number}.values"] = imputed["values"]
        new |= _prefixed(f"imputed.{number}.model.", _position(model, [model["slopes"].shape[1]]))
    return new


def _adaptation(old: Arrays, factors: list[int]) -> Arrays:
    """The tuning of every kernel that the sweep may have had. `resize` drops what it has not."""
    outcomes = [old, *_members(old, "others")]
    hyper_steps, used = old["tuning.log_hyper_step"], slice(1, factors[-1] + 1)
    family_steps = np.stack([outcome["tuning.log_family_step"] for outcome in outcomes], -1)
    has_link = [bool((outcome["sigma"] == 1).all()) for outcome in outcomes]
    kernels = {
        "mean.log_step": np.stack([x["tuning.log_hyper_step"][:, 0, 0] for x in outcomes], -1),
        "separate_loadings.log_step": hyper_steps[:, 0, used],
        "paper_mean.log_step": hyper_steps[..., 0],
        "paper_factors.log_step": hyper_steps[..., used].mT,
        "stretch.log_step": family_steps[:, 0, has_link],
        "shear.log_step": _levels(old)[0]["tuning.log_family_step"][:, 1],
        **_prefixed("trajectory.", _trajectory(outcomes, factors[-1])),
    }
    for level in np.flatnonzero(factors):
        steps = [_levels(outcome)[level]["tuning.log_hyper_step"][..., 1] for outcome in outcomes]
        kernels[f"hyperparameters_{level}.log_step"] = np.stack(steps, -1)
    for number, outcome in enumerate(outcomes):
        kernels[f"family_{number}.log_step"] = family_steps[:, 1, number]
        if "tuning.nuisance_information" in outcome:
            kernels[f"family_{number}.information"] = outcome["tuning.nuisance_information"]
    new = _prefixed("kernels.", kernels)
    for number, imputed in enumerate(_members(old, "imputed")):
        model = _within(imputed, "model.")
        new |= _prefixed(f"varying.{number}.", _adaptation(model, [model["slopes"].shape[1]]))
    return new


def _trajectory(outcomes: list[Arrays], factors: int) -> Arrays:
    """Each Hamiltonian kernel had a mass, which stayed zero in a sweep without that kernel."""
    step = {"log_step": outcomes[0]["tuning.log_leapfrog_step"]}
    if outcomes[0]["tuning.information"].any():
        return step | {f"information_{i}": x["tuning.information"] for i, x in enumerate(outcomes)}
    mass = _within(outcomes[0], "tuning.guide.")
    if not (mass and mass["functions"].any()):
        return {}
    points, columns = outcomes[0]["functions"].shape[1:]
    kept = np.r_[: points * (factors + 1), points * columns : mass["functions"].shape[1]]
    return step | {
        "loadings": mass["loadings"][..., :factors],
        "functions": mass["functions"][:, kept][..., kept],
        "information": mass["information"][:, kept][..., kept],
        "coupling_by_curve": mass["coupling"][:, kept, :factors],
        "scores_by_curve": mass["scores"][:, :factors, :factors],
    }


def _levels(outcome: Arrays) -> list[Arrays]:
    return [*_members(outcome, "between"), outcome]


def _members(arrays: Arrays, name: str) -> list[Arrays]:
    return list(takewhile(bool, (_within(arrays, f"{name}.{i}.") for i in count())))


def _within(arrays: Arrays, prefix: str) -> Arrays:
    return {path.removeprefix(prefix): x for path, x in arrays.items() if path.startswith(prefix)}


def _prefixed(prefix: str, arrays: dict[str, Any]) -> Arrays:
    return {prefix + path: array for path, array in arrays.items()}


# In order, each with the last format whose files need it.
MIGRATIONS: list[tuple[int, Callable[[Saved], None]]] = [
    (1, _from_format_1),
    (2, _from_format_2),
    (3, _from_format_3),
]
