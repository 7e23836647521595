"""The questions that a result answers. `Fit` has them as its own, and plots draw from them."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from nemo_jax._answers import centiles as charts
from nemo_jax._answers import derive, effects, overview
from nemo_jax._answers.answer import (
    AMONG_FREE,
    SUBJECT_SPECIFIC,
    Answer,
    captioned,
    of_cohort,
)
from nemo_jax._answers.classes import distinct_classes
from nemo_jax._answers.contrast import Contrast
from nemo_jax._answers.groups import Groups, asked_groups
from nemo_jax._answers.impute import impute
from nemo_jax._answers.means import Means, is_by_cluster, is_response
from nemo_jax._answers.predict import predict
from nemo_jax._answers.prognosis import Prognosis
from nemo_jax._answers.quantities import quantities
from nemo_jax._answers.survival import while_followed
from nemo_jax._answers.velocity import velocity_centiles
from nemo_jax._answers.window import window
from nemo_jax._posterior import tables
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import checks

USUAL_CENTILES = (3, 10, 25, 50, 75, 90, 97)


class Answers(Prognosis):
    def mean(
        self,
        *,
        time: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        of: str = "population",
        among: str = "all",
        scale: str | None = None,
        outcome: str | None = None,
        draws: bool = False,
    ) -> Any:
        """The mean curve, over the fitted subjects' covariates and without time-varying exposure.

        Args:
            by: A covariate, or a list. There is a mean for each level: that of all the fitted
                subjects, had they been at that level. The column of clusters gives one for each.
            at: Values at which covariates are fixed, as `{"age": 60}`. A list gives one each.
            derivative: 1 gives the slope, per unit of time (per day, for dates).
            of: The "population" that the subjects came from, or the "sample" of them.
            among: With an event, "all" subjects, as if it had ended nobody's curve; or those who
                are still "event_free" at each time.
            scale: With a link or a transform, "link" is the linear predictor's scale, and
                "response" is the average over subjects of the value, probability, count or
                category. By default it is "link", unless the fit found a transform or bounds.
        """
        of_sample = checks.one_of("of", of, ("population", "sample")) == "sample"
        means = Means(self._posterior.times(time), prob, simultaneous, derivative, scale)
        if checks.one_of("among", among, ("all", "event_free")) == "event_free":
            self._endpoint("among='event_free'", event=True)
            if of_sample or derivative or is_by_cluster(self._posterior, by):
                raise ValueError("among='event_free' takes no of=, derivative= or cluster in by=.")
            means.time = while_followed(self._posterior, time)
            of_free = partial(means.of_free, groups=asked_groups(self._posterior, by, at))
            return captioned(self._answer(outcome, of_free, draws), AMONG_FREE)
        if is_by_cluster(self._posterior, by):
            everyone = Groups.of(self._posterior.records, None, at)
            answer = partial(means.of_clusters, everyone=everyone)
        else:
            groups = asked_groups(self._posterior, by, at)
            answer = partial(means.of_groups, groups=groups, of_sample=of_sample)
        return of_cohort(self._posterior, self._answer(outcome, answer, draws))

    def effect(
        self,
        name: str,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        until: Any = None,
        over: Any = None,
        reference: Any = None,
        derivative: int = 0,
        scale: str | None = None,
        outcome: str | None = None,
        draws: bool = False,
    ) -> Any:
        """What a covariate adds to the curve: per unit, or for each `level` against the reference.

        Where a number's effect bends, this is its average change per unit, and `mean` has the bend.

        Args:
            until: For a `Historical` term, one or more times. It gives the effect of exposure from
                the start of the range until then, in place of the surface by `exposure_time`.
            over: A first and a last time. The effect is averaged between them, in one row a level.
            reference: The level that the others are set against; by default, the first.
            derivative: 1 gives the effect's slope, per unit of time (per day, for dates).
            scale: "link" is the linear predictor's scale. With a link or a transform that effect
                is subject-specific: an odds ratio there is further from 1 than the population's.
                "response" is the difference in the population's probability, count or value,
                averaged over the fitted subjects' other covariates. The default is as for `mean`.
        """
        asked = effects.EffectRequest(
            name=name,
            time=time,
            until=until,
            over=over,
            reference=reference,
            derivative=tables.check_derivative(derivative),
            prob=prob,
            simultaneous=simultaneous,
        )

        def request(selected: Posterior) -> effects.EffectRequest:
            is_possible = scale or effects.can_be_on_response(selected, asked)
            return replace(asked, response=bool(is_possible) and is_response(selected, scale))

        answer = self._answer(outcome, lambda x: effects.effect(x, request(x)), draws)
        answer = of_cohort(self._posterior, answer)
        selected = (result.posterior for result in self._outcomes(outcome).values())
        if all(x.is_linear or request(x).response for x in selected):
            return answer
        return captioned(answer, SUBJECT_SPECIFIC)

    def predict(
        self,
        rows: Any,
        *,
        given: Any = None,
        kind: str = "curve",
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        outcome: str | None = None,
        draws: bool = False,
    ) -> Any:
        """One prediction for each row, in order, on the response's scale.

        Args:
            rows: A table of subjects and times, and for new subjects their covariates. Those that
                differ from a subject's recorded ones give that subject under those conditions.
            given: Further observations, of any outcomes, which are conditioned on without
                refitting. A fitted subject's count beside its fitted ones, which they may repeat.
                A new subject with none is a random member of the population, and a new visit with
                none is a random one of its subject. With clusters, a new subject is of the one that
                its rows name, which may be new too.
            kind: "curve" for the subject's expected value, "observation" to add noise.
            simultaneous: Whether a band holds all of a subject's rows at once.
            derivative: 1 gives the curve's slope, per unit of time (per day, for dates).
        """
        noisy = checks.one_of("kind", kind, ("curve", "observation")) == "observation"
        if tables.check_derivative(derivative) and noisy:
            raise ValueError("Noise has no derivative. Use kind='curve' with derivative=1.")
        answer = partial(
            predict,
            rows=rows,
            given=given,
            noisy=noisy,
            prob=checks.probability(prob),
            derivative=derivative,
            simultaneous=simultaneous,
            keep_draws=draws,
        )
        return self._answer(outcome, answer, draws)

    def derive(
        self,
        what: Any,
        *,
        over: Any = None,
        given: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        contrast: bool | str = False,
        reference: Any = None,
        summary: str = "mean",
        prob: float = 0.95,
        outcome: str | None = None,
        draws: bool = False,
    ) -> Any:
        """Numbers that sum up a curve on the response's scale: a row for each curve and `quantity`.

        Where a quantity may not exist, as a crossing may not, the column `probability` says how
        likely it is to, and the estimate and interval are given that it does.

        Args:
            what: "auc", "average", "max", "min", "time_of_max", "time_of_min", "max_slope",
                "time_of_max_slope", "min_slope", "time_of_min_slope", a `Crossing`, a `TimeIn`, or
                a function `(time, curves)` that reduces the last axis; or a list of those, or a
                dictionary that names them.
            over: The first and last time of the window; by default, the fitted range.
            given: Observations of other subjects, whose curves are summed up instead.
            by: As for `mean`. The rows are then the population's average for each level.
            at: As for `mean`. `at={}` gives the average of the whole population.
            contrast: True for each level less the reference, and "ratio" for each over it. The
                levels are those of the first covariate in `by`.
            reference: By default, the first level.
            summary: With `by` or `at`, "sd" gives the spread between subjects, and not their
                average.
        """
        asked, prob = quantities(what), checks.probability(prob)
        groups = None if by is None and at is None else asked_groups(self._posterior, by, at)
        compared = Contrast.of(groups, contrast, reference)
        is_sd = checks.one_of("summary", summary, ("mean", "sd")) == "sd"
        if is_sd and not groups:
            raise ValueError("summary='sd' is of a population. Add by=, or at={} for everyone.")
        if groups and given is not None:
            raise ValueError("by= and at= describe the population, so they cannot go with given=.")
        time = window(self._posterior, over, for_shapes=True)

        def answer(selected: Posterior) -> Answer:
            if groups is None:
                return derive.for_curves(selected, asked, time, given, prob, draws)
            return derive.for_groups(selected, asked, time, groups, compared, is_sd, prob)

        table = self._answer(outcome, answer, draws)
        table = of_cohort(self._posterior, table) if groups else table
        if draws or contrast == "ratio":
            return table
        coding = self._posterior.records.coding
        return derive.with_dates(table, asked, coding, bool(contrast) or is_sd)

    def centiles(
        self,
        centiles: Any = USUAL_CENTILES,
        *,
        time: Any = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """Reference curves for a new subject's value, noise included: one for each `centile`.

        `centiles` are in percent, and `by` and `at` are as for `mean`. The band is the doubt about
        where the centile lies. With `derivative=1` they are of the slope of a subject's curve, per
        unit of time (per day, for dates) and without noise.
        """
        table = partial(
            velocity_centiles if tables.check_derivative(derivative) else charts.centiles,
            levels=charts.check_centiles(centiles),
            time=self._posterior.times(time),
            groups=asked_groups(self._posterior, by, at),
            prob=checks.probability(prob),
            simultaneous=simultaneous,
        )
        return of_cohort(self._posterior, self._by_outcome(outcome, table))

    def centile_of(
        self, rows: Any, *, given: Any = None, prob: float = 0.95, outcome: str | None = None
    ) -> pd.DataFrame:
        """Where each row's value lies, from 0 to 100, among subjects with the row's covariates.

        Args:
            rows: A table of times and values. A covariate that it lacks is the fitted subject's of
                that id, or else is averaged over.
            given: Observations of the same subjects. Each value is then placed among those to be
                expected after that subject's earlier ones here. It may be `rows` itself.
        """
        table = partial(charts.centile_of, rows=rows, given=given, prob=checks.probability(prob))
        return self._by_outcome(outcome, table)

    def impute(
        self,
        time: Any,
        m: int = 20,
        *,
        delta: Any = None,
        seed: int | None = None,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """`m` completed copies of the fitted table in one, with columns `imputation` and `imputed`.

        Recorded rows stay as they are, and every curve gains a row at each `time` that it lacks.
        Missing values are drawn, noise included, as if they were missing at random. With an
        endpoint, they are drawn given that too, and as if no event had ended a curve.

        Args:
            delta: Added to the values that are imputed after a curve's last record: a number, or
                one by level, as `{"arm": {"drug": 5}}`. For binary, ordinal and count values it is
                added to the predictor. With several outcomes, use `{outcome: delta}`.
            seed: By default, the fit's. With one seed, tables differ only by their `delta`.
        """
        outcomes = [result.posterior for result in self._outcomes(outcome).values()]
        seed = self._result.settings.seed if seed is None else checks.whole("seed", seed, 0)
        times, count = self._posterior.times(time), checks.whole("m", m, 1)
        return impute(outcomes, times, count, delta, int(seed or 0))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tidy tables by name, as `nemo-jax fit` writes them."""
        by_name = {
            "summary": self.summary().reset_index(),
            "mean": self.mean(),
            "loadings": self.loadings(),
            "scores": self.scores(),
            "variance_explained": self.variance_explained(),
        }
        if any(selected.family.is_gaussian for selected in self._posterior.outcomes):
            by_name |= {"noise": self.noise(), "outliers": self.outliers()}
        if self._posterior.setup.units[1:] and self._posterior.factors:
            by_name["between_share"] = self.between_share()
        if self._posterior.has_several:
            by_name["outcome_shares"] = self.outcome_shares()
        if names := overview.effect_names(self._posterior):
            by_name |= {f"effect_{name}": self.effect(name) for name in names}
            by_name["effects"] = self._effects_table()
        for name in overview.grouping(self._posterior):
            by_name[f"mean_by_{name}"] = self.mean(by=name, scale="response")
        for name in self._posterior.bending:
            values = Groups.of(self._posterior.records).labels(
                name, overview.across(self._posterior, name)
            )
            by_name[f"mean_against_{name}"] = self.mean(at={name: values}, scale="response")
        if classes := distinct_classes(self):
            by_name |= {
                "class_shares": classes.shares(),
                "class_means": classes.mean(scale="response"),
                "class_membership": classes.membership(),
            }
        return by_name | self._endpoint_tables(overview.grouping(self._posterior))

    def _effects_table(self) -> pd.DataFrame:
        return self._by_outcome(None, overview.effects_table)
