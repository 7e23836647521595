"""The tables of a fit's subgroups."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._answers import odds
from nemo_jax._answers.answer import Answer, captioned, labelled_draws, of_cohort
from nemo_jax._answers.class_curves import ClassCurves
from nemo_jax._answers.description import Description
from nemo_jax._answers.means import Means, is_response
from nemo_jax._answers.population import Part
from nemo_jax._draws import bands
from nemo_jax._errors import DataError, warn_caller
from nemo_jax._posterior.distributions.learnt import draw_places
from nemo_jax._posterior.population.evidence import Evidence
from nemo_jax._posterior.population.subgroups import (
    LEAST_MEMBERS,
    MOST_CLASSES,
    SUBJECTS_A_CLASS,
    Candidate,
)
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.subjects import Subjects, fitted_subjects, given_subjects, read_given
from nemo_jax._posterior.tables import band_of, tidy
from nemo_jax._spec import checks
from nemo_jax._table import id_columns
from nemo_jax._table.phrases import count as counted
from nemo_jax._threads import serial_blas

# Of a subject, under a link. With fewer, its likelihood is too far from normal for a mixture.
FEW_VALUES = 15
ROWS_AT_ONCE, SUBJECTS_AT_ONCE = 100_000, 500


def obstacle(posterior: Posterior) -> str:
    """Why this fit's subjects cannot be put in classes, if they cannot."""
    values = sum(x.setup.observations for x in posterior.parts) / posterior.setup.subjects
    if posterior.is_retired:
        return "This fit's autoregressive noise has been replaced. Fit it again."
    if not any(x.family.is_gaussian for x in posterior.outcomes) and values < FEW_VALUES:
        return (
            f"Binary, ordinal and count values need {FEW_VALUES} a subject to show classes, and "
            f"these subjects have {values:.1f}. A score of many points can be fitted as Gaussian."
        )
    return ""


