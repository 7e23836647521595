"""The part of a fit that a plot is about."""

from dataclasses import dataclass, field
from functools import cached_property

from nemo_jax._answers.answers import Answers
from nemo_jax._posterior.checks import Checks
from nemo_jax._posterior.components import components
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.result import Result


@dataclass(frozen=True)
class View:
    """An outcome and a level. None is for a plot of what they all have in common."""

    whole: Result
    outcome: str | None = None
    level: str | None = None
    other: str | None = None  # a second outcome, to set against the first
    _checks: dict[float, Checks] = field(default_factory=dict, init=False)

    @property
    def answers(self) -> Answers:
        return Answers(self.whole)

    @property
    def result(self) -> Result:
        return self.whole if self.outcome is None else self.whole.by_outcome[self.outcome]

    @cached_property
    def posterior(self) -> Posterior:
        own = self.result.posterior
        return own if self.level is None else own.level(self.level)

    @cached_property
    def components(self) -> Posterior:
        own = components(self.result.posterior)
        return own if self.level is None else own.level(self.level)

    def checks(self, prob: float) -> Checks:
        """Kept, since they are slow and two plots show them."""
        if prob not in self._checks:
            self._checks[prob] = self.answers.check(prob=prob, outcome=self.outcome)
        return self._checks[prob]

    @property
    def nested(self) -> bool:
        return len(self.whole.posterior.levels) > 1

    @property
    def unit(self) -> str:
        """What one curve is of, or at a level one set of scores."""
        return self.level or self.posterior.spec._schema.unit

    @property
    def where(self) -> str:
        """Words to follow "factors", if there are several levels of them."""
        return f" between {self.level}s" if self.nested and self.level else ""

    @property
    def title(self) -> str:
        """What tells it from the fit's other parts."""
        names = (
            dict.fromkeys((self.outcome, self.other)) if self.result.posterior.has_several else {}
        )
        outcomes = " and ".join(filter(None, names))
        return (
            f"{outcomes},{self.where}"
            if outcomes and self.where
            else (outcomes or self.where.strip().capitalize())
        )
