"""How an endpoint goes with the curves, and what they predict of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._answers.predict import category_shares, evenly_spaced
from nemo_jax._curves.hazard import terms_of
from nemo_jax._curves.setup import EndpointSetup
from nemo_jax._draws import bands
from nemo_jax._posterior.components import components
from nemo_jax._posterior.convert import column_labels
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.endpoint import Endpoint, edges_of
from nemo_jax._posterior.hazard import HazardDraws
from nemo_jax._posterior.posterior import Posterior, end_to_end, units
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS, Predictor
from nemo_jax._posterior.subjects import Subjects, given_subjects, read_given
from nemo_jax._posterior.tables import Column, band_of, tidy, time_table
from nemo_jax._table import Records, id_columns

# A new subject's scores are searched for in each draw. Of draws × values × factors, this many take
# under half a second. Dense curves therefore get fewer draws, but enough for a 95% interval.
SEARCH_SIZE, FEWEST_DRAWS = 6e5, 250


def scale_name(endpoint: EndpointSetup) -> str:
    """What the endpoint's predictor is, and so what an association is a change in."""
    scale = endpoint.family.scale
    if endpoint.is_event:
        return f"the {scale} of {endpoint.name}"
    return f"{endpoint.name} ({scale} scale)" if scale else endpoint.name


def interval_weights(posterior: Posterior) -> Float[np.ndarray, "cause interval"]:
    """The share of each cause's events that came in each interval."""
    known, edges = posterior.records.endpoints, edges_of(posterior)
    assert known is not None
    numbers = range(1, len(posterior.records.coding.causes) + 1)
    places = ((np.searchsorted(edges, known.exit[known.value == x]) - 1).clip(0) for x in numbers)
    counts = np.array([np.bincount(x, minlength=edges.size)[: edges.size - 1] for x in places])
    counts = counts + ~counts.any(1, keepdims=True)  # This process's subjects may have had none.
    return counts / counts.sum(1, keepdims=True)


def _on_factors(posterior: Posterior) -> Float[np.ndarray, "draw cause factor"]:
    """Of a hazard that reads the curves, they are the averages over the events."""
    if not posterior.setup.has_hazard:
        return Endpoint.of(posterior).loadings[:, :1]
    weights, hazard = interval_weights(posterior), HazardDraws.of(posterior)
    loadings = hazard.loadings.reshape(posterior.size, *weights.shape, posterior.factors)
    for record in hazard.records:  # A higher curve raises its recorded values too.
        [reader, *_] = terms_of([record.setup]).readers[0]
        of_values = (reader @ record.curves.loadings)[:, None]
        loadings = loadings + record.coefficients[..., 0, None, None] * of_values
    return (loadings * weights[..., None]).sum(2)


def factor_terms(posterior: Posterior) -> tuple[list[str], Float[np.ndarray, "draw cause term"]]:
    """The factors, and then each covariate among subjects with the same scores."""
    posterior = components(posterior)
    loadings, labels = _on_factors(posterior), column_labels(posterior.records.coding)
    draws, counts = loadings[..., : posterior.levels["subject"].stop], posterior.counts
    terms = [f"cluster factor {k + 1}" for k in range(counts.get("cluster", 0))]
    terms += [f"factor {k + 1}" for k in range(counts["subject"])]
    if labels and posterior.setup.has_hazard:
        direct = pooled(posterior.draws["endpoint_direct"]) * interval_weights(posterior)[..., None]
        return terms + labels, np.dstack([draws, direct.sum(2)])
    if labels and posterior.setup.free_effects:
        direct = Endpoint.of(posterior).effects[:, :1] - loadings @ pooled(
            posterior.draws["slopes"]
        )
        return terms + labels, np.dstack([draws, direct[..., : len(labels)]])
    return terms, draws


def _cause_column(posterior: Posterior, each: int) -> list[Column]:
    """With competing causes, each one's label so many times."""
    causes = np.array(posterior.records.coding.causes, object)
    return [("cause", causes.repeat(each))] if causes.size > 1 else []


def association(posterior: Posterior, prob: float, simultaneous: bool) -> pd.DataFrame:
    terms, draws = factor_terms(posterior)
    index = [
        *_cause_column(posterior, len(terms)),
        ("term", np.array(terms * draws.shape[1], object)),
    ]
    return tidy(index, band_of(draws.reshape(len(draws), -1), prob, simultaneous))


def weight_function(
    posterior: Posterior, time: np.ndarray, prob: float, simultaneous: bool
) -> pd.DataFrame:
    """The w for which the scores' part of the predictor is ∫ w(t) × (curve - mean)(t) dt.

    Many functions give the same integrals. This is the smallest, which is a sum of the loadings.
    With several outcomes, their integrals add.
    """
    subjects, setup = components(posterior).level("subject"), posterior.setup
    loadings, quadrature = end_to_end(subjects.parts)
    loadings = np.concatenate(loadings)
    gram = setup.time.spread * loadings.mT * quadrature @ loadings
    multiples = np.linalg.solve(gram, _on_factors(subjects).mT)
    weights = subjects.loadings_at(time) @ multiples / setup.value.spread**2
    band = band_of(weights, prob, simultaneous)
    return time_table(posterior, time, band, *_cause_column(posterior, 1))


def conditioner(posterior: Posterior, subjects: Subjects) -> Predictor:
    """Stored scores have seen the endpoint, so all subjects' are drawn anew from their rows."""
    values = sum(part.setup.observations for part in posterior.parts) / posterior.setup.subjects
    affordable = int(SEARCH_SIZE / max(values * posterior.factors, 1))
    most = min(max(affordable, FEWEST_DRAWS), CONDITIONED_DRAWS)
    return Predictor(posterior.with_scores(), False, subjects.times, most)


def _predictors(
    predictor: Predictor, subjects: Subjects
) -> Iterator[Float[np.ndarray, "draw point subject"]]:
    """The endpoint's predictor, a batch of subjects at a time and in their order."""
    for batch in predictor.batches(subjects, np.arange(subjects.owner.size)):
        whole = predictor.of_subjects(predictor.endpoint, batch, predictor.scores(batch).deviations)
        yield whole[..., units(batch.owner, "subject")]


def subject_columns(posterior: Posterior, records: Records, curves: np.ndarray) -> list[Column]:
    """The ids of these curves' subjects."""
    schema = posterior.spec._schema
    ids = id_columns(records, schema, curves)
    return [(name, ids[name]) for name in schema.subject_ids]


def predict_endpoint(posterior: Posterior, given: Any, noisy: bool, prob: float) -> pd.DataFrame:
    known = list(posterior.data[0]) if given is None else read_given(posterior, given)
    records, subjects = known[0], given_subjects(posterior, known)
    predictor = conditioner(posterior, subjects)
    link, family = predictor.endpoint.link, predictor.endpoint.setup.family
    levels = posterior.records.coding.endpoint_levels * family.accepts.ordered
    parts, shares = [], []
    for batch in _predictors(predictor, subjects):
        latent = batch[:, 0]
        means = link.mean(latent)
        draws = evenly_spaced(link, latent) if noisy else means
        band = bands.pointwise(draws, prob, noisy and not family.is_gaussian)
        parts.append(band._replace(estimate=link.estimate(means)))
        shares.append(category_shares(link, latent, len(levels)))
    index = subject_columns(posterior, records, units(subjects.owner, "subject"))
    table = tidy(index, bands.Band(*np.concatenate(parts, -1)))
    for label, share in zip(levels, np.hstack(shares), strict=True):
        table[f"p[{label}]"] = share
    return table
