"""Residuals, the paper's three posterior predictive checks, and that of the groups."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._draws import bands
from nemo_jax._posterior.group_checks import Group, by_group, of_new_subjects
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.rows import observations
from nemo_jax._posterior.subjects import Subjects, fitted_subjects
from nemo_jax._posterior.survival_checks import CELLS, survival_by_group
from nemo_jax._posterior.tables import Column, apart, frame_of, tidy
from nemo_jax._table import id_columns

DRAWS, MOST_BINS = 200, 16
MOST_SUBJECTS, MOST_ROWS = 3000, 200_000


@dataclass(frozen=True, eq=False)
class Checks:
    """The data beside data simulated from the fit, for the same subjects at the same times.

    All tables but the first have the `observed` statistic, the simulated ones' median, as
    `estimate`, their `lower` and `upper`, and `p_value`, the share of them above the observed one
    (ties count half). A censored value is replaced by one draw of what it may have been.

    Attributes:
        residuals: Each observation's `fitted` value and `residual`, and the time of its `bin`.
            With a transform or bounds, `transformed_fitted` and `transformed_residual` are on the
            predictor's scale.
        magnitude: Each subject's root mean square value.
        mean: The mean over subjects in each bin of time.
        eigenvalues: The leading eigenvalues of the pairwise complete covariance between bins.
        groups: The mean, sd and centiles in each bin, of all subjects and at each `level` of a
            `covariate`. Its simulations are of new subjects, and the others' of the fitted ones.
        survival: With an event, the Kaplan-Meier share that is free of it, in the same groups and
            beside new subjects too; with competing causes, the Aalen-Johansen share that has had
            each `cause`. Otherwise it has no rows.
    """

    residuals: pd.DataFrame
    magnitude: pd.DataFrame
    mean: pd.DataFrame
    eigenvalues: pd.DataFrame
    groups: pd.DataFrame
    survival: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        lines = [
            f"Root mean square residual: {np.sqrt((self.residuals['residual'] ** 2).mean()):.4g}"
        ]
        tables = {name: getattr(self, name) for name in ("magnitude", "mean", "eigenvalues")}
        tables |= {f"groups, {x}": own for x, own in self.groups.groupby("statistic", sort=False)}
        if len(self.survival):
            tables["survival"] = self.survival
        for name, table in tables.items():
            lines.append(
                f"{name}: {is_inside(table).sum()} of {len(table)} observed values lie in their "
                "predictive intervals"
            )
        return "\n".join(lines)


def is_inside(table: pd.DataFrame) -> pd.Series:
    """Whether each of a check's observed statistics lies in its interval."""
    return table["observed"].between(table["lower"], table["upper"])


