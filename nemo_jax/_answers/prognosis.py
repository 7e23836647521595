"""The questions that a result with an endpoint answers."""

from functools import partial
from typing import Any

import pandas as pd

from nemo_jax._answers import endpoint, hazard_ratios, survival, validation
from nemo_jax._answers.answer import Answer, captioned, labelled_draws
from nemo_jax._answers.contrast import Contrast
from nemo_jax._answers.description import Description
from nemo_jax._answers.groups import Groups
from nemo_jax._answers.risk import risks
from nemo_jax._curves.setup import EndpointSetup
from nemo_jax._posterior.subjects import read_given
from nemo_jax._spec import checks
from nemo_jax._table.phrases import count
from nemo_jax._threads import serial_blas


class Prognosis(Description):
    def _endpoint(self, question: str, event: bool | None = None) -> EndpointSetup:
        """`event` is the kind that the question needs, if it is for one only."""
        setup = self._posterior.setup.endpoint
        if setup is None:
            example = "nemo.Event('followed', 'event')" if event else "'column'"
            raise ValueError(f"{question} needs an endpoint. Refit with Model(endpoint={example}).")
        if event and not setup.is_event:
            raise ValueError(
                f"{question} is for an Event, and {setup.name!r} is not one. Use predict_endpoint."
            )
        if event is False and setup.is_event:
            raise ValueError(f"{question} is not for an Event. Use risk(time) or survival().")
        return setup

    def association(
        self,
        *,
        curve: bool = False,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
    ) -> Any:
        """What a score of 1 on each factor, and a unit of each covariate, does to the endpoint.

        Each `term` is with the others held fixed, so a covariate's is what it does beyond changing
        the curve. It is on the endpoint's link scale: for an event, the log of a hazard ratio,
        averaged over the events. `hazard_ratios` is then the plainer answer.

        Args:
            curve: True gives instead the weight function w(t) that the factors imply. A curve's
                departure from the mean changes the endpoint by its integral with w.
            time, outcome: Where that function is given.
        """
        scale = endpoint.scale_name(self._endpoint("association"))
        if checks.flag("curve", curve):
            times = self._posterior.times(time)
            weights = partial(
                endpoint.weight_function, time=times, prob=prob, simultaneous=simultaneous
            )
            return self._by_outcome(outcome, weights)
        if time is not None or outcome is not None:
            raise ValueError("time= and outcome= are for the weight function. Add curve=True.")
        table = endpoint.association(self._posterior, prob, simultaneous)
        return captioned(table, f"Each is a change in {scale}, with the others held fixed.")

    @serial_blas()
    def hazard_ratios(
        self,
        *,
        time: Any = None,
        per: dict[Any, float] | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        draws: bool = False,
    ) -> Any:
        """What each `term` multiplies the hazard by, with the others held fixed; for each `cause`.

        The terms are each outcome's current "value" and "slope", and then the covariates. So a
        covariate's ratio is what it does beyond changing the curve.

        Args:
            time: Gives the ratios then. By default, one that changes is averaged over the events.
            per: For any terms, the rise that the ratio is for, as `{"age": 10}`, or for one
                outcome's `{("albumin", "value"): 0.5}`. By default it is 1, or a power of ten where
                subjects differ by less than a hundredth of that.
        """
        self._endpoint("hazard_ratios", event=True)
        posterior, model = self._posterior, self._result.model
        times = None if time is None else survival.follow_up_times(posterior, time)
        terms = list(hazard_ratios.terms(posterior, list(self._result.by_outcome)))
        answer = hazard_ratios.hazard_ratios(
            posterior, terms, times, per, model._lists_outcomes, prob, simultaneous
        )
        caveats = hazard_ratios.caveats(posterior, terms, time is None)
        caption = "Each is for a rise by the amount under per, with the other terms held fixed."
        return captioned(self._shown(answer, draws), " ".join([caption, *caveats]))

    @serial_blas()
    def predict_endpoint(
        self, *, given: Any = None, kind: str = "expected", prob: float = 0.95
    ) -> pd.DataFrame:
        """Each subject's endpoint: its expected value, probability, count or category.

        Args:
            given: Observations of subjects, who are predicted from those and their covariates
                alone, without refitting; by default, the fitted table's.
            kind: "expected" (or "curve", as in `predict`); or "observation", to add noise.
        """
        self._endpoint("predict_endpoint", event=False)
        noisy = checks.one_of("kind", kind, ("expected", "curve", "observation")) == "observation"
        return endpoint.predict_endpoint(self._posterior, given, noisy, checks.probability(prob))

    @serial_blas()
    def risk(
        self,
        time: Any,
        *,
        given: Any = None,
        since: Any = None,
        cause: Any = None,
        prob: float = 0.95,
    ) -> Any:
        """For each subject and `time`, the probability of the event by then, if free at `since`.

        It rests on the subject's covariates and values up to `since`, and on their being free of
        the event until then. What became of the subject afterwards is never used.

        Args:
            given: Observations of the subjects to predict; by default, the fitted table's.
            since: One time for all subjects; by default, that of each one's last value.
            cause: Of competing ones, with the others in play. By default the risk is of any.
        """
        self._endpoint("risk", event=True)
        posterior, start = self._posterior, None
        if since is not None:
            [start, *more] = survival.follow_up_times(posterior, since, "since")
            if more:
                raise ValueError(f"since must be one time, not {since!r}.")
        times = survival.follow_up_times(posterior, time)
        known = posterior.data[0] if given is None else read_given(posterior, given)
        causes = survival.cause_numbers(posterior, cause)
        table, unused = risks(posterior, known, times, start, causes, checks.probability(prob))
        if not unused:
            return table
        return captioned(
            table, f"{count(unused, 'value was', 'values were')} after since, and unused."
        )

    @serial_blas()
    def survival(
        self,
        *,
        time: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        contrast: bool | str = False,
        reference: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        draws: bool = False,
    ) -> Any:
        """The population's share that is free of the event, of those at risk from the first time.

        `by` and `at` are as for `mean`, and `contrast` and `reference` as for `derive`. A group's
        difference from another includes all that its covariate does, through the curves or not.
        """
        self._endpoint("survival", event=True)
        return self._shown(
            self._shares(None, time, by, at, contrast, reference, prob, simultaneous), draws
        )

    @serial_blas()
    def incidence(
        self,
        *,
        time: Any = None,
        cause: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        contrast: bool | str = False,
        reference: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        draws: bool = False,
    ) -> Any:
        """The population's share that has had each `cause` by then, with the others competing.

        These shares and `survival`, whose arguments it takes, add up to 1.
        """
        self._endpoint("incidence", event=True)
        causes = survival.cause_numbers(self._posterior, cause)
        answer = self._shares(causes, time, by, at, contrast, reference, prob, simultaneous)
        return self._shown(answer, draws)

    def _shares(
        self,
        causes: list[int] | None,
        time: Any,
        by: Any,
        at: Any,
        contrast: bool | str,
        reference: Any,
        prob: float,
        simultaneous: bool,
    ) -> Answer:
        times = survival.follow_up_times(self._posterior, time)
        groups = Groups.of(self._posterior.records, by, at)
        compared = Contrast.of(groups, contrast, reference)
        return survival.shares(self._posterior, times, groups, causes, compared, prob, simultaneous)

    def _shown(self, answer: Answer, draws: bool) -> Any:
        return (
            labelled_draws(self._posterior, answer) if checks.flag("draws", draws) else answer.table
        )

    @serial_blas()
    def validate(
        self, table: Any, *, since: Any, time: Any, cause: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """How well `risk` foretells the events of new subjects: a row for each `measure`.

        "auc" is the chance that one who has the event by `time` had a higher risk than one who does
        not. "brier" is the mean squared error of the risks. Both allow for those lost before then.

        Args:
            table: The subjects' observations, with the event's columns as in the fitted table.
            since: When the risks are made, from the values until then, for those still at risk.
            time: When they are for. Either may be a list, and two lists go in pairs.
            cause: As for `risk`. Those who have another cause first then count as not having it.
        """
        self._endpoint("validate", event=True)
        prob = checks.probability(prob)
        asked = list(validation.forecasts(self._result, table, since, time, cause))
        return validation.accuracy(self._posterior, asked, prob)

    def _endpoint_tables(self, grouping: list[str]) -> dict[str, pd.DataFrame]:
        if (setup := self._posterior.setup.endpoint) is None:
            return {}
        tables = {
            "association": self.association(),
            "weight_function": self.association(curve=True),
        }
        if not setup.is_event:
            return tables | {"endpoint": self.predict_endpoint()}
        questions = {"survival": self.survival, "incidence": self.incidence}
        for name, ask in list(questions.items())[: 1 + (setup.causes > 1)]:
            tables |= {name: ask()} | {f"{name}_by_{x}": ask(by=x) for x in grouping}
        return tables | {"hazard_ratios": self.hazard_ratios()}
