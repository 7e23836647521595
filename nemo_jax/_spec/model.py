"""What is fitted, as plain values."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from numbers import Number
from typing import Any, Self

from nemo_jax._families import FAMILIES, WITH_EXTRA_ZEROS, Family
from nemo_jax._spec import checks
from nemo_jax._spec.noise import Noise
from nemo_jax._spec.prior import Prior
from nemo_jax._spec.terms import TERMS, Term
from nemo_jax._table import Schema


class Default(str):
    """A choice that the user left alone, and that the paper's settings may therefore overrule."""


FREE = Default("free")


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The fields of `Model`, checked, for the layers below it."""

    subject: str | Sequence[str] = "id"
    time: str = "time"
    value: str = "value"
    family: str = "gaussian"
    extra_zeros: bool | str = "auto"
    factors: int | str = "auto"
    covariates: Sequence[str] = ()
    terms: Sequence[Term] = ()
    grid: int | Sequence[Any] | None = None
    prior: Prior = field(default_factory=Prior)
    noise: Noise | str = "auto"
    censored: str | None = None
    effects: str = FREE

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        checks.one_of("family", self.family, FAMILIES)
        extra_zeros = checks.flag_or_auto("extra_zeros", self.extra_zeros)
        if extra_zeros is True and self.family not in WITH_EXTRA_ZEROS:
            raise ValueError("extra_zeros=True needs family='count'.")
        checks.one_of("effects", self.effects, ("free", "factors"))
        if not isinstance(self.noise, Noise):
            checks.one_of("noise, unless a Noise(...),", self.noise, ("auto", "constant"))
        elif True in self.noise._parts and not self._family.direct:
            raise ValueError(
                f"noise= describes Gaussian values, and the family is {self.family!r}."
            )
        if not (isinstance(self.factors, str) and self.factors == "auto"):
            settle("factors", checks.whole("factors, unless 'auto',", self.factors, 0))
        if isinstance(self.subject, list | tuple) and self.subject:
            settle("subject", tuple(self.subject) if self.subject[1:] else self.subject[0])
        else:
            checks.column("subject", self.subject)
        lone = isinstance(self.covariates, str)
        settle("covariates", (self.covariates,) if lone else tuple(self.covariates))
        settle("terms", (self.terms,) if isinstance(self.terms, Term) else tuple(self.terms))
        if isinstance(self.grid, Number | str):
            settle("grid", checks.whole("grid, unless a list of times,", self.grid, 4))
        elif isinstance(self.grid, Iterable):
            settle("grid", tuple(self.grid))
        if not isinstance(self.prior, Prior):
            raise ValueError(f"prior must be a Prior(...), not {self.prior!r}.")
        for term in self.terms:
            if type(term) not in TERMS.values():
                raise ValueError(f"terms must be Historical(...) or Concurrent(...), not {term!r}.")
        names = [checks.column("A column", name) for name in self._schema.names]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"Column {name!r} has two roles in the model. Give it one.")
        self._free_effects(self.prior.paper_model)

    def _free_effects(self, paper: bool) -> bool:
        free = self.effects == "free" and not (paper and isinstance(self.effects, Default))
        if self.covariates and self.factors == 0 and not free:
            raise ValueError(
                "covariates act through the factors, so factors cannot be 0. effects='free' lets "
                "them act alone."
            )
        return free

    def _noise_parts(self, paper: bool) -> tuple[bool | str, ...]:
        if self._family.direct and isinstance(self.noise, Noise):
            return self.noise._parts
        chosen = self._family.direct and self.noise == "auto" and not paper
        return ("auto" if chosen else False,) * 3

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _schema(self) -> Schema:
        varying = tuple(term.name for term in self.terms)
        covariates = tuple(self.covariates)
        subject = self.subject if isinstance(self.subject, str) else tuple(self.subject)
        return Schema(
            subject, self.time, self.value, self._family.accepts, covariates, varying, self.censored
        )

    def _to_dict(self) -> dict[str, Any]:
        kinds = {kind: name for name, kind in TERMS.items()}
        terms = [{"kind": kinds[type(term)], **asdict(term)} for term in self.terms]
        effects = None if isinstance(self.effects, Default) else self.effects
        return asdict(self) | {"terms": terms, "effects": effects}

    @classmethod
    def _from_dict(cls, saved: dict[str, Any]) -> Self:
        terms = [
            TERMS[term["kind"]](**{name: value for name, value in term.items() if name != "kind"})
            for term in saved["terms"]
        ]
        restored: dict[str, Any] = {"terms": terms, "prior": Prior(**saved["prior"])}
        restored["effects"] = saved["effects"] or FREE
        if isinstance(saved["noise"], dict):
            restored["noise"] = Noise(**saved["noise"])
        return cls(**saved | restored)
