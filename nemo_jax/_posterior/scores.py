"""Tables of the scores of fitted subjects, and of new ones."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nemo_jax._draws import bands
from nemo_jax._posterior.components import Projection, components
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.posterior import Posterior, units
from nemo_jax._posterior.predictor import Predictor
from nemo_jax._posterior.subjects import given_subjects, read_given
from nemo_jax._posterior.tables import band_of, tidy
from nemo_jax._spec import checks
from nemo_jax._table import Records, cluster_column, id_columns

FEW_DRAWS = 200  # below which intervals for thinned scores use the normal approximation
_SUBJECTS_AT_ONCE = 2000


def fitted_scores(posterior: Posterior, level: str, prob: float) -> pd.DataFrame:
    """Of the fitted units at a level."""
    at_level, parts = components(posterior).level(level), []
    curves = posterior.curves_for(level)
    for first in range(0, curves.size, _SUBJECTS_AT_ONCE):
        draws = pooled(at_level.scores[:, :, curves[first : first + _SUBJECTS_AT_ONCE]])
        if posterior.thinned and len(draws) < FEW_DRAWS:
            mean = draws.mean(0, dtype=float)
            width = ndtri((1 + checks.probability(prob)) / 2) * draws.std(0, ddof=1)
            parts.append(bands.Band(mean, mean - width, mean + width))
        else:
            parts.append(band_of(draws, prob, False))
    return _score_table(at_level, posterior.records, curves, level, parts)


def given_scores(
    posterior: Posterior, given: Any, levels: list[str], prob: float
) -> dict[str, pd.DataFrame]:
    """At each level, of the subjects in a table, from its rows alone."""
    posterior = posterior.with_scores()
    records = read_given(posterior, given)
    subjects = given_subjects(posterior, records)
    predictor = Predictor(posterior.as_modelled, stored=False, times=subjects.times)
    parts: dict[str, list[bands.Band]] = {level: [] for level in levels}
    shown = components(posterior)
    projection = None if shown is posterior else Projection.of(posterior)
    for batch in predictor.batches(subjects, np.arange(subjects.owner.size)):
        found = predictor.conditioned(batch)
        deviations = predictor.scores(batch, found).deviations
        draws = deviations + predictor.explained(batch)
        if projection is not None:
            paths = [x.grid_paths(found.deviations) for x in predictor.outcomes]
            centred = posterior.centred(batch.covariates)
            last = projection.scores(predictor.pick, deviations, paths, centred)
            draws = np.concatenate([draws[:, : projection.own.start], last], 1)
        for level, pieces in parts.items():
            level_draws = draws.mT[:, units(batch.owner, level), shown.levels[level]]
            pieces.append(band_of(level_draws, prob, False))
    return {
        level: _score_table(
            shown.level(level), records[0], units(subjects.owner, level), level, pieces
        )
        for level, pieces in parts.items()
    }


def _score_table(
    posterior: Posterior, records: Records, curves: np.ndarray, level: str, parts: list[bands.Band]
) -> pd.DataFrame:
    spec, factors = posterior.spec, posterior.draws["factor"].to_numpy()
    schema, rows = spec._schema, np.repeat(curves, factors.size)
    ids = id_columns(records, schema, rows) | cluster_column(records, rows)
    names = {"cluster": schema.cluster_ids, "subject": schema.subject_ids, "visit": schema.ids}
    index = [(name, ids[name]) for name in names[level]]
    band = bands.Band(*map(np.concatenate, zip(*parts, strict=True)))
    return tidy([*index, ("factor", np.tile(factors, curves.size))], band)
