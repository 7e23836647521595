"""What is fitted, as plain values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from math import inf, isinf
from numbers import Number, Real
from typing import Any, Self

from nemo_jax._core.noise import NO_PARTS, Parts
from nemo_jax._families import FAMILIES, HAZARD, WITH_EXTRA_ZEROS, Family
from nemo_jax._families.transforms import TRANSFORMS
from nemo_jax._spec import checks
from nemo_jax._spec.event import Event
from nemo_jax._spec.noise import Noise
from nemo_jax._spec.prior import Prior
from nemo_jax._spec.terms import TERMS, Term
from nemo_jax._table import EndpointColumns, Schema


class Default(str):
    """A choice that the user left alone, and that the paper's settings may therefore overrule."""


FREE = Default("free")
IF_NEEDED = "if needed"  # the transform, where the user names none


def _factors(value: Any) -> int | str:
    if isinstance(value, str) and value == "auto":
        return value
    return checks.whole("factors, unless 'auto',", value, 0)


def _bounds(value: Any) -> Any:
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    pair = tuple(value) if isinstance(value, list | tuple) and len(value) == 2 else ("", "")
    if all(x is None or (isinstance(x, Real) and not isinstance(x, bool)) for x in pair):
        low, high = -inf if pair[0] is None else pair[0], inf if pair[1] is None else pair[1]
        if low < high:
            return tuple(None if isinf(x) else x for x in (low, high))
    raise ValueError(
        "bounds must be a lowest and a highest value, such as (0, 30) or (0, None); or 'auto' or "
        f"None. It cannot be {value!r}."
    )


def _smooth(value: Any, covariates: Sequence[str]) -> Any:
    if value is False or (isinstance(value, str) and value == "auto"):
        return value
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str) and name in covariates for name in names):
        raise ValueError(
            "smooth must be 'auto', False, or a list of columns that are in covariates= too. It "
            f"cannot be {value!r}."
        )
    return tuple(dict.fromkeys(names))


