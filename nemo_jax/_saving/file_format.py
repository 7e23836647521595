"""What saved fits and checkpoints call things.

Files never take a name from a class's fields. To rename a field, change its right-hand side in
`NAMES`. To add one, give it a name there, raise `FORMAT`, and add to `migrations` what older files
hold in its place. The kernels' labels and the keys of their tuning are saved as they are.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from nemo_jax._curves.setup import Setup
from nemo_jax._errors import DataError

FORMAT = 4
FIRST_WITH_CHECKSUM = 3  # for a fit. A checkpoint is a zip archive, which has checksums of its own.

Arrays = dict[str, np.ndarray]


def _names(unchanged: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in unchanged.split()} | renamed


# For each class, the name in a file and then the field in the code. `Model`, `Prior` and the terms
# need none, since their fields are public and stay. To rename one of `Coding`, add a migration.
# Classes go by their names here, so that saving an approximate fit does not import the sweep.
NAMES: dict[str, dict[str, str]] = {
    "State": _names("position adaptation diagnostics sweeps tuned"),
    "Position": _names("outcomes levels imputed hazard"),
    "Parameters": _names(
        "functions amplitude effects coefficients noise nuisance serial paths", rung="length_index"
    ),
    "NoiseParameters": _names(
        "sigma profile tails spread",
        subjects="subject_precisions",
        rows="row_precisions",
    ),
    "Scores": _names("deviations slopes", score_variance="variance"),
    "Imputed": _names("values model"),
    "Adaptation": _names("kernels varying"),
    "Info": _names("acceptance failures"),
    "Draw": _names("shared divergences scores imputed scales paths"),
    "Shared": _names(
        "functions slopes coefficients amplitude sigma nuisance effects profile tails spread "
        "serial mean_path hazard",
        rung="length_index",
    ),
    "Settings": _names(
        "chains draws tune thin seed sampler chain_method precision max_sweeps shards"
    ),
    "Setup": _names(
        "grid merged value covariates varying units observations level coverage extra_zeros period "
        "bend refined noise counts free_effects mixing censored nugget fixed trend fills_gaps tied "
        "tied_values log_scatter effect_scale transform bounds learns_population holds_length "
        "smooth_effects endpoint has_clusters fixed_in_clusters splines typical scatter gap"
    ),
    "Verdict": _names("ess rhat slowest furthest slowest_at furthest_at"),
    "Iteration": _names("steps converged"),
    "Ending": _names("factors noise hazard number tune thin stride interrupted"),
    "Progress": _names("factors noise hazard stage tune thin goal stride verdict notes"),
}


@dataclass
class Saved:
    """A file's contents, under the file's names.

    Attributes:
        description: Plain values, stored as JSON.
        arrays: States and draws by dotted path, such as "state.position.levels.0.slopes".
        groups: A fit's labelled datasets. A checkpoint has none.
    """

    description: dict[str, Any]
    arrays: Arrays
    groups: dict[str, Any] = field(default_factory=dict)

    def put(self, path: str, tree: Any) -> None:
        """Add nested tuples and dicts of arrays."""
        if type(tree).__name__ in NAMES:
            tree = describe(tree)
        elif isinstance(tree, tuple):
            tree = dict(enumerate(tree))
        if not isinstance(tree, dict):
            self.arrays[path] = tree
            return
        for name, member in tree.items():
            self.put(f"{path}.{name}", member)

    def get(self, path: str, kind: Any) -> Any:
        """What `put` was given, from its type."""
        if get_origin(kind) is tuple:
            members = takewhile(self.has, (f"{path}.{i}" for i in count()))
            return tuple(self.get(member, get_args(kind)[0]) for member in members)
        if get_origin(kind) is dict:
            inside = (name for name in self.arrays if name.startswith(f"{path}."))
            keys = {name.removeprefix(f"{path}.").partition(".")[0] for name in inside}
            return {key: self.get(f"{path}.{key}", get_args(kind)[1]) for key in sorted(keys)}
        if getattr(kind, "__name__", None) not in NAMES:
            return self.arrays[path]
        types, names = get_type_hints(kind), NAMES[kind.__name__].items()
        return kind(**{name: self.get(f"{path}.{saved}", types[name]) for saved, name in names})

    def has(self, path: str) -> bool:
        return any(f"{name}.".startswith(f"{path}.") for name in self.arrays)


def readable(version: int, path: Path) -> int:
    """A file's format, unless it is newer than this code."""
    if version > FORMAT:
        raise DataError(
            f"{path} has format {version}, from a newer nemo_jax; this one reads up to format "
            f"{FORMAT}. Upgrade nemo_jax."
        )
    return version


def describe(value: Any) -> dict[str, Any]:
    """An object's fields, under the file's names."""
    return {saved: getattr(value, name) for saved, name in NAMES[type(value).__name__].items()}


def fields_of(kind: type, described: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse, as keyword arguments. What a file lacks is left to the field's default."""
    if unknown := sorted(described.keys() - NAMES[kind.__name__].keys()):
        raise ValueError(f"{unknown[0]!r} is unknown")
    return {NAMES[kind.__name__][name]: value for name, value in described.items()}


def setups_from(described: list[Mapping[str, Any]]) -> tuple[Setup, ...]:
    return tuple(Setup.from_dict(fields_of(Setup, setup)) for setup in described)


@contextmanager
def understanding(path: Path) -> Iterator[None]:
    """Turn a failure to make sense of a file's contents into an error that names the file."""
    try:
        yield
    except DataError:
        raise
    except KeyError as error:
        raise DataError(f"{path} is incomplete: it lacks {error}. Copy or save it again.") from None
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{path} cannot be understood ({str(error).rstrip('.')}). If a newer nemo_jax wrote "
            "it, upgrade; otherwise copy or save it again."
        ) from None
