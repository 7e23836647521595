"""Terms in time-varying covariates, as users state them."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

from nemo_jax._spec import checks


@dataclass(frozen=True)
class Term(ABC):
    """A binary or continuous column that varies with time.

    Attributes:
        name: The column.
        factors: Of the covariate's own model, which fills its gaps. 0 is a mean alone.
        feedback: Whether the response informs the gaps, as Bayes' rule has it. With False they
            are drawn from the covariate's model alone, as in the paper.
    """

    name: str
    _: KW_ONLY
    factors: int = 0
    feedback: bool = True

    def __post_init__(self) -> None:
        checks.column("A term's name", self.name)
        object.__setattr__(self, "factors", checks.whole("A term's factors", self.factors, 0))
        checks.flag("feedback", self.feedback)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""


@dataclass(frozen=True)
class Historical(Term):
    """The covariate's whole past acts on the response: ∫ β(s, t) z(s) ds over s ≤ t.

    β is piecewise linear on a triangular mesh with `nodes` nodes a side. See `Term` for the rest.
    """

    _: KW_ONLY
    factors: int = 2
    nodes: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nodes", checks.whole("nodes", self.nodes, 2))

    @property
    def size(self) -> int:
        return self.nodes * (self.nodes + 1) // 2


@dataclass(frozen=True)
class Concurrent(Term):
    """The covariate acts on the response at the same time only: β(t) z(t).

    β is a sum of `splines` B-splines, cubic if there are 4 or more. See `Term` for the rest.
    """

    _: KW_ONLY
    splines: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "splines", checks.whole("splines", self.splines, 1))

    @property
    def size(self) -> int:
        return self.splines


TERMS: dict[str, type[Term]] = {"historical": Historical, "concurrent": Concurrent}
