"""An event in the population: who is still free of it, who has had each cause, and their curves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from nemo_jax._answers.answer import Answer
from nemo_jax._answers.contrast import Contrast
from nemo_jax._answers.groups import Groups
from nemo_jax._answers.population import Population
from nemo_jax._curves.mesh import ROUND_OFF
from nemo_jax._draws import bands
from nemo_jax._errors import DataError
from nemo_jax._posterior.endpoint import edges_of
from nemo_jax._posterior.hazard import HazardDraws
from nemo_jax._posterior.limits import MOST_TIMES, check_count, check_memory, check_table
from nemo_jax._posterior.posterior import Posterior, units
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS
from nemo_jax._posterior.tables import apart, band_of, time_table
from nemo_jax._table.cells.scales import word
from nemo_jax._table.phrases import some

# That stand for a population. With a Fibonacci number, the golden ratio spreads them best. If log
# hazards have an sd of 3, even from a lognormal covariate, survival is within 0.004 of its average.
MEMBERS = 610
NUMBERS_AT_ONCE = 1_000_000  # of draws × times × members, which then stay in the cache


def follow_up_times(posterior: Posterior, time: Any, name: str = "time") -> np.ndarray:
    """The user's times as numbers, none after the end of follow-up; by default, the intervals'."""
    edges = edges_of(posterior)
    if time is None:
        return edges
    check_count("times", np.size(time), MOST_TIMES)
    asked = posterior.records.coding.encode_time(time)
    if not asked.size or np.isnan(asked).any():
        raise DataError(f"{name} must be one or more times, not {time!r}.")
    if (late := asked[asked > edges[-1] + ROUND_OFF * np.ptp(edges)]).size:
        raise DataError(
            f"{name} = {posterior.time_label(late[0])} is after the longest follow-up, which ended "
            f"at {posterior.time_label(edges[-1])}. Nothing is known of the hazard from then on."
        )
    return asked


def while_followed(posterior: Posterior, time: Any) -> np.ndarray:
    """As `follow_up_times`, but by default the grid's."""
    grid = posterior.times(None)
    return grid[grid <= edges_of(posterior)[-1]] if time is None else follow_up_times(posterior, time)


def cause_numbers(posterior: Posterior, cause: Any) -> list[int]:
    """From 0, of the user's cause or list of them; by default, of all."""
    causes = posterior.records.coding.causes
    if cause is None:
        return list(range(len(causes)))
    known = [word(label).removesuffix(".0") for label in causes]
    asked = [word(x).removesuffix(".0") for x in np.atleast_1d(np.array(cause, object))]
    if not asked or not set(asked) <= set(known):
        raise ValueError(f"cause must be among the event's, {some(list(causes))}; got {cause!r}.")
    return list(dict.fromkeys(map(known.index, asked)))