class Subgroups:
    """What `Classes` has besides its plots."""

    @serial_blas()
    def __init__(self, fit: Description, count: int | str):
        self._fit, posterior = fit, fit._posterior
        if reason := obstacle(posterior):
            raise DataError(reason)
        assert posterior.step is not None
        self._posterior, self._step = posterior, posterior.step
        self._is_chosen = isinstance(count, str) and count == "auto"
        if self._is_chosen:
            self._found = self._step.subgroups.chosen
        else:
            self._found = self._of_count(checks.whole("count, unless 'auto',", count, 1))

    def _of_count(self, count: int) -> Candidate:
        search = self._step.subgroups
        if count > search.most:
            raise DataError(
                f"{count} classes are too many: {self._limit}. Give a count of at most "
                f"{search.most}, or leave it out."
            )
        found = search.of(count)
        if (members := found.smallest * search.data.units) < LEAST_MEMBERS / 2 and count > 1:
            raise DataError(
                f"These subjects cannot bear {count} classes: the smallest would have "
                f"{members:.1f} members. Give a smaller count, or leave it out, which gives "
                f"{search.chosen.count}."
            )
        if not found.is_distinct:
            warn_caller(
                f"These {count} classes are not distinct, so they are slices of a continuum or a "
                "few outliers, and not subgroups. Their bands are rough. The evidence says why."
            )
        return found

    @property
    def _limit(self) -> str:
        """What sets the most classes that there can be."""
        search = self._step.subgroups
        if not search.size:
            return "the fit has no factors between subjects"
        if search.most == MOST_CLASSES:
            return f"no more than {MOST_CLASSES} are fitted"
        return f"there are {search.data.units:,} subjects, and a class needs {SUBJECTS_A_CLASS}"

    @property
    def count(self) -> int:
        """The number of classes. With 1, the data show no subgroups."""
        return self._found.count

    @cached_property
    def _curves(self) -> ClassCurves:
        return ClassCurves(self._posterior, self._found)

    @property
    def _numbers(self) -> np.ndarray:
        return np.arange(1, self.count + 1)

    @serial_blas()
    def shares(self, *, prob: float = 0.95, simultaneous: bool = False, draws: bool = False) -> Any:
        """Each `class`'s share of the population."""
        shares = self._found.draws.shares
        shares = shares[draw_places(len(shares), self._posterior, None)]
        table = tidy([("class", self._numbers)], band_of(shares, prob, simultaneous))
        table.iloc[:, 1:] = table.iloc[:, 1:].clip(0, 1)
        answer = Answer(table, shares)
        return labelled_draws(self._posterior, answer) if checks.flag("draws", draws) else table

    def mean(
        self,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        scale: str | None = None,
        outcome: str | None = None,
        draws: bool = False,
    ) -> Any:
        """Each `class`'s mean curve, over the fitted subjects' covariates. See `Fit.mean`."""
        means = Means(self._posterior.times(time), prob, simultaneous, derivative, scale)

        def answer(selected: Posterior) -> Answer:
            if self.count > 1 and not selected.family.is_gaussian and is_response(selected, scale):
                return means.of_draws(
                    *self._curves.of_members(selected, means), ("class", self._numbers)
                )
            parts: list[Part | None] = [None]  # One class is the population.
            if self.count > 1:
                parts = [partial(self._curves.functions, selected, k) for k in range(self.count)]
            groups = ((part, selected.records.covariates) for part in parts)
            return means.of_parts(selected, groups, ("class", self._numbers))

        return of_cohort(self._posterior, self._fit._answer(outcome, answer, draws))

    @serial_blas()
    def membership(self, *, given: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """For each subject and `class`, the probability that it belongs there.

        With `given`, a table of observations, the subjects are that table's, and only its rows are
        read.
        """
        one, prob = self._step.sample.evidence.posterior, checks.probability(prob)
        if given is None:
            records, subjects = one.records, fitted_subjects(one).as_new()
        else:
            sources = read_given(one, given, [one.records])
            records, subjects = sources[0], given_subjects(one, sources)
        parts = [
            (curves, bands.pointwise(chances, prob))
            for curves, chances in self._chances(subjects, are_fitted=given is None)
        ]
        curves = np.concatenate([curves for curves, _ in parts])
        band = np.concatenate([band for _, band in parts], -1).mT[:, curves.argsort()]
        schema = self._posterior.spec._schema
        ids = id_columns(records, schema, np.sort(curves).repeat(self.count))
        index = [(name, ids[name]) for name in schema.subject_ids]
        return tidy([*index, ("class", np.tile(self._numbers, curves.size))], bands.Band(*band))

    def likeliest(self, *, given: Any = None) -> pd.DataFrame:
        """A row for each subject, with its likeliest `class` and the `probability` of that.

        An analysis that takes these as known is too sure. `predictors` allows for the doubt.
        """
        table = self.membership(given=given).iloc[:, :-2]
        best = table["estimate"].to_numpy().reshape(-1, self.count).argmax(1)
        rows = table.iloc[best + self.count * np.arange(best.size)]
        return rows.rename(columns={"estimate": "probability"}).reset_index(drop=True)

    def _chances(
        self, subjects: Subjects, are_fitted: bool
    ) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "draw class subject"]]]:
        """Some subjects at a time, with a curve of each."""
        step, everyone = self._step, np.arange(subjects.owner.size)
        for members, batch in subjects.whole_clusters(everyone, ROWS_AT_ONCE, 1):
            evidence = Evidence(
                step.sample.evidence.posterior, batch, batch.owner, members if are_fitted else None
            )
            data, curves = step.read(evidence).of_scores(step.subgroups.size)
            design = step.design(batch.covariates[curves])
            for some in np.array_split(np.arange(curves.size), -(-curves.size // SUBJECTS_AT_ONCE)):
                within = self._found.draws.within(data.take(some), design[:, some])
                yield members[curves[some]], within.members(None)

    @serial_blas()
    def predictors(self, names: Any, *, data: Any = None, prob: float = 0.95) -> Any:
        """The odds ratios of each `class` against the first, for each `term` with the others held.

        They allow for the doubt about membership. A number's is for one unit, and a category's is
        against its first level.

        Args:
            names: Columns that are fixed for a subject, whether or not they are in the model.
            data: A table with those columns and the ids, in place of the fitted one. A saved fit
                keeps only the model's columns, so after `load` any other needs this.
        """
        if self.count == 1:
            raise DataError("There is one class, so there is no membership to predict.")
        posterior, search, evidence = (
            self._posterior,
            self._step.subgroups,
            self._step.sample.evidence,
        )
        assert evidence.fitted is not None
        design = odds.Design.of(posterior, names, data)
        curves = evidence.fitted[np.unique(evidence.rank, return_index=True)[1]]
        known = np.flatnonzero(design.is_known[posterior.owners[curves]])
        found, curves = self._found.draws, curves[known]
        within = found.within(search.data.take(known), search.design[:, known])
        clusters = posterior.records.clusters
        log_odds = odds.log_odds_ratios(
            within.log_evidence - np.log(found.shares + 1e-300)[..., None],
            design.values[posterior.owners[curves]],
            pd.factorize(curves if clusters is None else clusters.of_curve[curves])[0],
        )
        band = bands.pointwise(log_odds, checks.probability(prob))
        band = band._replace(estimate=np.median(log_odds, 0))
        index = [
            ("class", self._numbers[1:].repeat(len(design.terms))),
            ("term", np.tile(np.array(design.terms, object), self.count - 1)),
        ]
        caption = f"Odds ratios of a class against class 1, where {'; '.join(design.against)}."
        if lacking := int((~design.is_known).sum()):
            caption += (
                f" {counted(lacking, 'subject lacks', 'subjects lack')} a value, and had no part."
            )
        return captioned(tidy(index, bands.Band(*np.exp(band))), caption)

    @serial_blas()
    def evidence(self) -> pd.DataFrame:
        """A row for each `count` tried. The `chosen` has the lowest `bic` of the `distinct`.

        Classes are distinct if their `separation`, the probability of a dip in the density between
        every two, is at least 0.9; if every two fit better than any density with one mode, by
        the log likelihood `over_unimodal`; and if the `smallest` share is more than a few
        outliers'. `entropy` says how sure membership is, from 0 to 1.
        """
        search = self._step.subgroups
        tried = [search.of(count + 1) for count in range(max(len(search.tried), self.count))]
        names = "count", "parameters", "bic", "entropy", "smallest", "separation", "over_unimodal"
        table = pd.DataFrame({name: [getattr(x, name) for x in tried] for name in names})
        return table.assign(
            bic=table["bic"] - table["bic"][0],
            distinct=[x.is_distinct for x in tried],
            chosen=[x is search.chosen for x in tried],
        )

    def __repr__(self) -> str:
        search = self._step.subgroups
        if self.count == 1 and search.most == 1:
            return f"One class, and no more could be tried: {self._limit}."
        if not self._is_chosen:
            how = "as asked" + ", and not distinct" * (not self._found.is_distinct)
        else:
            how = "chosen from the data" + ", by a close call" * search.is_close
        if self.count == 1:
            return f"One class ({how})" + ": no distinct subgroups show." * self._is_chosen
        lines = (
            f"Class {number}: {share:.1%} of the population ({lower:.1%} to {upper:.1%})"
            for number, share, lower, upper in self.shares().itertuples(index=False)
        )
        return "\n".join(
            [f"{self.count} classes ({how}); entropy {self._found.entropy:.2f}", *lines]
        )


def distinct_classes(fit: Description) -> Subgroups | None:
    """Those that are shown unasked. A fit that takes its population as normal has none."""
    if obstacle(fit._posterior) or not fit._posterior.setup.learns_population:
        return None
    found = Subgroups(fit, "auto")
    return found if found.count > 1 else None
