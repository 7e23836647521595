"""How a model is sampled."""

import secrets
from dataclasses import dataclass

from nemo_jax._spec import checks


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `Model.fit`, checked. An unseeded run is given its seed here."""

    chains: int = 4
    draws: int | None = None
    tune: int | None = None
    thin: int = 1
    seed: int | None = None
    sampler: str = "blocked"
    chain_method: str = "auto"
    precision: str | None = None
    max_sweeps: int | None = None
    shards: int = 1

    def __post_init__(self) -> None:
        if self.seed is None:
            object.__setattr__(self, "seed", secrets.randbits(31))
        least = {"chains": 1, "thin": 1, "seed": 0, "shards": 1}
        optional = {"draws": 4, "tune": 0, "max_sweeps": 4}
        least |= {
            name: bound for name, bound in optional.items() if getattr(self, name) is not None
        }
        for name, bound in least.items():
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), bound))
        checks.one_of("sampler", self.sampler, ("blocked", "approximate", "paper"))
        if self.chain_method == "vectorised":
            object.__setattr__(self, "chain_method", "vectorized")
        methods = ("auto", "parallel", "vectorized", "sequential")
        checks.one_of("chain_method", self.chain_method, methods)
        if self.precision is not None:
            checks.one_of("precision", self.precision, ("float64", "float32"))