def _bins(posterior: Posterior, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's bin and the bins' mean times: the times themselves if subjects share them."""
    setup = posterior.setup
    if setup.merged and setup.coverage > 0.5:
        distinct, index = np.unique(time, return_inverse=True)
        return index, distinct
    edges = np.unique(np.quantile(time, np.linspace(0, 1, MOST_BINS + 1)[1:-1]))
    index = np.unique(np.searchsorted(edges, time), return_inverse=True)[1]
    return index, np.bincount(index, time) / np.bincount(index)


def _eigenvalues(cells: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    seen = ~np.isnan(cells)
    centred = np.where(seen, cells - np.nanmean(cells, 0), 0) * np.sqrt(weights)
    covariance = centred.T @ centred / np.maximum(seen.T.astype(float) @ seen - 1, 1)
    return np.linalg.eigvalsh(covariance)[::-1][:count]


def _chosen(posterior: Posterior, rng: np.random.Generator) -> np.ndarray:
    records = posterior.records
    order = rng.permutation(len(records.subjects))[:MOST_SUBJECTS]
    sizes = np.bincount(
        records.subject[~np.isnan(posterior.values)], minlength=len(records.subjects)
    )
    return np.sort(order[np.cumsum(sizes[order]) - sizes[order] < MOST_ROWS])


def checked_rows(posterior: Posterior) -> np.ndarray:
    """The place in the records of each row of `Checks.residuals`."""
    chosen = _chosen(posterior, np.random.default_rng(0))
    return np.flatnonzero(np.isin(posterior.records.subject, chosen) & ~np.isnan(posterior.values))


def _sampled(posterior: Posterior, rng: np.random.Generator) -> Subjects:
    """A bounded number of subjects, at their observed rows."""
    return fitted_subjects(posterior).only(_chosen(posterior, rng))


def _compared(index: list[Column], statistics: Any, prob: float) -> pd.DataFrame:
    """From the data's statistics, and then each simulation's."""
    observed, replicated = statistics[0], np.stack(statistics[1:])
    band = bands.pointwise(replicated, prob)._replace(estimate=np.median(replicated, 0))
    index = [(apart(name, ["p_value"]), labels) for name, labels in index]
    result = tidy([*index, ("observed", observed)], band)
    return result.assign(p_value=(np.sign(replicated - observed).mean(0) + 1) / 2)


def check_survival(posterior: Posterior, prob: float, groups: Sequence[Group]) -> pd.DataFrame:
    cells, shares = pd.DataFrame(columns=CELLS), np.empty((DRAWS, 0))
    if posterior.setup.has_event and not posterior.is_retired:
        scored, rng = posterior.with_scores(DRAWS), np.random.default_rng(0)
        curves = np.flatnonzero(np.isin(scored.owners, scored.owners[_chosen(scored, rng)]))
        subjects = fitted_subjects(scored).only(curves)
        cells, shares = survival_by_group(scored, subjects, curves, groups, rng, DRAWS)
    if len(posterior.records.coding.causes) == 1:
        del cells["cause"]
    times = posterior.records.coding.decode_time(cells.pop("time").to_numpy(float))
    index = [(posterior.spec.time, times), *((str(x), own.to_numpy()) for x, own in cells.items())]
    return _compared(index, shares, prob)


def check(posterior: Posterior, prob: float, groups: Sequence[Group]) -> Checks:
    spec, records, rng = posterior.spec, posterior.records, np.random.default_rng(0)
    back, scored = posterior.curves().link.stated, posterior.with_scores(DRAWS)
    subjects = _sampled(scored, rng)
    parts = []
    for predictor, batch in predictions(scored, subjects, DRAWS):
        link, [latent] = predictor.latent(batch)
        link = predictor.shaped(link, batch)
        simulated = observations(rng, link, latent)
        value, fitted = batch.rows["value"].to_numpy(), link.estimate(link.mean(latent))
        # Residuals are drawn about the mean curve, or its error would pass for wider noise.
        seen, near = (
            np.atleast_2d(link.complete(rng, value, curve))[0]
            for curve in (latent, np.broadcast_to(latent.mean(0), latent.shape))
        )
        index, centre = batch.rows.index.to_numpy(), latent.mean(0)
        parts.append(
            (index, back(seen), fitted, back(near) - fitted, centre, near - centre, simulated)
        )
    rows, seen, fitted, residual, *transformed, simulated = (
        np.concatenate(column, -1) for column in zip(*parts, strict=True)
    )
    values = np.concatenate([seen[None], simulated])  # the data, then each simulation
    members, subject = np.unique(records.subject[rows], return_inverse=True)
    index, centres = _bins(posterior, records.time[rows])
    times = records.coding.decode_time(centres)

    def means(group: np.ndarray, by_row: np.ndarray, size: int = 0) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.bincount(group, by_row, size) / np.bincount(group, minlength=size)

    table = partial(_compared, prob=prob)
    new = of_new_subjects(scored, subjects, rng, DRAWS).loc[rows].to_numpy().T
    cells, statistics = by_group(np.vstack([seen, new]), records.subject[rows], index, groups)
    of_cells = [(name, cells[name].to_numpy()) for name in ("covariate", "level", "statistic")]
    of_cells.insert(0, (spec.time, times[cells["bin"].to_numpy(int)]))
    cell, shape = subject * centres.size + index, (members.size, centres.size)
    count, weights = min(max(posterior.factors, 1), centres.size), trapezoid(centres)
    residuals = [
        *id_columns(records, spec._schema, records.subject[rows]).items(),
        (spec.time, records.coding.decode_time(records.time[rows])),
        ("bin", times[index]),
        ("fitted", fitted),
        ("residual", residual),
    ]
    if posterior.setup.scale_title:
        residuals += zip(("transformed_fitted", "transformed_residual"), transformed, strict=True)
    return Checks(
        residuals=frame_of(residuals).set_axis(rows).sort_index().reset_index(drop=True),
        magnitude=table(
            [(spec._schema.subject_name, records.subjects[members])],
            [np.sqrt(means(subject, residuals**2)) for residuals in values],
        ),
        mean=table([(spec.time, times)], [means(index, residuals) for residuals in values]),
        eigenvalues=table(
            [("rank", np.arange(1, count + 1))],
            [
                _eigenvalues(
                    means(cell, residuals, shape[0] * shape[1]).reshape(shape), weights, count
                )
                for residuals in values
            ],
        ),
        groups=table(of_cells, statistics),
    )