class Members(NamedTuple):
    """Subjects who are spread evenly over a population's scores and covariates."""

    draws: HazardDraws
    deviations: Float[np.ndarray, "draw factor member"]
    centred: Float[np.ndarray, "member column"]

    @classmethod
    def of(cls, posterior: Posterior, draws: HazardDraws, covariates: np.ndarray) -> "Members":
        """The lattice's best two coordinates go to the covariates and to the riskiest scores."""
        centred = posterior.centred(covariates[units(posterior.owners, "subject")])
        factors, place = draws.loadings.shape[-1], np.arange(MEMBERS) + 0.5
        # The roots of numbers that are one more than a square have no near fractions in common.
        turns = np.r_[(1 + 5**0.5) / 2, 1 / MEMBERS, np.sqrt(1 + np.arange(1, 4 * factors, 4) ** 2)]
        of_rows, *of_scores = (np.outer(turns, place) % 1)[: 1 + factors]
        normals = ndtri(np.reshape(of_scores, (factors, MEMBERS)))
        normals -= normals.mean(1, keepdims=True)
        normals = np.linalg.solve(np.linalg.cholesky(normals @ normals.T / MEMBERS), normals)
        axes = np.linalg.eigh(draws.loadings.mT @ draws.loadings)[1][..., ::-1]
        order = np.lexsort([*centred.T, centred @ draws.effects.mean((0, 1))])
        rank = (of_rows.argsort().argsort() + 0.5) / MEMBERS
        return cls(draws, axes @ normals, centred[order[(rank * order.size).astype(int)]])

    def incidence(self, time: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Some draws at a time, with their (draw, cause, time, member) chances."""
        draws, start, rng = self.draws, self.draws.setup.edges[0], np.random.default_rng(0)
        hazards = draws.hazards(self.deviations, self.centred, np.zeros(MEMBERS, bool), rng)
        step = max(NUMBERS_AT_ONCE // (MEMBERS * max(time.size, draws.setup.points)), 1)
        for first in range(0, len(hazards), step):
            own = slice(first, first + step)
            yield own, draws.incidence(hazards[own].astype(np.float32), start, time)


def shares(
    posterior: Posterior,
    time: np.ndarray,
    groups: Groups,
    causes: list[int] | None,
    contrast: Contrast | None,
    prob: float,
    simultaneous: bool,
) -> Answer:
    """Of those who have had each of these causes; or without any, of those who are still free."""
    check_table(time.size * len(groups.cells) * len(causes or [0]), CONDITIONED_DRAWS)
    check_memory(time.size, 8 * MEMBERS)
    hazard, by_group = HazardDraws.of(posterior, CONDITIONED_DRAWS), []
    for covariates in groups.covariates():
        parts = Members.of(posterior, hazard, covariates).incidence(time)
        by_group.append(np.concatenate([chances.mean(-1, float) for _, chances in parts]))
    draws, columns, limits = np.stack(by_group, -1), groups.columns, (0.0, 1.0)
    draws = (1 - draws.sum(1, keepdims=True)).clip(0) if causes is None else draws[:, causes]
    if contrast:
        draws, columns = contrast.between(draws, -1), contrast.columns
        limits = (0, np.inf) if contrast.is_ratio else (-1, 1)
    count, labels = draws.shape[-1], np.array(posterior.records.coding.causes, object)
    if causes is not None and labels.size > 1:
        name = apart("cause", [posterior.spec.time, *(name for name, _ in columns)])
        columns = [(x, np.tile(values, len(causes))) for x, values in columns]
        columns = [(name, labels[causes].repeat(count)), *columns]
    draws = np.moveaxis(draws, 1, 2).reshape(len(draws), time.size, -1)
    band = bands.Band(*np.clip(band_of(draws, prob, simultaneous), *limits))
    table = time_table(posterior, time, band, *columns)
    return Answer(table, draws.mT.reshape(len(draws), -1), posterior.draw_numbers(CONDITIONED_DRAWS))


def mean_of_free(
    posterior: Posterior, time: np.ndarray, covariates: np.ndarray, response: bool
) -> Float[np.ndarray, "draw time"]:
    """The cohort's mean, plus what its members gain when weighted by their chance of being free."""
    population = Population(posterior, time, most_draws=CONDITIONED_DRAWS)
    members = Members.of(posterior, HazardDraws.of(posterior, CONDITIONED_DRAWS), covariates)
    mean = (population.mean_response if response else population.mean_predictor)(covariates)
    functions = population.functions.read(population.curves.mesh.reader(time))
    link = posterior.link_at(population.curves.link, time, False)
    for own, chances in members.incidence(time):
        free = (1 - chances.sum(1, float)).clip(1e-12)
        values = type(functions)(*(x[own] for x in functions))
        curves = values.curves(members.deviations[own], members.centred.T)
        if response:
            curves = np.moveaxis(link.take(own).mean(np.moveaxis(curves, -1, 0)), 0, -1)
        mean[own] += np.average(curves, -1, free) - curves.mean(-1)
    return mean
