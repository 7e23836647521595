"""An event in the population: who is still free of it, who has had each cause, and their curves."""

from typing import Any

import numpy as np
from jaxtyping import Float

from nemo_jax._answers.answer import Answer
from nemo_jax._answers.at_risk import MOST_SUBJECTS, Followed, Members
from nemo_jax._answers.contrast import Contrast
from nemo_jax._answers.groups import Groups
from nemo_jax._curves.mesh import ROUND_OFF
from nemo_jax._draws import bands
from nemo_jax._errors import DataError
from nemo_jax._posterior.curves import FunctionDraws
from nemo_jax._posterior.endpoint import edges_of
from nemo_jax._posterior.hazard import TINY
from nemo_jax._posterior.limits import MOST_TIMES, check_count, check_memory, check_table
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS
from nemo_jax._posterior.tables import apart, band_of, time_table
from nemo_jax._table.cells.scales import word
from nemo_jax._table.cells.text import as_text
from nemo_jax._table.phrases import some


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
    return (
        grid[grid <= edges_of(posterior)[-1]] if time is None else follow_up_times(posterior, time)
    )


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


def event_name(posterior: Posterior, causes: list[int] | None = None) -> str:
    """What text calls these causes; by default, all."""
    endpoint, labels = posterior.setup.endpoint, posterior.records.coding.causes
    assert endpoint is not None
    if len(labels) == 1:
        return endpoint.name
    names = " or ".join(as_text(labels[number]) for number in causes or range(len(labels)))
    return names if all(isinstance(x, str) for x in labels) else f"{endpoint.name} = {names}"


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
    followed, by_group = Followed(posterior), []
    check_memory(time.size, 8 * min(posterior.setup.subjects, MOST_SUBJECTS))
    for members in followed.members(groups):
        parts = [
            (chances @ members.shares[own, None, :, None].astype(chances.dtype))[..., 0]
            for own, _, chances in members.incidence(time)
        ]
        by_group.append(np.concatenate(parts, dtype=float).clip(0, 1))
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
    numbers = followed.posterior.draw_numbers(followed.most)
    return Answer(table, draws.mT.reshape(len(draws), -1), numbers)


def mean_of_free(
    followed: Followed, time: np.ndarray, members: Members, response: bool
) -> Float[np.ndarray, "draw time"]:
    """The members' curves, each weighted by its chance of being free of the event."""
    curves, means = followed.posterior.curves(followed.most, time), []
    functions, link = curves.at(time), followed.posterior.link_at(curves.link, time, False)
    sd = np.zeros_like(functions.mean)
    if curves.serial:  # which no event depends on
        sd = np.sqrt(curves.serial.variance(curves.mesh.reader(time)))
    for own, subjects, chances in members.incidence(time):
        values = FunctionDraws(*functions.take(own)).of_subjects(*subjects[:3])
        if response:
            values = np.moveaxis(link.take(own).average(np.moveaxis(values, -1, 0), sd[own]), 0, -1)
        free = (1 - chances.sum(1, float)).clip(TINY) * members.shares[own, None].clip(TINY)
        means.append(np.average(values, -1, free))
    return np.concatenate(means)
