"""What saved fits and checkpoints call things, and how older files are brought up to date.

Files never take a name from the code. To rename a field, change its right-hand side in `NAMES`. To
add one, give it a name there, raise `FORMAT`, and add a migration that says what older files hold
in its place, such as `saved.supply_state("weights", lambda own: np.ones_like(own["sigma"]))`.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from nemo_jax._chains.draws import Draw, Shared
from nemo_jax._chains.progress import Ending, Progress
from nemo_jax._chains.verdict import Iteration, Verdict
from nemo_jax._curves.frame import Frame
from nemo_jax._errors import DataError
from nemo_jax._spec import Settings
from nemo_jax.gibbs._target.state import Guide, Imputed, NoiseState, State, Tuning

FORMAT = 3
FIRST_WITH_CHECKSUM = 3  # for a fit. A checkpoint is a zip archive, which has checksums of its own.

Arrays = dict[str, np.ndarray | None]

# For each class, the name in a file and then the field in the code. `Model`, `Prior` and the terms
# need none, since their fields are public and stay; `Coding.to_dict` spells out its own.
NAMES: dict[type, dict[str, str]] = {
    State: {
        "functions": "functions",
        "deviations": "deviations",
        "slopes": "slopes",
        "coefficients": "coefficients",
        "rung": "rung",
        "amplitude": "amplitude",
        "score_variance": "score_variance",
        "sigma": "sigma",
        "nuisance": "nuisance",
        "imputed": "imputed",
        "tuning": "tuning",
        "sweeps": "sweeps",
        "effects": "effects",
        "noise": "noise",
        "between": "between",
        "others": "others",
    },
    NoiseState: {
        "profile": "profile",
        "tails": "tails",
        "spread": "spread",
        "correlation": "correlation",
        "subjects": "subjects",
        "rows": "rows",
    },
    Tuning: {
        "sweeps": "sweeps",
        "log_hyper_step": "log_hyper_step",
        "log_leapfrog_step": "log_leapfrog_step",
        "log_family_step": "log_family_step",
        "nuisance_information": "nuisance_information",
        "information": "information",
        "score_information": "score_information",
        "guide": "guide",
        "accepted": "accepted",
    },
    Guide: {
        "loadings": "loadings",
        "functions": "functions",
        "coupling": "coupling",
        "scores": "scores",
        "information": "information",
    },
    Imputed: {"values": "values", "model": "model"},
    Draw: {"shared": "shared", "scores": "scores", "imputed": "imputed", "scales": "scales"},
    Shared: {
        "functions": "functions",
        "slopes": "slopes",
        "coefficients": "coefficients",
        "rung": "rung",
        "amplitude": "amplitude",
        "sigma": "sigma",
        "nuisance": "nuisance",
        "effects": "effects",
        "profile": "profile",
        "tails": "tails",
        "spread": "spread",
        "correlation": "correlation",
    },
    Settings: {
        "chains": "chains",
        "draws": "draws",
        "tune": "tune",
        "thin": "thin",
        "seed": "seed",
        "sampler": "sampler",
        "chain_method": "chain_method",
        "precision": "precision",
        "max_sweeps": "max_sweeps",
        "shards": "shards",
    },
    Frame: {
        "grid": "grid",
        "merged": "merged",
        "value": "value",
        "covariates": "covariates",
        "varying": "varying",
        "subjects": "subjects",
        "observations": "observations",
        "level": "level",
        "coverage": "coverage",
        "extra_zeros": "extra_zeros",
        "period": "period",
        "bend": "bend",
        "refined": "refined",
        "noise": "noise",
        "counts": "counts",
        "free_effects": "free_effects",
        "mixing": "mixing",
        "censored": "censored",
        "nugget": "nugget",
        "owners": "owners",
        "fixed": "fixed",
        "trend": "trend",
        "fills_gaps": "fills_gaps",
        "tied": "tied",
        "tied_values": "tied_values",
        "log_scatter": "log_scatter",
        "transform": "transform",
        "others": "others",
    },
    Verdict: {
        "ess": "ess",
        "rhat": "rhat",
        "slowest": "slowest",
        "furthest": "furthest",
        "slowest_at": "slowest_at",
        "furthest_at": "furthest_at",
    },
    Iteration: {"steps": "steps", "converged": "converged"},
    Ending: {
        "number": "number",
        "capacity": "capacity",
        "tune": "tune",
        "thin": "thin",
        "stride": "stride",
        "interrupted": "interrupted",
        "between_capacity": "between_capacity",
        "noise": "noise",
    },
    Progress: {
        "stage": "stage",
        "factors": "factors",
        "capacity": "capacity",
        "tune": "tune",
        "thin": "thin",
        "between": "between",
        "between_capacity": "between_capacity",
        "goal": "goal",
        "abandoned": "abandoned",
        "stride": "stride",
        "noise": "noise",
        "verdict": "verdict",
        "notes": "notes",
    },
}


@dataclass
class Saved:
    """A file's contents, under the file's names.

    Attributes:
        description: Plain values, stored as JSON.
        arrays: States and draws by dotted path, such as "state.tuning.sweeps". None is a blank: for
            a state, `padding.resize` fills it in the shape that the problem asks for.
        groups: A fit's labelled datasets. A checkpoint has none.
    """

    description: dict[str, Any]
    arrays: Arrays
    groups: dict[str, Any] = field(default_factory=dict)

    def put(self, path: str, tree: Any) -> None:
        """Add nested tuples of arrays."""
        if not isinstance(tree, tuple):
            self.arrays[path] = tree
        elif type(tree) is tuple:
            for i, member in enumerate(tree):
                self.put(f"{path}.{i}", member)
        else:
            for name, own in NAMES[type(tree)].items():
                self.put(f"{path}.{name}", getattr(tree, own))

    def get(self, path: str, kind: Any) -> Any:
        """What `put` was given, from its type."""
        if get_origin(kind) is tuple:
            members = takewhile(self.has, (f"{path}.{i}" for i in count()))
            return tuple(self.get(member, get_args(kind)[0]) for member in members)
        if kind not in NAMES:
            return self.arrays[path]
        types, names = get_type_hints(kind), NAMES[kind].items()
        return kind(**{own: self.get(f"{path}.{name}", types[own]) for name, own in names})

    def has(self, path: str) -> bool:
        return any(f"{name}.".startswith(f"{path}.") for name in self.arrays)

    def to_store(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The description, which lists any blanks, and the other arrays."""
        blanks = [name for name, array in self.arrays.items() if array is None]
        filled = {name: array for name, array in self.arrays.items() if array is not None}
        return self.description | ({"blanks": blanks} if blanks else {}), filled

    def supply_state(self, name: str, make: Callable[[Any], np.ndarray] | None = None) -> None:
        """Give each state that lacks `name`, a covariate's too, a blank or `make(its arrays)`."""
        self._supply("state.", name, make)

    def supply_draws(self, name: str, make: Callable[[Any], np.ndarray]) -> None:
        """The same for the `Shared` draws of a checkpoint."""
        self._supply("draws.", name, make)

    def _supply(self, root: str, name: str, make: Callable[[Any], np.ndarray] | None) -> None:
        # Each model, the response's or a covariate's, has exactly one "sigma".
        anchors = [own for own in self.arrays if own.startswith(root) and own.endswith(".sigma")]
        for prefix in (own.removesuffix("sigma") for own in anchors):
            if prefix + name not in self.arrays:
                within = (own for own in self.arrays if own.startswith(prefix))
                arrays = {own.removeprefix(prefix): self.arrays[own] for own in within}
                self.arrays[prefix + name] = make(arrays) if make else None


