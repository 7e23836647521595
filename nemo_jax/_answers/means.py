"""Mean curves: of the population, of groups, and of the fitted clusters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from nemo_jax._answers.answer import Answer, curves_answer
from nemo_jax._answers.at_risk import Followed
from nemo_jax._answers.groups import Groups
from nemo_jax._answers.population import Part, Population
from nemo_jax._answers.survival import mean_of_free
from nemo_jax._core.predictor import Functions
from nemo_jax._posterior.clusters import stored_deviations
from nemo_jax._posterior.curves import Curves
from nemo_jax._posterior.limits import MOST_GROUPS, check_count, check_table
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS
from nemo_jax._posterior.tables import Column, check_derivative
from nemo_jax._spec import checks
from nemo_jax._table import cluster_column

Covariates = Float[np.ndarray, "curve column"]


def is_response(posterior: Posterior, scale: str | None) -> bool:
    scale = posterior.default_scale if scale is None else scale
    return checks.one_of("scale", scale, ("link", "response")) == "response"


class Means:
    """The arguments that all kinds of mean take."""

    def __init__(
        self, time: np.ndarray, prob: float, simultaneous: bool, derivative: int, scale: str | None
    ):
        self.time, self.prob, self.simultaneous = time, prob, simultaneous
        self.derivative, self.scale = check_derivative(derivative), scale

    def of_groups(self, posterior: Posterior, groups: Groups, of_sample: bool) -> Answer:
        check_table(self.time.size * len(groups.cells), posterior.size)
        whole = Population(posterior, self.time, derivative=self.derivative, of_sample=of_sample)
        return self._answer(posterior, ((whole, x) for x in groups.covariates()), groups.columns)

    def of_free(self, posterior: Posterior, groups: Groups) -> Answer:
        """Among those who are still free of the event."""
        check_table(self.time.size * len(groups.cells), CONDITIONED_DRAWS)
        response = is_response(posterior, self.scale) or posterior.is_linear
        followed = Followed(posterior)
        means = [mean_of_free(followed, self.time, x, response) for x in followed.members(groups)]
        answer = curves_answer(
            posterior,
            self.time,
            np.stack(means, -1),
            self.prob,
            self.simultaneous,
            groups.columns,
            response,
        )
        return answer._replace(numbers=followed.posterior.draw_numbers(followed.most))

    def of_parts(
        self, posterior: Posterior, parts: Iterator[tuple[Part | None, Covariates]], column: Column
    ) -> Answer:
        check_table(self.time.size * len(column[1]), posterior.size)
        population = partial(Population, posterior, self.time, derivative=self.derivative)
        return self._answer(posterior, ((population(part=x), y) for x, y in parts), [column])

    def of_clusters(self, posterior: Posterior, everyone: Groups) -> Answer:
        """With the covariates that are fixed for each, and everyone's others."""
        if everyone.by:
            raise ValueError(f"With by={posterior.spec.cluster!r}, at= takes one value of each.")
        posterior = posterior.with_scores()
        curves, own = posterior.curves_for("cluster"), Groups.of(posterior.records).variables
        check_count("groups", curves.size, MOST_GROUPS)
        columns = zip(
            posterior.records.coding.columns, posterior.setup.fixed_in_clusters, strict=True
        )
        names = {x.covariate for x, is_fixed in columns if is_fixed and not x.parts}

        def parts() -> Iterator[tuple[Part, Covariates]]:
            for number, curve in enumerate(curves):
                scores = stored_deviations(posterior, np.array([number]))[..., 0]
                [covariates] = everyone.where({x: own[x][0][curve] for x in names}).covariates()
                yield partial(_of_cluster, scores), covariates

        [column] = cluster_column(posterior.records, curves).items()
        answer = self.of_parts(posterior, parts(), column)
        return answer._replace(numbers=posterior.draw_numbers(None))

    def of_draws(
        self, posterior: Posterior, means: Float[np.ndarray, "draw time group"], column: Column
    ) -> Answer:
        """On the response's scale."""
        answer = curves_answer(
            posterior, self.time, means, self.prob, self.simultaneous, [column], True
        )
        return answer._replace(numbers=posterior.draw_numbers(len(means)))

    def _answer(
        self,
        posterior: Posterior,
        groups: Iterator[tuple[Population, Covariates]],
        columns: list[Column],
    ) -> Answer:
        response = is_response(posterior, self.scale) or posterior.is_linear
        mean = Population.mean_response if response else Population.mean_predictor
        means = np.stack([mean(*group) for group in groups], -1)
        return curves_answer(
            posterior, self.time, means, self.prob, self.simultaneous, columns, response
        )


def _of_cluster(scores: Float[np.ndarray, "draw factor"], curves: Curves) -> Functions:
    factors = scores.shape[1]
    return curves.about(sample=True).with_scores(
        slice(0, factors), scores, np.zeros((factors,) * 2)
    )


def is_by_cluster(posterior: Posterior, by: Any) -> bool:
    return by is not None and np.ravel(by).tolist() == [posterior.spec.cluster]