def _id_columns(name: str, value: Any) -> str | tuple[str, ...]:
    if isinstance(value, list | tuple) and value:
        return tuple(value) if value[1:] else value[0]
    return checks.column(name, value)


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The fields of `Model`, checked, for the layers below it."""

    subject: str | Sequence[str] = "id"
    time: str = "time"
    value: Any = "value"
    family: Any = "gaussian"
    extra_zeros: bool | str = "auto"
    factors: Any = "auto"
    covariates: Sequence[str] = ()
    terms: Sequence[Term] = ()
    grid: int | Sequence[Any] | None = None
    prior: Prior = field(default_factory=Prior)
    noise: Noise | str = "auto"
    censored: Any = None
    effects: str = FREE
    visit: str | Sequence[str] | None = None
    origin: str | None = None
    transform: Any = IF_NEEDED
    bounds: Any = "auto"
    endpoint: str | Event | None = None
    cluster: str | None = None
    smooth: Any = "auto"

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.value, list | tuple):
            settle("value", tuple(checks.column("An outcome", name) for name in self.value))
        if isinstance(self.family, Mapping):
            settle("family", dict(self.family))
        if isinstance(self.transform, Mapping):
            settle("transform", dict(self.transform))
        if isinstance(self.censored, Mapping):
            settle("censored", dict(self.censored))
        if isinstance(self.bounds, Mapping):
            settle("bounds", {name: _bounds(pair) for name, pair in self.bounds.items()})
        else:
            settle("bounds", _bounds(self.bounds))
        if not isinstance(self.endpoint, Event | None):
            checks.column("endpoint, unless an Event(...),", self.endpoint)
        families = self._families()
        self._transforms()
        self._bounds()
        self._censoring()
        extra_zeros = checks.flag_or_auto("extra_zeros", self.extra_zeros)
        if extra_zeros is True and not WITH_EXTRA_ZEROS.keys() & families.values():
            raise ValueError("extra_zeros=True needs family='count'.")
        checks.one_of("effects", self.effects, ("free", "factors"))
        if not isinstance(self.noise, Noise):
            checks.one_of("noise, unless a Noise(...),", self.noise, ("auto", "constant"))
        elif True in self.noise._parts._replace(serial=False) and not any(
            FAMILIES[x].is_gaussian for x in families.values()
        ):
            raise ValueError(
                f"noise= describes Gaussian values, and the family is {self.family!r}."
            )
        if not isinstance(self.factors, list | tuple):
            settle("factors", _factors(self.factors))
        elif 1 < len(self.factors) == len(self._levels):
            settle("factors", tuple(map(_factors, self.factors)))
        else:
            raise ValueError(
                "factors may be a pair only with visit= or cluster=, and three with both: one for "
                f"each level, the outermost first. It cannot be {self.factors!r}."
            )
        if self.cluster is not None:
            checks.column("cluster", self.cluster)
        settle("subject", _id_columns("subject", self.subject))
        if self.visit is not None:
            settle("visit", _id_columns("visit", self.visit))
        if self.origin is not None:
            checks.column("origin, unless 'subject', 'visit' or 'midnight',", self.origin)
        lone = isinstance(self.covariates, str)
        settle("covariates", (self.covariates,) if lone else tuple(self.covariates))
        settle("smooth", _smooth(self.smooth, self.covariates))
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
        self._refuse_combinations()
        names = [checks.column("A column", name) for name in self._schema.names]
        flags = {outcome.censored for outcome in self._outcomes} - {self._schema.censored, None}
        names += [checks.column("A column", name) for name in flags]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"Column {name!r} has two roles in the model. Give it one.")
        self._free_effects()

    def _families(self) -> dict[str, str]:
        """Each outcome's."""
        names = self.value if self._lists_outcomes else (checks.column("value", self.value),)
        if not names or len(set(names)) < len(names):
            raise ValueError(f"value must list each outcome once, not {self.value!r}.")
        family = self.family
        if isinstance(family, dict) and isinstance(self.endpoint, str):
            family = {name: x for name, x in family.items() if name != self.endpoint}
        given = self._by_outcome("family", family, names)
        return {x: checks.one_of("family", given.get(x, Spec.family), FAMILIES) for x in names}

    def _gaussian_outcomes(self) -> list[str]:
        return [name for name, family in self._families().items() if FAMILIES[family].is_gaussian]

    def _transforms(self) -> dict[str, str | None]:
        """Each outcome's. One that is given for all outcomes is for the Gaussian ones."""
        families, gaussian = self._families(), self._gaussian_outcomes()
        given = self._by_outcome("transform", self.transform, gaussian or list(families))
        for name, transform in given.items():
            if transform not in (None, IF_NEEDED):
                checks.one_of("transform, unless None,", transform, (*TRANSFORMS, "auto"))
            if transform in TRANSFORMS and name not in gaussian:
                raise ValueError(
                    f"transform= is for Gaussian values, and {name!r} has the family "
                    f"{families[name]!r}, whose link does that job."
                )
        return {x: given.get(x, IF_NEEDED) if x in gaussian else None for x in families}

    def _bounds(self) -> dict[str, Any]:
        """Each outcome's. Those that are given for all outcomes are for the Gaussian ones."""
        families, gaussian = self._families(), self._gaussian_outcomes()
        given = self._by_outcome("bounds", self.bounds, gaussian or list(families))
        for name in given.keys() - set(gaussian):
            if isinstance(given[name], tuple):
                raise ValueError(
                    f"bounds= is for Gaussian values, and {name!r} has the family "
                    f"{families[name]!r}, which has its own."
                )
        return {x: given.get(x, "auto") if x in gaussian else None for x in families}

    def _censoring(self) -> dict[str, str | None]:
        """Each outcome's column. One that is given for all outcomes is for the Gaussian ones."""
        families, gaussian = self._families(), self._gaussian_outcomes()
        given = self._by_outcome("censored", self.censored, gaussian or list(families))
        return {name: given.get(name) for name in families}

    def _by_outcome(self, argument: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
        """A dict as it is, and anything else for each of these outcomes."""
        if not isinstance(given, dict):
            return dict.fromkeys(names, given)
        if not self._lists_outcomes and self.endpoint is None:
            raise ValueError(
                f"{argument} may be given by outcome only if value is a list of outcomes."
            )
        values = list(self.value) if self._lists_outcomes else [self.value]
        if unknown := sorted(given.keys() - set(values)):
            raise ValueError(f"{argument} names {unknown[0]!r}, which is not among value={values}.")
        return given

    def _refuse_combinations(self) -> None:
        several = self._lists_outcomes and len(self.value) > 1
        for model, used in (
            ("visit=", self.visit is not None),
            ("cluster=", self.cluster is not None),
            ("several outcomes", several),
            ("an endpoint", self.endpoint is not None),
        ):
            if used and (not self.prior.shared or self.prior.selection == "bands"):
                raise ValueError(
                    f"A model with {model} needs a prior with shared=True and selection='support'."
                )
        if self.origin == "visit" and self.visit is None:
            raise ValueError("origin='visit' needs visit=. Without visits, use origin='subject'.")
        if self._levels[1:] and self.effects != "free":
            level = "visit" if self.cluster is None else "cluster"
            raise ValueError(f"A model with {level}= needs effects='free'.")
        if self.endpoint is None:
            return
        if self.terms:
            raise ValueError("A model with an endpoint takes no terms.")
        if isinstance(self.endpoint, Event) and self.origin in ("visit", "midnight"):
            raise ValueError(
                f"An event's time is on the curves' clock, and origin={self.origin!r} gives a "
                "subject more than one. Use origin='subject', or a column."
            )

    @property
    def _lists_outcomes(self) -> bool:
        """Whether `value` is a list, even of one. Results then have an axis for outcomes."""
        return isinstance(self.value, tuple)

    @cached_property
    def _outcomes(self) -> tuple[Self, ...]:
        """A model for each outcome, in an order that does not depend on the user's.

        None of them has the endpoint.
        """
        if not self._lists_outcomes and self.endpoint is None:
            return (self,)
        return tuple(
            replace(
                self,
                value=name,
                endpoint=None,
                family=family,
                transform=self._transforms()[name],
                bounds=self._bounds()[name],
                censored=self._censoring()[name],
                extra_zeros=self.extra_zeros if family in WITH_EXTRA_ZEROS else "auto",
                noise=self.noise if FAMILIES[family].is_gaussian else self._serial_alone,
            )
            for name, family in sorted(self._families().items())
        )

    @property
    def _levels(self) -> tuple[str, ...]:
        """The outermost first."""
        columns = {"cluster": self.cluster, "subject": self.subject, "visit": self.visit}
        return tuple(level for level, column in columns.items() if column is not None)

    @property
    def _wanted(self) -> tuple[int | str, ...]:
        """The factors at each level."""
        if isinstance(self.factors, tuple):
            return self.factors
        return (self.factors,) * len(self._levels)

    @property
    def _named_transform(self) -> str | None:
        """Of one outcome."""
        return self.transform if self.transform in TRANSFORMS else None

    @property
    def _is_gaussian(self) -> bool:
        return all(each._family.is_gaussian for each in self._outcomes)

    def _free_effects(self) -> bool:
        paper = self.prior.paper_model and not self._levels[1:]
        free = self.effects == "free" and not (paper and isinstance(self.effects, Default))
        if self.covariates and self.factors == 0 and not free:
            raise ValueError(
                "covariates act through the factors, so factors cannot be 0. effects='free' lets "
                "them act alone."
            )
        return free

    @property
    def _serial_alone(self) -> Noise | str:
        """What `noise` says of a family with a link."""
        return Noise(serial=self.noise.serial) if isinstance(self.noise, Noise) else self.noise

    def _noise_parts(self) -> Parts[bool | str]:
        """A family with a link has no noise of its own, but may have the serial process."""
        parts = Noise()._parts if self.noise == "auto" and not self.prior.paper_model else NO_PARTS
        if isinstance(self.noise, Noise):
            parts = self.noise._parts
            if self.prior.paper_model:
                parts = parts._replace(serial=parts.serial is True)
        return parts if self._family.is_gaussian else NO_PARTS._replace(serial=parts.serial)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _endpoint(self) -> EndpointColumns | None:
        if self.endpoint is None:
            return None
        if isinstance(self.endpoint, Event):
            own = self.endpoint
            return EndpointColumns(own.status, HAZARD.accepts, own.time, own.event, own.entry)
        given = self.family if isinstance(self.family, dict) else {}
        family = checks.one_of("family", given.get(self.endpoint, Spec.family), FAMILIES)
        return EndpointColumns(self.endpoint, FAMILIES[family].accepts)

    @property
    def _schema(self) -> Schema:
        if self._lists_outcomes or self.endpoint is not None:
            values = tuple(outcome.value for outcome in self._outcomes)
            return replace(self._outcomes[0]._schema, values=values, endpoint=self._endpoint)
        varying = tuple(term.name for term in self.terms)
        covariates = tuple(self.covariates)
        return Schema(
            _id_columns("subject", self.subject),
            self.time,
            self.value,
            self._family.accepts,
            covariates,
            varying,
            self.censored,
            None if self.visit is None else _id_columns("visit", self.visit),
            origin=self.origin,
            cluster=self.cluster,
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
        if isinstance(saved.get("endpoint"), dict):
            restored["endpoint"] = Event(**saved["endpoint"])
        return cls(**saved | restored)