def _before_the_guide(saved: Saved) -> None:
    """The earliest files do not hold what warm-up learnt of a likelihood."""
    saved.supply_state("tuning.nuisance_information")
    for name in ("loadings", "functions", "coupling", "scores", "information"):
        saved.supply_state(f"tuning.guide.{name}")


def _before_uneven_noise(saved: Saved) -> None:
    """Format 1 had constant noise, effects through the factors and the linear clock."""

    def nothing(own: Any) -> np.ndarray:
        return np.zeros((*own["sigma"].shape, 0), own["sigma"].dtype)

    for supply, prefix in ((saved.supply_state, "noise."), (saved.supply_draws, "")):
        supply("effects", lambda own: own["functions"][..., :0])
        supply(f"{prefix}profile", nothing)
        for name in ("tails", "spread", "correlation"):
            supply(prefix + name, lambda own: np.zeros_like(own["sigma"]))
    for name in ("noise.subjects", "noise.rows"):
        saved.supply_state(name, nothing)
    if (scores := saved.arrays.get("draws.0.scores.0")) is not None:
        saved.arrays["draws.0.scales.0"] = np.zeros((*scores.shape[:2], 0), scores.dtype)
    if model := saved.description.get("model"):
        model |= {"noise": "constant", "effects": "factors"}
        model["prior"]["clock"] = "linear"
    else:  # a checkpoint, whose frame is measured anew
        saved.description["frame"] = None


def _before_acceptance_rates(saved: Saved) -> None:
    saved.supply_state(
        "tuning.accepted", lambda own: np.full((*own["sigma"].shape, 3), np.nan, own["sigma"].dtype)
    )


def _before_the_approximate_fit(saved: Saved) -> None:
    """Format 2 kept guesses at the number of factors and the length scale, to start from."""
    frame = saved.description.get("frame") or {}
    for outcome in (frame, *frame.get("others", ())):
        for guess in ("rank", "detail"):
            outcome.pop(guess, None)


# In order, each with the last format whose files need it. A migration edits a `Saved` in place.
MIGRATIONS: list[tuple[int, Callable[[Saved], None]]] = [
    (1, _before_the_guide),
    (1, _before_uneven_noise),
    (1, _before_acceptance_rates),
    (2, _before_the_approximate_fit),
]


def readable(version: int, path: Path) -> int:
    """A file's format, unless it is newer than this code."""
    if version > FORMAT:
        raise DataError(
            f"{path} has format {version}, from a newer nemo_jax; this one reads up to format "
            f"{FORMAT}. Upgrade nemo_jax."
        )
    return version


def upgrade(saved: Saved, version: int) -> None:
    """Make what was read from a file of that format what today's code would have written."""
    saved.arrays |= dict.fromkeys(saved.description.pop("blanks", ()))
    for last, migrate in MIGRATIONS:
        if version <= last:
            migrate(saved)


def describe(value: Any) -> dict[str, Any]:
    """A dataclass's plain fields, under the file's names."""
    return {name: getattr(value, own) for name, own in NAMES[type(value)].items()}


def fields_of(kind: type, described: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse, as keyword arguments. What a file lacks is left to the field's default."""
    if unknown := sorted(described.keys() - NAMES[kind].keys()):
        raise ValueError(f"{unknown[0]!r} is unknown")
    return {NAMES[kind][name]: value for name, value in described.items()}


def describe_frame(frame: Frame) -> dict[str, Any]:
    return describe(frame) | {"others": [describe(each) for each in frame.others]}


def frame_from(described: Mapping[str, Any]) -> Frame:
    others = tuple(map(frame_from, described.get("others", ())))
    return Frame.from_dict(fields_of(Frame, described) | {"others": others})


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
